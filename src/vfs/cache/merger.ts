/**
 * Merges the controller's records into the cache, and queues the kernel invalidations that they call for.
 *
 * - A record never overwrites unsent work. It is skipped for any node or entry that the oplog names, since the
 *   controller sends a fresh record after each operation.
 * - A record that is older than its node is ignored, so records may be repeated or arrive late.
 * - Cached bytes are kept only if the data version, or the record's history of changed ranges, vouches for them.
 *   Others become the file's basis.
 * - A node keeps its inode number when a resync gives its object a new id.
 *
 * Call every method within a transaction.
 */
import { isDeepStrictEqual } from 'node:util';
import { type Attributes, isFile, isFolder, splitTime, typeOf } from '../../base/attributes.js';
import { hasTellingCtime, isRenumbered } from '../../base/backing-ids.js';
import { malformed, type Range } from '../../base/bytes.js';
import { NO_NAME } from '../../base/names.js';
import { changesContent, type Entry } from '../../journal/operations.js';
import { idOf, looksLikeCopy, type Metadata, type ObjectRecord, type ObjectState } from '../../journal/records.js';
import { MISSING } from '../../store/entries.js';
import { NEVER_SHIPPED, WHOLE_FILE } from '../../store/extents.js';
import {
  type CachedNode,
  lacksBackingId,
  modeOf,
  ROOT_INO,
  serverAttributesOf,
  sizeOf,
  UNKNOWN_VERSION,
} from '../../store/nodes.js';
import { subjectOf } from '../../store/oplog.js';
import { BaseKeeper, type BaseListener } from './base-keeper.js';
import type { Context } from './context.js';
import { requiredServerSize } from './required-size.js';
import { ResyncMatcher } from './resync-matcher.js';
import { noteSuccession } from './rewind.js';
import { SuspectContent } from './suspect-content.js';

export interface MergeListener extends BaseListener {
  /** The entry has come to lead to the node, or to `MISSING`. */
  entrySet(entry: Entry, ino: number): void;
  /** Some of the node's cached bytes have been dropped. */
  contentDropped(node: CachedNode): void;
  becameStale(ino: number): void;
}

function fieldsOf({
  attributes,
  volume,
  target,
  xattrs,
  backingId,
  version,
  foreignVersion,
  dataVersion,
}: ObjectState): Omit<CachedNode, 'ino' | 'lastEntry'> {
  return {
    id: 0,
    liveness: 'alive',
    stale: false,
    pinned: false,
    listed: false,
    generation: 0,
    validity: 'sound',
    mayBeSynthetic: false,
    metadata: { attributes, volume, target, xattrs },
    backingId,
    version,
    foreignVersion,
    dataVersion,
    serverCtime: attributes.ctime,
    serverMtime: attributes.mtime,
    serverSize: attributes.size,
  };
}

/** What a node keeps of the server's object, to know it again in a resync. */
export function serverFieldsOf({ attributes, backingId }: ObjectState): Partial<CachedNode> {
  return { backingId, serverCtime: attributes.ctime, serverMtime: attributes.mtime, serverSize: attributes.size };
}

/**
 * For a record that reflects only this cache's own changes. The times that the server cannot be made to match, and a
 * folder's size, stay as programs first saw them. Otherwise git would think that files had changed.
 */
function withOwnTimes(server: Attributes, { atime, ctime, mtime, size }: Attributes): Attributes {
  return isFolder(server.mode) ? { ...server, atime, ctime, mtime, size } : { ...server, atime, ctime };
}

function looksDifferent(before: Metadata, after: Metadata): boolean {
  const differs = (field: keyof Attributes): boolean => before.attributes[field] !== after.attributes[field];
  const fields = ['mode', 'nlink', 'uid', 'gid', 'size', 'atime', 'mtime', 'ctime'] as const;
  return fields.some(differs) || !isDeepStrictEqual(before.xattrs, after.xattrs);
}

