/**
 * The steps by which settling revises the oplog and the cache. It keeps track of the names and nodes that the oplog stops
 * naming, since their records were skipped. One revision is one transaction, and ends with `finish`.
 */
import { ACCESS_ACL, encodeAcl, modeBitsOf, parseAcl, withMode } from '../../../base/acl.js';
import { isFile, PERMISSION_BITS } from '../../../base/attributes.js';
import { changesContent, entriesOf, type Entry, refOf, subjectsOf } from '../../../journal/operations.js';
import { idOf } from '../../../journal/records.js';
import { MISSING } from '../../../store/entries.js';
import { WHOLE_FILE } from '../../../store/extents.js';
import { type CachedNode, modeOf, NOT_ON_SERVER, UNKNOWN_VERSION } from '../../../store/nodes.js';
import type { OplogRow } from '../../../store/oplog.js';
import type { Context } from '../../cache/context.js';
import { type Merger, serverFieldsOf } from '../../cache/merger.js';
import { takeOut } from '../write/coalescing.js';
import { type LocalChanges } from './local-changes.js';
import type { Found, Survey } from './survey.js';

/** Whether the object may have a name other than the node's last entry. With one link left, that may be an earlier one. */
function hasOtherNames(node: CachedNode, found: Found, survey: Survey): boolean {
  const occupant = survey.occupant(node.lastEntry);
  return found.state.attributes.nlink > 1 || !occupant || idOf(occupant) !== node.id;
}

export class Revision {
  readonly #context: Context;
  readonly #merger: Merger;
  readonly #local: LocalChanges;
  readonly #entries = new Map<string, Entry>();
  readonly #inos = new Set<number>();
  /** Unlinked nodes as they were before they came to stand for another object. */
  readonly #rebound: CachedNode[] = [];
  readonly #firstNewId: number;
  #unship: (() => void) | undefined;

  constructor(context: Context, merger: Merger, local: LocalChanges, unship: () => void) {
    this.#context = context;
    this.#merger = merger;
    this.#local = local;
    this.#unship = unship;

    this.#firstNewId = context.store.oplog.lastId + 1;
  }

  get hasBegun(): boolean {
    return this.#unship === undefined;
  }

  /** Call it before any change to the oplog. An operation that an earlier session has shipped may then be changed. */
  begin(): void {
    this.#unship?.();
    this.#unship = undefined;
  }

  /** A file that has been moved between two sets is dealt with by both, and the first may have made it anew. */
  isRecreated(ino: number): boolean {
    const [first] = this.#context.store.oplog.ofNode(ino);
    return first !== undefined && first.operation.kind === 'create' && first.id >= this.#firstNewId;
  }

  /** Has the entry show what the server has, unless the oplog still names it in the end. */
  touch({ folder, name }: Entry): void {
    this.#entries.set(refOf({ folder, name }), { folder, name });
  }

  /** Cancels those of the node's operations that pass the test. Whatever its renames would have replaced stays. */
  cancel(ino: number, test: (row: OplogRow) => boolean = () => true): void {
    const { oplog } = this.#context.store;
    this.begin();
    for (const row of oplog.ofNode(ino).filter(test)) oplog.cancel(row);
  }

  /**
   * Cancels all that the oplog does to the node, also its replacement by a rename. A file that the node has replaced stays,
   * unless the node has been removed or replaced in its turn. Bytes written to a node that has a name are never dropped.
   */
  revert(ino: number): void {
    const { store } = this.#context;
    const { oplog } = store;
    if (this.isRecreated(ino)) return;
    this.begin();
    for (const { id } of this.#local.rowsOf(ino)) {
      const row = oplog.get(id);
      if (row?.operation.kind !== 'rename' || row.operation.replaced !== ino) continue;
      const { toFolder, toName } = row.operation;
      const arrival = oplog
        .ofNode(ino)
        .findLast(
          ({ operation }) =>
            operation.kind === 'rename' && operation.toFolder === toFolder && operation.toName === toName,
        );
      oplog.rewrite(row, {
        ...row.operation,
        replaced: arrival?.operation.kind === 'rename' ? arrival.operation.replaced : undefined,
      });
      if (arrival) oplog.cancel(arrival);
    }
    if (store.nodes.get(ino).liveness === 'unlinked') takeOut(store, oplog.ofNode(ino));
    else this.cancel(ino, ({ operation }) => !changesContent(operation));
  }

