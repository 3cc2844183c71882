import { isDeepStrictEqual } from 'node:util';
import { type Attributes, isFile, isFolder, typeOf } from '../../base/attributes.js';
import { malformed, type Range } from '../../base/bytes.js';
import { NO_NAME } from '../../base/names.js';
import type { Entry } from '../../journal/operations.js';
import { idOf, type Metadata, type ObjectRecord } from '../../journal/records.js';
import { MISSING } from '../../store/entries.js';
import { NEVER_SHIPPED, WHOLE_FILE } from '../../store/extents.js';
import { type CachedNode, modeOf, ROOT_INO, sizeOf } from '../../store/nodes.js';
import type { Context } from './context.js';
import { baseBytesOf } from './base-bytes.js';

type State = NonNullable<ObjectRecord['state']>;

/** Equal to no version that a controller gives out. */
export const UNKNOWN_VERSION = Number.MAX_SAFE_INTEGER;

export interface MergeListener {
  /** A name has come to lead to the node, or to nothing. */
  entrySet(entry: Entry, ino: number): void;
  /** Some of what was cached of the node has been dropped. */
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
}: State): Omit<CachedNode, 'ino' | 'lastEntry'> {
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
  };
}

export function serverTimesOf({ attributes }: State): Pick<CachedNode, 'serverCtime' | 'serverMtime'> {
  return { serverCtime: attributes.ctime, serverMtime: attributes.mtime };
}

/** Times that the server cannot be made to match stay as programs first saw them, or git would think files changed. */
function withOwnTimes(server: Attributes, { atime, ctime, mtime, size }: Attributes): Attributes {
  return isFolder(server.mode) ? { ...server, atime, ctime, mtime, size } : { ...server, atime, ctime };
}

function looksDifferent(before: Metadata, after: Metadata): boolean {
  const differs = (backingId: keyof Attributes): boolean =>
    before.attributes[backingId] !== after.attributes[backingId];
  const keys = ['mode', 'nlink', 'uid', 'gid', 'size', 'atime', 'mtime', 'ctime'] as const;
  return keys.some(differs) || !isDeepStrictEqual(before.xattrs, after.xattrs);
}

function changedRanges(node: CachedNode, { history, unknownField }: ObjectRecord, state: State): Range[] {
  if (!isFile(modeOf(node))) return [];
  if (unknownField) return [WHOLE_FILE];
  const { size } = state.attributes;
  const tail = size === sizeOf(node) ? [] : [{ ...WHOLE_FILE, start: Math.min(size, sizeOf(node)) }];
  if (state.dataVersion === node.dataVersion) return tail;
  const covered = history && node.dataVersion < state.dataVersion && history.since <= Math.max(node.dataVersion, 1);
  return covered ? [...history.ranges.filter(({ version }) => version > node.dataVersion), ...tail] : [WHOLE_FILE];
}

/**
 * Brings what the controller says into the cache, and has the kernel forget what that outdates. Whatever unsent work
 * names is left alone: the controller tells of it again after each operation. Call it within a transaction.
 */
export class Merger {
  readonly #context: Context;
  readonly #onNodeDied: () => void;
  #listener: MergeListener | undefined;

  constructor(context: Context, onNodeDied: () => void) {
    this.#context = context;
    this.#onNodeDied = onNodeDied;
  }

  /** For the coherence mode, whose parts are built after the merger. There is one listener at most. */
  setListener(listener: MergeListener): void {
    this.#listener = listener;
  }

  journalRecord(record: ObjectRecord): void {
    const node = this.object(record);
    if (!node) return;
    if (record.unknownField) this.markStale(node.ino);
    for (const { name, object } of record.entries ?? []) {
      const entry = { folder: node.ino, name };
      // Remembering every name that others remove from a folder would have no end.
      const ofNoInterest = !object && this.#context.store.lookup(entry) === undefined;
      if (!ofNoInterest) this.entry(entry, object);
      else this.#context.kernel.entryChanged(entry, true);
    }
  }

  /** Returns nothing for an object that is not cached. */
  object(record: ObjectRecord): CachedNode | undefined {
    const { nodes, oplog, unflushed, header } = this.#context.store;
    const { state } = record;
    const node = nodes.withId(idOf(record));
    if (!node) {
      const unmatched = state && header.fields.resyncing ? nodes.unmatchedWithBackingId(state.backingId) : undefined;
      return unmatched && this.match(unmatched, record);
    }
    if (state && typeOf(state.attributes.mode) !== typeOf(modeOf(node))) throw malformed('an object changed its type');
    if (oplog.index.onNode(node.ino)) {
      this.#noteSkipped();
      const stillHolds = state?.dataVersion === node.dataVersion && state.attributes.ctime !== node.serverCtime;
      return stillHolds ? nodes.update(node.ino, { backingId: state.backingId, ...serverTimesOf(state) }) : node;
    }
    if (record.gone && node.liveness !== 'unlinked') return this.lose(node);
    // If a power cut takes the removal back, the object is recognised by its key.
    if (record.gone)
      return nodes.update(node.ino, { id: 0, backingId: unflushed.index.onNode(node.ino) ? node.backingId : '' });
    if (!state || state.version < node.version || (node.liveness !== 'alive' && state.attributes.nlink === 0))
      return node;
    if (!this.#isScratchFile(node)) return this.#update(node, record, state);
    // The removal did not happen, but what has been written since belongs to those who have it open.
    nodes.update(node.ino, { id: 0, backingId: '' });
    return undefined;
  }