/** The ranges of a file whose cached bytes the record makes out of date. */
function changedRanges(node: CachedNode, { history, unknownField }: ObjectRecord, state: ObjectState): Range[] {
  if (!isFile(modeOf(node))) return [];
  if (unknownField) return [WHOLE_FILE];
  const { size } = state.attributes;
  const tail = size === sizeOf(node) ? [] : [{ ...WHOLE_FILE, start: Math.min(size, sizeOf(node)) }];
  if (state.dataVersion === node.dataVersion) return tail;
  const covered = history && node.dataVersion < state.dataVersion && history.since <= Math.max(node.dataVersion, 1);
  return covered ? [...history.ranges.filter(({ version }) => version > node.dataVersion), ...tail] : [WHOLE_FILE];
}

/** Whether all that has happened to the file is that another cache wrote to it, which may have been long before, offline. */
function hasOnlyBeenWritten(node: CachedNode, { origin }: ObjectRecord, state: ObjectState): boolean {
  const [writes, { mtime, ctime }] = [state.dataVersion - node.dataVersion, state.attributes];
  const isPlausible = mtime > node.serverCtime && mtime <= ctime && splitTime(mtime)[1] !== 0;
  return origin !== undefined && writes > 0 && writes === state.version - node.version && isPlausible;
}

export class Merger {
  readonly suspects: SuspectContent;

  readonly #context: Context;
  readonly #onNodeDied: () => void;
  readonly #resyncMatcher: ResyncMatcher;
  readonly #baseKeeper: BaseKeeper;
  #listener: MergeListener | undefined;