  /** Cancels the changes to a file's bytes, and keeps those to its names, mode and owner. */
  cancelContent(ino: number): void {
    const { oplog } = this.#context.store;
    this.begin();
    for (const row of oplog.ofNode(ino).filter(({ operation }) => changesContent(operation))) {
      const { mode, uid, gid } = row.operation.kind === 'change' ? row.operation.changes : {};
      if ((mode ?? uid ?? gid) === undefined) oplog.cancel(row);
      else oplog.rewrite(row, { kind: 'change', node: ino, changes: { mode, uid, gid } });
    }
  }

  /** If the new file of a save has reached the server under its temporary name, removes it there. Its node stays here. */
  detachTemporary(ino: number): void {
    const { nodes, oplog } = this.#context.store;
    const node = nodes.get(ino);
    const [temporary] = oplog.ofNode(ino).flatMap(({ operation }) => entriesOf(operation));
    if (node.id === 0 || !temporary) return;
    this.begin();
    nodes.update(ino, NOT_ON_SERVER);
    const ghost = nodes.add({
      ...node,
      ino: nodes.newIno(),
      liveness: 'unlinked',
      pinned: false,
      lastEntry: temporary,
    });
    oplog.prepend({ kind: 'remove', node: ghost.ino, ...temporary });
  }

  /** Keeps a new file from being created. What its renames would have replaced is still removed. */
  withdraw(ino: number): void {
    const { store } = this.#context;
    this.detachTemporary(ino);
    this.begin();
    takeOut(store, store.oplog.ofNode(ino));
  }

  /** Makes the node stand for the server's file. Unless `isSame`, that has other bytes than the node builds on. */
  bind(ino: number, found: Found, isSame: boolean): void {
    const { store, kernel } = this.#context;
    const { nodes, entries, oplog } = store;
    const { state } = found;
    const other = nodes.withId(idOf(found));
    const isOtherObject = other?.ino !== ino;
    if (other && isOtherObject) this.#detach(other);
    const node = nodes.get(ino);
    if (isOtherObject) {
      if (node.liveness === 'unlinked') this.#rebound.push(node);
      for (const entry of entries.entriesOf(ino).filter((each) => !oplog.index.namesEntry(each))) {
        this.#merger.setEntry(entry, MISSING);
        this.touch(entry);
      }
      nodes.update(ino, { id: idOf(found), backingId: state.backingId, version: 0, foreignVersion: UNKNOWN_VERSION });
    }
    this.#merger.revive(ino, state.attributes.nlink);
    nodes.update(
      ino,
      isSame ? { dataVersion: state.dataVersion, ...serverFieldsOf(state) } : { dataVersion: UNKNOWN_VERSION },
    );
    if (!isSame) kernel.nodeChanged(ino, WHOLE_FILE);
    this.#inos.add(ino);
  }

  /**
   * For a file whose writes have been cancelled because the server has the same bytes. Those may not be on its disk yet. An
   * empty write makes the controller flush them, and keeps ours until it has: if they are lost first, it is refused.
   */
  keepUntilDurable(ino: number, { state }: Found): void {
    const { oplog, extents, header, nodes } = this.#context.store;
    if (!isFile(state.attributes.mode) || state.attributes.ctime / 1_000_000n < header.fields.flushedMs) return;
    const time = nodes.get(ino).metadata.attributes.mtime;
    extents.assign(ino, WHOLE_FILE, oplog.append({ kind: 'write', node: ino, offset: 0, length: 0, time }));
  }

