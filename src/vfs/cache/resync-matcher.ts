/**
 * Finds the node that an object of the server is, during a resync. Backing ids decide where they still hold. After a
 * restore, a move or a renumbering of the export, names do. A match never vouches for the node's bytes.
 */
import { isFolder, typeOf } from '../../base/attributes.js';
import { isRenumbered, isSameInode, mayBeReused } from '../../base/backing-ids.js';
import { entryRef } from '../../base/names.js';
import { changesContent, entriesOf, type Entry, type Operation } from '../../journal/operations.js';
import { looksLikeCopy, type ObjectState } from '../../journal/records.js';
import { MISSING } from '../../store/entries.js';
import { type CachedNode, lacksBackingId, modeOf, serverAttributesOf } from '../../store/nodes.js';
import { BEFORE_ALL } from '../../store/oplog.js';
import type { Store } from '../../store/store.js';

/** What an operation expects at each of its entries. */
function occupantsBefore(operation: Operation): number[] {
  if (operation.kind === 'remove') return [operation.node];
  return operation.kind === 'rename' ? [operation.node, operation.replaced ?? MISSING] : [MISSING];
}

const isCopy = (node: CachedNode, { attributes }: ObjectState): boolean =>
  looksLikeCopy(serverAttributesOf(node), attributes);

export class ResyncMatcher {
  readonly #store: Store;
  /** By ref: the node that an entry led to before the oplog changed it, or undefined if that change is in doubt. */
  #formerOccupants = new Map<string, number | undefined>();
  #seen = { revision: -1, id: BEFORE_ALL };

  constructor(store: Store) {
    this.#store = store;
  }

  byBackingId({ backingId }: ObjectState): CachedNode | undefined {
    const { header, nodes } = this.#store;
    const { resyncing, matchesByName } = header.fields;
    return resyncing && !matchesByName && !mayBeReused(backingId) ? nodes.unmatchedWithBackingId(backingId) : undefined;
  }

  byName(entry: Entry, state: ObjectState): CachedNode | undefined {
    const { header, entries, oplog } = this.#store;
    if (!header.fields.resyncing) return undefined;
    const formerIno = this.#formerOccupantOf(entry);
    const former = this.#unmatched(formerIno, state);
    if (former && this.#isSuccessor(state, former)) return former;
    const current = this.#unmatched(entries.get(entry), state);
    if (!current) return undefined;
    const hasNoBackingId = header.fields.matchesByName || isRenumbered(current.backingId, state.backingId);
    if (!isFolder(modeOf(current)))
      return formerIno === undefined && hasNoBackingId && isCopy(current, state) ? current : undefined;
    // A folder is the same to its users whatever it holds. If its creation is in doubt, recovery finds it.
    if (oplog.ofNode(current.ino)[0]?.operation.kind === 'create') return undefined;
    // A name that the oplog changes may still lead to another folder on the server.
    const mayBeSame = hasNoBackingId || lacksBackingId(current) || isSameInode(current.backingId, state.backingId);
    return formerIno === current.ino || mayBeSame ? current : undefined;
  }

  /** Recovery writes over a file that it takes for the cache's own, so a node in doubt needs more evidence. */
  #isSuccessor(state: ObjectState, node: CachedNode): boolean {
    const rows = this.#store.oplog.ofNode(node.ino);
    const isInDoubt = rows.some(({ sequence }) => sequence !== null);
    const isReplaced = this.#store.header.fields.matchesByName === 1;
    const isSame = isSameInode(node.backingId, state.backingId) || isRenumbered(node.backingId, state.backingId);
    if (isSame && !isReplaced) return true;
    // A copy may have split hard links, and nothing tells through which of the names the file was edited.
    const links = node.metadata.attributes.nlink - rows.filter(({ operation }) => operation.kind === 'link').length;
    if (links > state.attributes.nlink && rows.some(({ operation }) => changesContent(operation))) return false;
    return isReplaced ? !isInDoubt || isCopy(node, state) : !isInDoubt && isCopy(node, state);
  }

  #unmatched(ino: number | undefined, { attributes, target }: ObjectState): CachedNode | undefined {
    const node = this.#store.nodes.find(ino ?? MISSING);
    const isAlike = node && typeOf(modeOf(node)) === typeOf(attributes.mode) && node.metadata.target === target;
    return isAlike && node.id === 0 && node.backingId !== '' ? node : undefined;
  }

  #formerOccupantOf(entry: Entry): number | undefined {
    const { oplog, entries } = this.#store;
    if (!oplog.index.namesEntry(entry)) return entries.get(entry) ?? MISSING;
    if (this.#seen.revision !== oplog.revision) {
      this.#formerOccupants = new Map();
      this.#seen = { revision: oplog.revision, id: BEFORE_ALL };
    }
    for (const { id, sequence, operation } of oplog.all(this.#seen.id)) {
      this.#seen.id = id;
      for (const [index, { folder, name }] of operation.kind === 'recheckEntry' ? [] : entriesOf(operation).entries()) {
        const ref = entryRef(folder, name);
        if (sequence !== null) this.#formerOccupants.set(ref, undefined);
        else if (!this.#formerOccupants.has(ref)) this.#formerOccupants.set(ref, occupantsBefore(operation)[index]);
      }
    }
    const ref = entryRef(entry.folder, entry.name);
    return this.#formerOccupants.has(ref) ? this.#formerOccupants.get(ref) : (entries.get(entry) ?? MISSING);
  }

  /** Frees what was noted of the oplog, which writeback changes without a new revision once the resync has ended. */
  reset(): void {
    this.#formerOccupants = new Map();
    this.#seen.revision = -1;
  }
}