  constructor(context: Context, onNodeDied: () => void) {
    this.#context = context;
    this.#onNodeDied = onNodeDied;
    this.suspects = new SuspectContent(context, (node) => this.#listener?.contentDropped(node));
    this.#resyncMatcher = new ResyncMatcher(context.store);
    this.#baseKeeper = new BaseKeeper(context.store, () => this.#listener);
  }

  /** For the coherence mode, whose parts are built after the merger. There is one listener at most. */
  setListener(listener: MergeListener): void {
    this.#listener = listener;
  }

  /** Merges a record from the journal, with its entries. */
  journalRecord(record: ObjectRecord): void {
    const node = this.object(record);
    if (!node) return;
    if (record.unknownField) this.markStale(node.ino);
    for (const { name, object } of record.entries ?? []) {
      const entry = { folder: node.ino, name };
      // The removal of a name that the store does not know is not stored, or such entries would pile up for ever.
      const ofNoInterest = !object && this.#context.store.lookup(entry) === undefined;
      if (!ofNoInterest) this.entry(entry, object);
      else this.#context.kernel.entryChanged(entry, true);
    }
  }

  /** Merges an object's state, without its entries. Returns the node, or undefined if the object is not cached. */
  object(record: ObjectRecord): CachedNode | undefined {
    const { nodes, oplog, unflushed } = this.#context.store;
    const { state } = record;
    const node = nodes.withId(idOf(record));
    if (!node) {
      const unmatched = state && this.#resyncMatcher.byBackingId(state);
      return unmatched && this.match(unmatched, record);
    }
    if (state && typeOf(state.attributes.mode) !== typeOf(modeOf(node))) throw malformed('an object changed its type');
    if (oplog.index.countOnNode(node.ino) || this.#baseKeeper.holdsFile(node, record)) {
      this.#baseKeeper.noteSkipped();
      // The server's bytes are still those that the unsent work builds on, so track the times that vouch for them.
      const isNews = state?.attributes.ctime !== node.serverCtime || state.attributes.size !== node.serverSize;
      return state?.dataVersion === node.dataVersion && isNews ? nodes.update(node.ino, serverFieldsOf(state)) : node;
    }
    if (record.gone && node.liveness !== 'unlinked') return this.lose(node);
    // While the removal is unflushed, keep the backing id: it identifies the object if a power cut brings it back.
    if (record.gone)
      return nodes.update(node.ino, { id: 0, backingId: unflushed.index.countOnNode(node.ino) ? node.backingId : '' });
    if (!state || state.version < node.version || (node.liveness !== 'alive' && state.attributes.nlink === 0))
      return node;
    const current = state.dataVersion === node.dataVersion ? node : this.setAsideIfOverwritten(node);
    if (!this.#isScratchFile(node)) return this.#update(current, record, state);
    // The object survived its removal, but bytes written since the unlink belong only to the programs that have the
    // file open. Detach this node from the object, which then gets a new node.
    nodes.update(node.ino, { id: 0, backingId: '' });
    return undefined;
  }

  /** Merges one entry, and adds a node for its object if there is none. Without `object`, the name is missing. */
  entry(entry: Entry, object: ObjectRecord | undefined): void {
    const { store } = this.#context;
    let node = object && (this.object(object) ?? this.#matchByName(entry, object));
    if (store.oplog.index.namesEntry(entry) || this.#baseKeeper.holdsEntry(entry, object))
      return this.#baseKeeper.noteSkipped();
    if (node?.liveness === 'unlinked' && store.oplog.index.countOnNode(node.ino)) {
      // The node is unlinked here, so writes through this name would be lost. Hide the name for now: it is rechecked if
      // the removal fails.
      this.setEntry(entry, MISSING);
      return void store.nodes.update(node.ino, { lastEntry: entry });
    }
    const state = object?.state;
    if (!node && object && state) {
      const id = idOf(object);
      node = store.nodes.add({ ...fieldsOf(state), ino: store.nodes.newIno(id), id, lastEntry: entry });
    }
    this.#baseKeeper.noteBaseEntry(entry, node?.ino);
    this.setEntry(entry, node?.ino ?? MISSING);
    if (
      node &&
      object?.content?.length === sizeOf(node) &&
      node.version === state?.version &&
      !store.oplog.index.countOnNode(node.ino)
    ) {
      store.extents.fill(node.ino, 0, object.content);
    }
  }

  /** Sets an entry and invalidates it. For changes that did not come through the kernel. */
  setEntry(entry: Entry, ino: number): void {
    const { store, kernel } = this.#context;
    const before = store.lookup(entry);
    if (before === ino) return;
    const old = store.nodes.find(before ?? MISSING);
    noteSuccession(store, entry, old, ino);
    store.replaceEntry(entry, ino);
    this.#listener?.entrySet(entry, ino);
    if (before === undefined && !kernel.mayHoldDroppedNames(entry.folder)) return;
    // A folder's name is only expired: the folder may just have moved, and a drop would break getcwd inside it.
    kernel.entryChanged(entry, old !== undefined && !isFolder(modeOf(old)));
  }

  /** Merges the root's record. The root is always `ROOT_INO`, so it is matched without an entry or a backing id. */
  root(record: ObjectRecord): void {
    const { nodes } = this.#context.store;
    const { state } = record;
    if (!state || !isFolder(state.attributes.mode)) throw malformed('the root is not a folder');
    const root = nodes.find(ROOT_INO);
    this.#resyncMatcher.reset();
    if (root) this.match(root, record);
    else
      nodes.add({
        ...fieldsOf(state),
        ino: ROOT_INO,
        id: idOf(record),
        lastEntry: { folder: ROOT_INO, name: NO_NAME },
      });
  }

  /** The server no longer has the object. Marks its node as lost, and removes the names that the oplog does not use. */
  lose(node: CachedNode): CachedNode {
    const { store, kernel } = this.#context;
    if (node.ino === ROOT_INO) return node;
    for (const entry of store.entries.entriesOf(node.ino)) {
      if (store.oplog.index.namesEntry(entry)) continue;
      this.setEntry(entry, MISSING);
      kernel.entryChanged(entry, true);
    }
    // An earlier record may have removed the last entry, and only expired it in the kernel.
    if (store.nodes.find(node.lastEntry.folder) && store.lookup(node.lastEntry) === MISSING)
      kernel.invalidateName(node.lastEntry);
    kernel.nodeChanged(node.ino);
    this.#onNodeDied();
    return store.nodes.updateAttributes(node.ino, { nlink: 0 }, { liveness: 'lost', stale: false });
  }

  /**
   * Leaves an overwritten program its node and its cached bytes, and gives its names to a new node. Returns the node that
   * has the names. While the oplog names the file, that is put off until the record which follows its operations.
   */
  setAsideIfOverwritten(node: CachedNode): CachedNode {
    const { store, uses } = this.#context;
    const { nodes, entries, oplog, unflushed } = store;
    const { ino } = node;
    if (!uses.isOverwritten(ino) || node.liveness !== 'alive' || oplog.index.countOnNode(ino) > 0) return node;
    // Recovery needs the node whose bytes it may have to send again.
    if (unflushed.all().some(({ operation }) => changesContent(operation) && subjectOf(operation) === ino)) return node;
    nodes.update(ino, { id: 0, backingId: '' });
    const heir = nodes.add({ ...node, ino: nodes.newIno(), pinned: false, isBasisOriginal: false });
    unflushed.reassign(ino, heir.ino);
    for (const entry of entries.entriesOf(ino)) this.setEntry(entry, heir.ino);
    this.lose(nodes.get(ino));
    return nodes.get(heir.ino);
  }

  /** The node that merging the record would update. With the record's entry, a resync may find it by name. */
  nodeFor(record: ObjectRecord, entry?: Entry): CachedNode | undefined {
    const { state } = record;
    const byName = (): CachedNode | undefined => state && entry && this.#resyncMatcher.byName(entry, state);
    return (
      this.#context.store.nodes.withId(idOf(record)) ?? (state && this.#resyncMatcher.byBackingId(state)) ?? byName()
    );
  }

  /** Undoes `lose`, if the node is lost. Nothing was fetched for it meanwhile, so a pin must look at it again. */
  revive(ino: number, nlink: number): void {
    const { store } = this.#context;
    if (store.nodes.get(ino).liveness !== 'lost') return;
    const node = store.nodes.updateAttributes(ino, { nlink }, { liveness: 'alive' });
    if (isFile(modeOf(node)) && !store.isWhole(node)) this.#listener?.contentDropped(node);
  }

  /** Has the node revalidated in the background. For a folder, that means a new listing. */
  markStale(ino: number): void {
    const node = this.#context.store.nodes.update(ino, { stale: true });
    if (isFolder(modeOf(node))) this.#context.kernel.noteNamesDropped(ino);
    this.#listener?.becameStale(ino);
  }

  /** If a revived node has no name in the cache, asks the controller about its last entry. */
  #recheckLastEntry({ ino, lastEntry }: CachedNode): void {
    const { nodes, entries, oplog } = this.#context.store;
    if (entries.entriesOf(ino).length === 0 && nodes.find(lastEntry.folder)?.id && !oplog.index.namesEntry(lastEntry))
      oplog.append({ kind: 'recheckEntry', ...lastEntry });
  }

  #update(node: CachedNode, record: ObjectRecord, state: ObjectState): CachedNode {
    const { store, kernel } = this.#context;
    const { metadata, backingId, version, foreignVersion, dataVersion } = fieldsOf(state);
    const revived = node.liveness !== 'alive';
    if (foreignVersion === node.foreignVersion)
      metadata.attributes = withOwnTimes(state.attributes, node.metadata.attributes);
    const dropped = revived && isFile(modeOf(node)) ? [WHOLE_FILE] : changedRanges(node, record, state);
    const isVisible = revived || dropped.length > 0 || looksDifferent(node.metadata, metadata);
    store.originals.drop(node.ino);
    if (node.baseMode || node.baseEntry) store.nodes.update(node.ino, { baseMode: undefined, baseEntry: undefined });
    if (!isVisible && version === node.version && backingId === node.backingId) return node;

    const liveness = state.attributes.nlink === 0 ? 'unlinked' : 'alive';
    const generation = node.generation + (node.liveness === 'unlinked' && isFolder(modeOf(node)) ? 1 : 0);
    if (hasOnlyBeenWritten(node, record, state)) store.shownTimes.noteClockGiven(node.ino, state.attributes);
    const updated = store.nodes.update(node.ino, {
      metadata,
      version,
      foreignVersion,
      dataVersion,
      ...serverFieldsOf(state),
      liveness,
      generation,
    });
    if (isVisible) kernel.nodeChanged(node.ino);
    store.retire(node, dropped, sizeOf(updated) === sizeOf(node));
    for (const range of dropped) kernel.nodeChanged(node.ino, range);
    if (dropped.length > 0) this.#listener?.contentDropped(updated);
    if (revived && isFolder(modeOf(node))) this.markStale(node.ino);
    if (liveness !== 'alive') this.#onNodeDied();
    else if (node.liveness === 'unlinked') this.#recheckLastEntry(updated);
    return updated;
  }

  #matchByName(entry: Entry, record: ObjectRecord): CachedNode | undefined {
    const node = record.state && this.#resyncMatcher.byName(entry, record.state);
    return node && this.match(node, record);
  }

  /**
   * Gives a node its id under a controller that does not know this cache. Versions cannot be compared then, so only an
   * unchanged ctime vouches for the cached bytes. Returns undefined if the record is not of the node's type.
   */
  match(node: CachedNode, record: ObjectRecord): CachedNode | undefined {
    const { store, kernel } = this.#context;
    const { ino } = node;
    const { state } = record;
    if (!state || typeOf(state.attributes.mode) !== typeOf(modeOf(node))) return undefined;
    // A power cut can keep a file's ctime and lose its growth, on which unsent work may build.
    const isCutShort =
      store.oplog.index.countOnNode(ino) > 0 && state.attributes.size < requiredServerSize(store, node);
    const isCopy = looksLikeCopy(serverAttributesOf(node), state.attributes);
    const mayBeSame =
      node.backingId === state.backingId ||
      (isCopy && hasTellingCtime(node.backingId, state.backingId, state.attributes));
    const isDistrusted = node.dataVersion === UNKNOWN_VERSION && isFile(modeOf(node));
    const same = state.attributes.ctime === node.serverCtime && mayBeSame && !isCutShort && !isDistrusted;
    // The old backing id tells a check of the base of unsent work that the whole export has new ones.
    const isAllNew = store.header.fields.matchesByName === 1 || isRenumbered(node.backingId, state.backingId);
    const awaitsCheck = !same && isFile(modeOf(node)) && store.oplog.index.countOnNode(ino) > 0;
    const backingId = isAllNew && awaitsCheck && !lacksBackingId(node) ? node.backingId : state.backingId;
    const { foreignVersion, dataVersion } = same
      ? state
      : { foreignVersion: UNKNOWN_VERSION, dataVersion: UNKNOWN_VERSION };
    store.nodes.update(ino, { id: idOf(record), backingId, version: 0, foreignVersion, dataVersion });
    // A power cut can take a removal back. The record would revive the node, were it not skipped for the oplog's sake.
    if (store.oplog.index.countOnNode(ino) > 0) this.revive(ino, state.attributes.nlink);
    const holdsNames =
      node.listed || store.entries.hasAny(ino) || kernel.holds(ino) || store.oplog.index.countOnNode(ino) > 0;
    if (isFolder(modeOf(node)) && holdsNames) this.markStale(ino);
    else if (isFolder(modeOf(node))) store.entries.forgetMissing(ino);
    return this.object(record);
  }

  /** Whether the file is unlinked, still held by the kernel, and has been written to since the unlink. */
  #isScratchFile({ ino, liveness }: CachedNode): boolean {
    const { store, kernel } = this.#context;
    return (
      liveness === 'unlinked' &&
      kernel.holds(ino) &&
      store.extents.overlapping(ino, WHOLE_FILE).some(({ operation }) => operation === NEVER_SHIPPED)
    );
  }
}