  /** Gives the node these permission bits, in place of all that its operations set. It never has any others meanwhile. */
  setMode(ino: number, mode: number): void {
    const { store, kernel } = this.#context;
    const { nodes, oplog } = store;
    const type = modeOf(nodes.get(ino)) & ~PERMISSION_BITS;
    const bits = mode & PERMISSION_BITS;
    this.begin();
    const rows = oplog.ofNode(ino);
    const last = rows.findLast(({ operation }) => operation.kind === 'change' && operation.changes.mode !== undefined);
    // Until the last change, a folder's owner may need rights that it then gives up.
    const bitsAt = (row: OplogRow, before: number): number =>
      last && row !== last ? (before & 0o700) | (bits & before & ~0o700) : bits;
    for (const row of rows) {
      const { operation } = row;
      if (operation.kind === 'create')
        oplog.rewrite(row, {
          ...operation,
          what: { ...operation.what, mode: type | bitsAt(row, operation.what.mode) },
        });
      else if (operation.kind === 'change' && operation.changes.mode !== undefined)
        oplog.rewrite(row, {
          ...operation,
          changes: { ...operation.changes, mode: bitsAt(row, operation.changes.mode) },
        });
      else if (operation.kind === 'setXattr' && operation.name === ACCESS_ACL) {
        const acl = operation.value && parseAcl(operation.value);
        if (acl) oplog.rewrite(row, { ...operation, value: encodeAcl(withMode(acl, bitsAt(row, modeBitsOf(acl)))) });
      }
    }
    if (!last && rows[0]?.operation.kind !== 'create')
      oplog.prepend({ kind: 'change', node: ino, changes: { mode: bits } });
    nodes.updateAttributes(ino, { mode: type | bits });
    kernel.nodeChanged(ino);
  }

