import { isDeepStrictEqual } from 'node:util';
import { type Attributes, isFile, isFolder, typeOf } from '../../base/attributes.js';
import { malformed, type Range } from '../../base/bytes.js';
import { NO_NAME } from '../../base/names.js';
import type { Place } from '../../journal/operations.js';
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
  entrySet(place: Place, ino: number): void;
  /** Some of what was cached of the node has been dropped. */
  contentDropped(node: CachedNode): void;
  died(): void;
  becameStale(): void;
}

function fieldsOf({
  attributes,
  volume,
  target,
  xattrs,
  key,
  version,
  foreignVersion,
  epoch,
}: State): Omit<CachedNode, 'ino' | 'home'> {
  return {
    id: 0,
    fate: 'alive',
    stale: false,
    pinned: false,
    listed: false,
    generation: 0,
    metadata: { attributes, volume, target, xattrs },
    key,
    version,
    foreignVersion,
    epoch,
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
  const differs = (key: keyof Attributes): boolean => before.attributes[key] !== after.attributes[key];
  const keys = ['mode', 'nlink', 'uid', 'gid', 'size', 'atime', 'mtime', 'ctime'] as const;
  return keys.some(differs) || !isDeepStrictEqual(before.xattrs, after.xattrs);
}

function changedRanges(node: CachedNode, { history, unknownField }: ObjectRecord, state: State): Range[] {
  if (!isFile(modeOf(node))) return [];
  if (unknownField) return [WHOLE_FILE];
  const { size } = state.attributes;
  const tail = size === sizeOf(node) ? [] : [{ ...WHOLE_FILE, start: Math.min(size, sizeOf(node)) }];
  if (state.epoch === node.epoch) return tail;
  const covered = history && node.epoch < state.epoch && history.since <= Math.max(node.epoch, 1);
  return covered ? [...history.ranges.filter(({ version }) => version > node.epoch), ...tail] : [WHOLE_FILE];
}

/**
 * Brings what the controller says into the cache, and has the kernel forget what that outdates. Whatever unsent work
 * names is left alone: the controller tells of it again after each operation. Call it within a transaction.
 */
export class Merger {
  /** Nodes that were marked stale since the revalidation of them began. */
  readonly newlyStale = new Set<number>();

  readonly #context: Context;
  readonly #listener: MergeListener;

  constructor(context: Context, listener: MergeListener) {
    this.#context = context;
    this.#listener = listener;
  }

  journalRecord(record: ObjectRecord): void {
    const node = this.object(record);
    if (!node) return;
    if (record.unknownField) this.markStale(node.ino);
    for (const { name, object } of record.entries ?? []) {
      const place = { folder: node.ino, name };
      // Remembering every name that others remove from a folder would have no end.
      const ofNoInterest = !object && this.#context.store.lookup(place) === undefined;
      if (!ofNoInterest) this.entry(place, object);
      else this.#context.kernel.entryChanged(place, true);
    }
  }

  /** Returns nothing for an object that is not cached. */
  object(record: ObjectRecord): CachedNode | undefined {
    const { nodes, log, retained, header } = this.#context.store;
    const { state } = record;
    const node = nodes.withId(idOf(record));
    if (!node) {
      const unmatched = state && header.fields.resyncing ? nodes.unmatchedWithKey(state.key) : undefined;
      return unmatched && this.match(unmatched, record);
    }
    if (state && typeOf(state.attributes.mode) !== typeOf(modeOf(node))) throw malformed('an object changed its type');
    if (log.claims.onNode(node.ino)) {
      this.#noteMissed();
      const stillHolds = state?.epoch === node.epoch && state.attributes.ctime !== node.serverCtime;
      return stillHolds ? nodes.update(node.ino, { key: state.key, ...serverTimesOf(state) }) : node;
    }
    if (record.gone && node.fate !== 'unlinked') return this.lose(node);
    // If a power cut takes the removal back, the object is recognised by its key.
    if (record.gone) return nodes.update(node.ino, { id: 0, key: retained.claims.onNode(node.ino) ? node.key : '' });
    if (!state || state.version < node.version || (node.fate !== 'alive' && state.attributes.nlink === 0)) return node;
    if (!this.#isScratchFile(node)) return this.#update(node, record, state);
    // The removal did not happen, but what has been written since belongs to those who have it open.
    nodes.update(node.ino, { id: 0, key: '' });
    return undefined;
  }

  entry(place: Place, object: ObjectRecord | undefined): void {
    const { store } = this.#context;
    let node = object && (this.object(object) ?? this.#matchByName(place, object));
    if (store.log.claims.onEntry(place)) return this.#noteMissed();
    if (node?.fate === 'unlinked' && store.log.claims.onNode(node.ino)) {
      // What was written through that name would go nowhere. The name is asked for again if the removal fails.
      this.setEntry(place, MISSING);
      return void store.nodes.update(node.ino, { home: place });
    }
    const state = object?.state;
    if (!node && object && state) {
      const id = idOf(object);
      node = store.nodes.add({ ...fieldsOf(state), ino: store.nodes.newIno(id), id, home: place });
    }
    this.setEntry(place, node?.ino ?? MISSING);
    if (
      node &&
      object?.content?.length === sizeOf(node) &&
      node.version === state?.version &&
      !store.log.claims.onNode(node.ino)
    ) {
      store.extents.fill(node.ino, 0, object.content);
    }
  }

  /** For a change that the kernel did not ask for. */
  setEntry(place: Place, ino: number): void {
    const { store, kernel } = this.#context;
    const before = store.lookup(place);
    if (before === ino) return;
    store.replaceEntry(place, ino);
    this.#listener.entrySet(place, ino);
    if (before === undefined && !kernel.mayKnowMoreOf(place.folder)) return;
    // Dropping the name of a folder would break getcwd for those inside, and it may only have moved.
    const old = store.nodes.find(before ?? MISSING);
    kernel.entryChanged(place, old !== undefined && !isFolder(modeOf(old)));
  }

  /** Every cache holds the root, so it needs no entry to be matched. */
  root(record: ObjectRecord): void {
    const { nodes } = this.#context.store;
    const { state } = record;
    if (!state || !isFolder(state.attributes.mode)) throw malformed('the root is not a folder');
    const root = nodes.find(ROOT_INO);
    if (root) this.match(root, record);
    else nodes.add({ ...fieldsOf(state), ino: ROOT_INO, id: idOf(record), home: { folder: ROOT_INO, name: NO_NAME } });
  }

  lose(node: CachedNode): CachedNode {
    const { store, kernel } = this.#context;
    if (node.ino === ROOT_INO) return node;
    for (const place of store.entries.placesOf(node.ino)) {
      if (store.log.claims.onEntry(place)) continue;
      this.setEntry(place, MISSING);
      kernel.entryChanged(place, true);
    }
    // The name may have gone in an earlier record, which only expired it.
    if (store.nodes.find(node.home.folder) && store.lookup(node.home) === MISSING) kernel.dropEntry(node.home);
    kernel.nodeChanged(node.ino);
    this.#listener.died();
    return store.nodes.updateAttributes(node.ino, { nlink: 0 }, { fate: 'lost', stale: false });
  }

  /** The server may have lost the bytes of any file that changed since that time, and kept its attributes. */
  doubtContentSince(timeMs: number): void {
    const { store, kernel } = this.#context;
    store.storeStaged();
    for (const ino of new Set([...store.doubted.candidates(), ...kernel.heldInos()])) {
      const node = store.nodes.find(ino);
      if (node && isFile(modeOf(node)) && node.serverCtime / 1_000_000n >= timeMs) store.doubted.add(ino);
    }
    this.dropDoubtedContent();
  }

  dropDoubtedContent(): void {
    const { store, kernel } = this.#context;
    for (const ino of store.doubted.all().filter((doubted) => !store.isNeeded(doubted))) {
      store.doubted.remove(ino);
      const node = store.nodes.find(ino);
      if (node?.fate !== 'alive') continue;
      store.extents.cut(ino, WHOLE_FILE);
      kernel.nodeChanged(ino, WHOLE_FILE);
      this.#listener.contentDropped(node);
    }
  }

  /** Has it fetched again in the background. A folder is listed anew. */
  markStale(ino: number): void {
    const node = this.#context.store.nodes.update(ino, { stale: true });
    if (isFolder(modeOf(node))) this.#context.kernel.noteNamesDropped(ino);
    this.newlyStale.add(ino);
    this.#listener.becameStale();
  }

  #askForName({ ino, home }: CachedNode): void {
    const { nodes, entries, log } = this.#context.store;
    if (entries.placesOf(ino).length === 0 && nodes.find(home.folder)?.id && !log.claims.onEntry(home))
      log.append({ kind: 'recheckEntry', ...home });
  }

  #update(node: CachedNode, record: ObjectRecord, state: State): CachedNode {
    const { store, kernel } = this.#context;
    const { metadata, key, version, foreignVersion, epoch } = fieldsOf(state);
    const revived = node.fate !== 'alive';
    if (foreignVersion === node.foreignVersion)
      metadata.attributes = withOwnTimes(state.attributes, node.metadata.attributes);
    const dropped = revived && isFile(modeOf(node)) ? [WHOLE_FILE] : changedRanges(node, record, state);
    const shows = revived || dropped.length > 0 || looksDifferent(node.metadata, metadata);
    if (!shows && version === node.version && key === node.key) return node;

    const fate = state.attributes.nlink === 0 ? 'unlinked' : 'alive';
    const generation = node.generation + (node.fate === 'unlinked' && isFolder(modeOf(node)) ? 1 : 0);
    const updated = store.nodes.update(node.ino, {
      metadata,
      key,
      version,
      foreignVersion,
      epoch,
      ...serverTimesOf(state),
      fate,
      generation,
    });
    if (shows) kernel.nodeChanged(node.ino);
    for (const range of dropped) {
      store.extents.cut(node.ino, range);
      kernel.nodeChanged(node.ino, range);
    }
    if (dropped.length > 0) this.#listener.contentDropped(updated);
    if (revived && isFolder(modeOf(node))) this.markStale(node.ino);
    if (fate !== 'alive') this.#listener.died();
    else if (node.fate === 'unlinked') this.#askForName(updated);
    return updated;
  }

  /** A folder that was restored from a backup has a new key, and is the same folder to its users. */
  #matchByName(place: Place, record: ObjectRecord): CachedNode | undefined {
    const { nodes, entries, header, log } = this.#context.store;
    if (!header.fields.resyncing || !isFolder(record.state?.attributes.mode ?? 0)) return undefined;
    const node = nodes.find(entries.get(place) ?? MISSING);
    // Recovery decides which folder came of a creation that is in doubt.
    if (node && log.ofNode(node.ino)[0]?.operation.kind === 'create') return undefined;
    return node?.id === 0 && node.key !== '' && isFolder(modeOf(node)) ? this.match(node, record) : undefined;
  }

  /** Gives a node its id under a controller that does not know this cache. Only the ctime can vouch for its blocks. */
  match(node: CachedNode, record: ObjectRecord): CachedNode | undefined {
    const { store, kernel } = this.#context;
    const { ino } = node;
    const { state } = record;
    if (!state || typeOf(state.attributes.mode) !== typeOf(modeOf(node))) return undefined;
    // A power cut can keep a file's ctime and lose its growth, on which unsent work may build.
    const isCutShort = store.log.claims.onNode(ino) > 0 && state.attributes.size < baseBytesOf(store, node);
    const same = state.attributes.ctime === node.serverCtime && !isCutShort;
    const { foreignVersion, epoch } = same ? state : { foreignVersion: UNKNOWN_VERSION, epoch: UNKNOWN_VERSION };
    store.nodes.update(ino, { id: idOf(record), key: state.key, version: 0, foreignVersion, epoch });
    const holdsNames =
      node.listed || store.entries.hasAny(ino) || kernel.holds(ino) || store.log.claims.onNode(ino) > 0;
    if (isFolder(modeOf(node)) && holdsNames) this.markStale(ino);
    else if (isFolder(modeOf(node))) store.entries.forgetMissing(ino);
    return this.object(record);
  }

  #isScratchFile({ ino, fate }: CachedNode): boolean {
    const { store, kernel } = this.#context;
    return (
      fate === 'unlinked' &&
      kernel.holds(ino) &&
      store.extents.overlapping(ino, WHOLE_FILE).some(({ operation }) => operation === NEVER_SHIPPED)
    );
  }

  #noteMissed(): void {
    const { header, log } = this.#context.store;
    if (header.fields.missedThrough !== log.lastId) header.update({ missedThrough: log.lastId });
  }
}