  entry(entry: Entry, object: ObjectRecord | undefined): void {
    const { store } = this.#context;
    let node = object && (this.object(object) ?? this.#matchByName(entry, object));
    if (store.oplog.index.onEntry(entry)) return this.#noteSkipped();
    if (node?.liveness === 'unlinked' && store.oplog.index.onNode(node.ino)) {
      // What was written through that name would go nowhere. The name is asked for again if the removal fails.
      this.setEntry(entry, MISSING);
      return void store.nodes.update(node.ino, { lastEntry: entry });
    }
    const state = object?.state;
    if (!node && object && state) {
      const id = idOf(object);
      node = store.nodes.add({ ...fieldsOf(state), ino: store.nodes.newIno(id), id, lastEntry: entry });
    }
    this.setEntry(entry, node?.ino ?? MISSING);
    if (
      node &&
      object?.content?.length === sizeOf(node) &&
      node.version === state?.version &&
      !store.oplog.index.onNode(node.ino)
    ) {
      store.extents.fill(node.ino, 0, object.content);
    }
  }

  /** For a change that the kernel did not ask for. */
  setEntry(entry: Entry, ino: number): void {
    const { store, kernel } = this.#context;
    const before = store.lookup(entry);
    if (before === ino) return;
    store.replaceEntry(entry, ino);
    this.#listener?.entrySet(entry, ino);
    if (before === undefined && !kernel.mayKnowMoreOf(entry.folder)) return;
    // Dropping the name of a folder would break getcwd for those inside, and it may only have moved.
    const old = store.nodes.find(before ?? MISSING);
    kernel.entryChanged(entry, old !== undefined && !isFolder(modeOf(old)));
  }

  /** Every cache holds the root, so it needs no entry to be matched. */
  root(record: ObjectRecord): void {
    const { nodes } = this.#context.store;
    const { state } = record;
    if (!state || !isFolder(state.attributes.mode)) throw malformed('the root is not a folder');
    const root = nodes.find(ROOT_INO);
    if (root) this.match(root, record);
    else
      nodes.add({
        ...fieldsOf(state),
        ino: ROOT_INO,
        id: idOf(record),
        lastEntry: { folder: ROOT_INO, name: NO_NAME },
      });
  }

  lose(node: CachedNode): CachedNode {
    const { store, kernel } = this.#context;
    if (node.ino === ROOT_INO) return node;
    for (const entry of store.entries.entriesOf(node.ino)) {
      if (store.oplog.index.onEntry(entry)) continue;
      this.setEntry(entry, MISSING);
      kernel.entryChanged(entry, true);
    }
    // The name may have gone in an earlier record, which only expired it.
    if (store.nodes.find(node.lastEntry.folder) && store.lookup(node.lastEntry) === MISSING)
      kernel.dropEntry(node.lastEntry);
    kernel.nodeChanged(node.ino);
    this.#onNodeDied();
    return store.nodes.updateAttributes(node.ino, { nlink: 0 }, { liveness: 'lost', stale: false });
  }

  /** The server may have lost the bytes of any file that changed since that time, and kept its attributes. */
  suspectContentSince(timeMs: number): void {
    const { store, kernel } = this.#context;
    store.storeStaged();
    for (const ino of new Set([...store.suspects.candidates(), ...kernel.heldInos()])) {
      const node = store.nodes.find(ino);
      if (node && isFile(modeOf(node)) && node.serverCtime / 1_000_000n >= timeMs) store.suspects.add(ino);
    }
    this.dropSuspectContent();
  }

  dropSuspectContent(): void {
    const { store, kernel } = this.#context;
    for (const ino of store.suspects.all().filter((suspects) => !store.isNeeded(suspects))) {
      store.suspects.remove(ino);
      const node = store.nodes.find(ino);
      if (node?.liveness !== 'alive') continue;
      store.extents.cut(ino, WHOLE_FILE);
      kernel.nodeChanged(ino, WHOLE_FILE);
      this.#listener?.contentDropped(node);
    }
  }

  /** Has it fetched again in the background. A folder is listed anew. */
  markStale(ino: number): void {
    const node = this.#context.store.nodes.update(ino, { stale: true });
    if (isFolder(modeOf(node))) this.#context.kernel.noteNamesDropped(ino);
    this.#listener?.becameStale(ino);
  }

  #askForName({ ino, lastEntry }: CachedNode): void {
    const { nodes, entries, oplog } = this.#context.store;
    if (entries.entriesOf(ino).length === 0 && nodes.find(lastEntry.folder)?.id && !oplog.index.onEntry(lastEntry))
      oplog.append({ kind: 'recheckEntry', ...lastEntry });
  }