  /** The operations of the slice as they are now, with those that this revision has added. */
  rows(): OplogRow[] {
    const { oplog } = this.#context.store;
    const own = this.#local.rows.flatMap(({ id }) => oplog.get(id) ?? []);
    const prepended = this.#newIds()
      .reverse()
      .flatMap((id) => oplog.get(-id) ?? []);
    return [...prepended, ...own, ...oplog.all(this.#firstNewId - 1)];
  }

  /**
   * Stores what the server has for every name and node that the oplog no longer changes, and has it rechecked where the
   * survey may be out of date. Returns the ids of the operations that this revision has appended.
   */
  finish(survey: Survey, surveyed: LocalChanges): number[] {
    const { nodes, oplog, header } = this.#context.store;
    for (const ino of this.#local.inos) {
      this.#inos.add(ino);
      // Work that began during the round has not been compared, and the next round needs the name for that.
      const isSettled = surveyed.rowsOf(ino).length > 0 || this.isRecreated(ino) || !oplog.index.countOnNode(ino);
      if (nodes.get(ino).baseEntry && isSettled) nodes.update(ino, { baseEntry: undefined });
    }
    for (const node of this.#rebound) if (survey.object(node) && !nodes.withId(node.id)) this.#unhideNames(node);
    if (!this.hasBegun && this.#local.rechecks.length === 0 && this.#entries.size === 0) return [];
    this.begin();
    for (const { entry } of this.#local.names.values()) this.touch(entry);
    // A recheck that has been cancelled with its node's other operations still stands for a skipped record.
    for (const row of this.#local.rechecks) this.#takeBackRecheck(row);
    const inos = [...this.#inos].filter((ino) => nodes.get(ino).id !== 0 && !oplog.index.countOnNode(ino));
    const lastIdBefore = oplog.lastId;
    for (const ino of inos) this.#showNode(nodes.get(ino), survey);
    // A revived node asks for a recheck of its last name, which would keep that name from showing at once.
    for (const row of [...oplog.all(lastIdBefore)])
      if (row.operation.kind === 'recheckEntry') this.#takeBackRecheck(row);
    for (const entry of this.#entries.values())
      if (nodes.find(entry.folder) && !oplog.index.namesEntry(entry)) this.#showEntry(entry, survey);
    // Work on a name has kept the records of its folder out too.
    for (const ino of new Set([...this.#entries.values()].map(({ folder }) => folder))) {
      const folder = nodes.find(ino);
      if (folder?.id && folder.liveness === 'alive' && !oplog.index.countOnNode(ino)) this.#showNode(folder, survey);
    }
    // The server may have the names of the new operations, which must show if those are cancelled in time.
    header.update({ skippedThrough: oplog.lastId });
    return this.#newIds().filter((id) => oplog.has(id));
  }

  /** The cache has hidden any new names of the unlinked node's former object. A recheck of a stand-in brings them all. */
  #unhideNames(node: CachedNode): void {
    const { nodes, oplog } = this.#context.store;
    this.begin();
    oplog.append({ kind: 'recheckNode', node: nodes.add({ ...node, ino: nodes.newIno(), pinned: false }).ino });
  }

  #newIds(): number[] {
    return Array.from(
      { length: this.#context.store.oplog.lastId + 1 - this.#firstNewId },
      (_, index) => this.#firstNewId + index,
    );
  }

  #takeBackRecheck(row: OplogRow): void {
    if (row.operation.kind !== 'recheckEntry' && row.operation.kind !== 'recheckNode') return;
    for (const entry of entriesOf(row.operation)) this.touch(entry);
    for (const ino of subjectsOf(row.operation)) this.#inos.add(ino);
    const { oplog } = this.#context.store;
    if (oplog.has(row.id)) oplog.cancel(row);
  }

  #showNode(node: CachedNode, survey: Survey): void {
    if (survey.isOvertaken(node.ino))
      return void this.#context.store.oplog.append({ kind: 'recheckNode', node: node.ino });
    const found = survey.object(node);
    const isUnlinked = node.liveness === 'unlinked';
    // The cache has hidden any new names of an unlinked node, and only a recheck in that state brings them all again.
    const mayHaveHiddenNames = isUnlinked && found && isFile(modeOf(node)) && hasOtherNames(node, found, survey);
    if (found && !mayHaveHiddenNames) this.#merger.object(found);
    // An object that is not found may only be on its way to another folder, which a recheck shows.
    if (found === null ? !isUnlinked : mayHaveHiddenNames || !survey.isCurrent(node))
      this.#context.store.oplog.append({ kind: 'recheckNode', node: node.ino });
    if (isUnlinked && found) this.touch(node.lastEntry);
  }

  #showEntry(entry: Entry, survey: Survey): void {
    const { nodes, oplog, eviction } = this.#context.store;
    const found = survey.occupant(entry);
    const isOvertaken =
      survey.isOvertaken(entry) || survey.isOvertaken((found && nodes.withId(idOf(found))?.ino) ?? MISSING);
    const isKnown = found !== undefined && !isOvertaken && nodes.get(entry.folder).liveness === 'alive';
    if (isKnown) this.#merger.entry(entry, found ?? undefined);
    if (isKnown && found) eviction.clearDropped([idOf(found)]);
    const isRight =
      isKnown && survey.isEntryCurrent(entry) && Boolean(found) === Boolean(this.#context.store.lookup(entry));
    if (!isRight && !oplog.index.namesEntry(entry)) oplog.append({ kind: 'recheckEntry', ...entry });
  }

  #detach(node: CachedNode): void {
    const { nodes, entries } = this.#context.store;
    for (const entry of [...entries.entriesOf(node.ino), node.lastEntry]) this.touch(entry);
    this.cancel(node.ino);
    const detached = nodes.update(node.ino, NOT_ON_SERVER);
    if (node.liveness === 'alive') this.#merger.lose(detached);
  }
}