  #update(node: CachedNode, record: ObjectRecord, state: State): CachedNode {
    const { store, kernel } = this.#context;
    const { metadata, backingId, version, foreignVersion, dataVersion } = fieldsOf(state);
    const revived = node.liveness !== 'alive';
    if (foreignVersion === node.foreignVersion)
      metadata.attributes = withOwnTimes(state.attributes, node.metadata.attributes);
    const dropped = revived && isFile(modeOf(node)) ? [WHOLE_FILE] : changedRanges(node, record, state);
    const shows = revived || dropped.length > 0 || looksDifferent(node.metadata, metadata);
    if (!shows && version === node.version && backingId === node.backingId) return node;

    const liveness = state.attributes.nlink === 0 ? 'unlinked' : 'alive';
    const generation = node.generation + (node.liveness === 'unlinked' && isFolder(modeOf(node)) ? 1 : 0);
    const updated = store.nodes.update(node.ino, {
      metadata,
      backingId,
      version,
      foreignVersion,
      dataVersion,
      ...serverTimesOf(state),
      liveness,
      generation,
    });
    if (shows) kernel.nodeChanged(node.ino);
    for (const range of dropped) {
      store.extents.cut(node.ino, range);
      kernel.nodeChanged(node.ino, range);
    }
    if (dropped.length > 0) this.#listener?.contentDropped(updated);
    if (revived && isFolder(modeOf(node))) this.markStale(node.ino);
    if (liveness !== 'alive') this.#onNodeDied();
    else if (node.liveness === 'unlinked') this.#askForName(updated);
    return updated;
  }

  /** A folder that was restored from a backup has a new key, and is the same folder to its users. */
  #matchByName(entry: Entry, record: ObjectRecord): CachedNode | undefined {
    const { nodes, entries, header, oplog } = this.#context.store;
    if (!header.fields.resyncing || !isFolder(record.state?.attributes.mode ?? 0)) return undefined;
    const node = nodes.find(entries.get(entry) ?? MISSING);
    // Recovery decides which folder came of a creation that is in doubt.
    if (node && oplog.ofNode(node.ino)[0]?.operation.kind === 'create') return undefined;
    return node?.id === 0 && node.backingId !== '' && isFolder(modeOf(node)) ? this.match(node, record) : undefined;
  }

  /** Gives a node its id under a controller that does not know this cache. Only the ctime can vouch for its blocks. */
  match(node: CachedNode, record: ObjectRecord): CachedNode | undefined {
    const { store, kernel } = this.#context;
    const { ino } = node;
    const { state } = record;
    if (!state || typeOf(state.attributes.mode) !== typeOf(modeOf(node))) return undefined;
    // A power cut can keep a file's ctime and lose its growth, on which unsent work may build.
    const isCutShort = store.oplog.index.onNode(ino) > 0 && state.attributes.size < baseBytesOf(store, node);
    const same = state.attributes.ctime === node.serverCtime && !isCutShort;
    const { foreignVersion, dataVersion } = same
      ? state
      : { foreignVersion: UNKNOWN_VERSION, dataVersion: UNKNOWN_VERSION };
    store.nodes.update(ino, { id: idOf(record), backingId: state.backingId, version: 0, foreignVersion, dataVersion });
    const holdsNames =
      node.listed || store.entries.hasAny(ino) || kernel.holds(ino) || store.oplog.index.onNode(ino) > 0;
    if (isFolder(modeOf(node)) && holdsNames) this.markStale(ino);
    else if (isFolder(modeOf(node))) store.entries.forgetMissing(ino);
    return this.object(record);
  }

  #isScratchFile({ ino, liveness }: CachedNode): boolean {
    const { store, kernel } = this.#context;
    return (
      liveness === 'unlinked' &&
      kernel.holds(ino) &&
      store.extents.overlapping(ino, WHOLE_FILE).some(({ operation }) => operation === NEVER_SHIPPED)
    );
  }

  #noteSkipped(): void {
    const { header, oplog } = this.#context.store;
    if (header.fields.skippedThrough !== oplog.lastId) header.update({ skippedThrough: oplog.lastId });
  }
}
