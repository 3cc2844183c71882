import { LRUCache } from 'lru-cache';
import { isFolder, isSymlink } from '../../base/attributes.js';
import { FsError } from '../../base/errors.js';
import { type Name, NO_NAME, splitPath } from '../../base/names.js';
import { tally } from '../../base/maps.js';
import type { ForeignStat, Path } from '../../remote/foreign.js';
import { MISSING } from '../../store/entries.js';
import { WHOLE_FILE } from '../../store/extents.js';
import { BLANK_NODE, type CachedNode, modeOf, ROOT_INO } from '../../store/nodes.js';
import type { SharedParts } from '../cache/base-vfs.js';
import type { Context } from '../cache/context.js';
import type { Entry } from '../filesystem.js';

/** How long a server may keep a change in memory only. Linux writes back within 35 s, and clocks differ. */
const SERVER_FLUSH_DELAY_MS = 5 * 60_000;

/**
 * Stores what a server without a journal reports, and tracks when each fact was last confirmed. An object is identified
 * by its name and its qid together, since such servers reuse qids and may even give one to two files.
 */
export class MetadataCache {
  /** Files and folders that this mount has changed, and that the server has not been asked to flush since. */
  readonly #unflushed = new Set<number>();
  readonly #context: Context;
  readonly #shared: SharedParts;
  /** When each node (by inode number), and each listing and missing name (by entry ref), was last confirmed. */
  readonly #confirmedMs = new LRUCache<number | string, number>({ max: 100_000 });
  /** When this mount last changed each node, by `performance.now`, for comparison with a stat's `askedAt`. */
  readonly #changedAt = new LRUCache<number, number>({ max: 10_000 });
  /** The `askedAt` of the stat that last changed each node. */
  readonly #updatedAt = new LRUCache<number, number>({ max: 10_000 });
  readonly #watches = new Set<{ folder: number; names: Set<Name> }>();
  /** The number of writes under way on each file. */
  readonly #writing = new Map<number, number>();
  /** Files whose bytes were fetched on this connection so soon after a change that the server's disk may lack them. */
  readonly #recentlyChanged = new Set<number>();
  /** Inode numbers by backing id, so that the names of a hard-linked file share one node. */
  readonly #hardLinked = new LRUCache<string, number>({ max: 10_000 });

  #mayBeRunning: (ino: number) => boolean = () => false;

  constructor(context: Context, shared: SharedParts) {
    this.#context = context;
    this.#shared = shared;
  }

  /** Sets the predicate for the files that `isSameFile` protects. */
  protectPrograms(mayBeRunning: (ino: number) => boolean): void {
    this.#mayBeRunning = mayBeRunning;
  }

  /**
   * Whether the stat is of the node's object. A running program that has been overwritten counts as replaced, so that it
   * keeps its old bytes, and the name gets a new node.
   */
  isSameFile(node: CachedNode, stat: ForeignStat): boolean {
    if (node.backingId !== stat.backingId) return false;
    return hasSameContentStamp(node, stat) || !this.isLatest(node.ino, stat) || !this.#mayBeRunning(node.ino);
  }

  pathOf(ino: number): Path {
    const path = this.#context.store.pathOf(ino);
    if (path === undefined) throw new FsError('ESTALE');
    return splitPath(path);
  }

  /** The time since the last confirmation. Infinity if there was none, or if the clock has gone back. */
  ageMs(subject: number | string): number {
    const ageMs = this.#context.clock.now() - (this.#confirmedMs.get(subject) ?? -Infinity);
    return ageMs < 0 ? Infinity : ageMs;
  }

  confirm(subject: number | string): void {
    this.#confirmedMs.set(subject, this.#context.clock.now());
  }

  expire(subject: number | string): void {
    this.#confirmedMs.delete(subject);
  }

  expireAll(): void {
    this.#confirmedMs.clear();
  }

  unflushedInos(): number[] {
    return [...this.#unflushed];
  }

  markUnflushed(ino: number): void {
    this.#unflushed.add(ino);
  }

  /** Clears the node's mark, and returns whether it had one. */
  takeUnflushed(ino: number): boolean {
    return this.#unflushed.delete(ino);
  }

  noteFetched({ ino, metadata }: CachedNode): void {
    const ageMs = this.#context.serverClock.now() - Number(metadata.attributes.ctime / 1_000_000n);
    if (ageMs < SERVER_FLUSH_DELAY_MS) this.#recentlyChanged.add(ino);
  }

  /**
   * Call this when a connection has ended, since the server may have lost power. The suspect bytes are still served
   * offline, and are dropped at the file's next stat.
   */
  suspectRecentBytes(): void {
    const { store } = this.#context;
    if (this.#recentlyChanged.size === 0) return;
    store.transaction(() => {
      for (const ino of this.#recentlyChanged)
        if (store.nodes.find(ino)?.validity === 'sound') store.nodes.update(ino, { validity: 'suspect' });
    });
    this.#recentlyChanged.clear();
  }

  noteRoot(stat: ForeignStat): void {
    if (!isFolder(stat.attributes.mode)) throw new FsError('ENOTDIR', 'the export is not a folder');
    if (this.#context.store.nodes.find(ROOT_INO)) this.noteStat(ROOT_INO, stat);
    else this.#add(ROOT_INO, { folder: ROOT_INO, name: NO_NAME }, stat);
  }

  /**
   * Stores the stat of an entry, or its absence, and returns the entry's inode number or `MISSING`. With the cause
   * 'own', the kernel made the change itself, and its entry needs no invalidation.
   */
  noteEntry(entry: Entry, stat: ForeignStat | undefined, cause?: 'own'): number {
    const { store } = this.#context;
    const { merger, evictor } = this.#shared;
    evictor.makeRoom(0);
    return store.transaction(() => {
      const before = store.nodes.find(store.entries.get(entry) ?? MISSING);
      const linked =
        stat && stat.attributes.nlink > 1
          ? store.nodes.find(this.#hardLinked.get(stat.backingId) ?? MISSING)
          : undefined;
      const known = [before, linked].find((node) => stat && node?.liveness === 'alive' && this.isSameFile(node, stat));
      const ino = stat
        ? (known ? this.noteStat(known.ino, stat) : this.#add(store.nodes.newIno(), entry, stat)).ino
        : MISSING;
      if (cause === 'own') store.replaceEntry(entry, ino);
      else merger.setEntry(entry, ino);
      if (before && before.ino !== ino) this.loseIfNameless(before.ino);
      return ino;
    });
  }

  /** Stores the stat of a node. Drops the node's cached bytes, unless the stat proves that the object is unchanged. */
  noteStat(ino: number, stat: ForeignStat): CachedNode {
    const { store, kernel } = this.#context;
    const node = store.nodes.get(ino);
    if (!this.isLatest(ino, stat)) return node;
    const [before, now] = [node.metadata.attributes, stat.attributes];
    const fields = ['ctime', 'mtime', 'size', 'mode', 'nlink', 'uid', 'gid'] as const;
    this.#confirmNode(ino, stat);
    const isSame = fields.every((field) => before[field] === now[field]);
    if (node.validity === 'sound' && isSame && node.metadata.xattrs.length === (stat.acls?.length ?? 0)) return node;
    this.#updatedAt.set(ino, stat.askedAt);
    kernel.nodeChanged(ino, isFolder(now.mode) ? undefined : WHOLE_FILE);
    return store.transaction(() => {
      store.extents.cut(ino, WHOLE_FILE);
      // A changed folder keeps its listing, marked as stale: offline, an old listing is better than none.
      const stale = isFolder(now.mode) && node.listed;
      return store.nodes.update(ino, { ...this.#fieldsOf(stat), version: node.version + 1, stale });
    });
  }

  /**
   * False if the stat may predate a write through this mount, or the stat that is stored. Its old size would make the next
   * append overwrite that write, or cut short what a program reads after an open.
   */
  isLatest(ino: number, { askedAt }: ForeignStat): boolean {
    return !this.#writing.has(ino) && askedAt >= Math.max(this.#changedAt.get(ino) ?? 0, this.#updatedAt.get(ino) ?? 0);
  }

  async whileWriting<T>(ino: number, write: () => Promise<T>): Promise<T> {
    tally(this.#writing, ino, 1);
    return write().finally(() => tally(this.#writing, ino, -1));
  }

  /** Records a change made through this mount. The attributes are provisional until the next stat from the server. */
  noteOwnChange(ino: number, attributes: Partial<CachedNode['metadata']['attributes']> = {}): void {
    const { nodes, extents } = this.#context.store;
    this.expire(ino);
    this.#unflushed.add(ino);
    this.#changedAt.set(ino, performance.now());
    this.#context.store.transaction(() => {
      const node = nodes.get(ino);
      extents.cut(ino, WHOLE_FILE);
      nodes.updateAttributes(ino, attributes, { validity: 'racy', version: node.version + 1 });
    });
  }

  /**
   * The same, with the stat that followed the change. The node stays racy, so the next stat drops what the kernel has kept of
   * the file, and with it any change by others that this stat has hidden.
   */
  noteOwnChangeWithStat(ino: number, { attributes, mayBeSynthetic }: ForeignStat): void {
    const { store } = this.#context;
    store.transaction(() => {
      this.noteOwnChange(ino, attributes);
      store.nodes.update(ino, { mayBeSynthetic });
    });
    this.confirm(ino);
  }

  /**
   * Records that this mount has changed a folder's entries. The kernel asks for its attributes before the next call there, so
   * they are estimated until they time out.
   */
  noteOwnEntryChange({ folder: ino, name }: Entry, addedLinks: number): void {
    for (const watch of this.#watches) if (watch.folder === ino) watch.names.add(name);
    const { store, clock } = this.#context;
    const [{ nlink }, time] = [store.nodes.get(ino).metadata.attributes, clock.stamp()];
    this.#unflushed.add(ino);
    // Some filesystems do not count a folder's links, and always give 1.
    const attributes = { mtime: time, ctime: time, nlink: nlink > 1 ? Math.max(2, nlink + addedLinks) : nlink };
    store.nodes.updateAttributes(ino, attributes, { validity: 'racy' });
  }

  /** Collects the names in the folder that this mount changes from now on. */
  watchEntries(folder: number): { names: ReadonlySet<Name>; stop: () => void } {
    const watch = { folder, names: new Set<Name>() };
    this.#watches.add(watch);
    return { names: watch.names, stop: () => void this.#watches.delete(watch) };
  }

  noteTarget(ino: number, target: Name): void {
    const { nodes } = this.#context.store;
    const node = nodes.get(ino);
    if (isSymlink(modeOf(node))) nodes.update(ino, { metadata: { ...node.metadata, target } });
  }

  /** Call this when a node has lost an entry. If that was its last, the node and what is below it become `lost`. */
  loseIfNameless(ino: number): void {
    const { store } = this.#context;
    if (store.entries.entriesOf(ino).length > 0) return this.expire(ino);
    this.#unflushed.delete(ino);
    for (const below of store.subtree(ino)) {
      const staysLinked = below !== ino && store.entries.entriesOf(below).length > 1;
      if (!staysLinked) this.#shared.merger.lose(store.nodes.get(below));
    }
  }

  #add(ino: number, lastEntry: Entry, stat: ForeignStat): CachedNode {
    this.#confirmNode(ino, stat);
    // Eviction takes a node without an id for one that the server lacks, and spares it. So every node gets an id here.
    return this.#context.store.nodes.add({ ...BLANK_NODE, ...this.#fieldsOf(stat), ino, id: ino, lastEntry });
  }

  #confirmNode(ino: number, { backingId, attributes }: ForeignStat): void {
    this.confirm(ino);
    if (attributes.nlink > 1 && !isFolder(attributes.mode)) this.#hardLinked.set(backingId, ino);
  }

  #fieldsOf({
    backingId,
    attributes,
    acls = [],
    grainMs,
    mayBeSynthetic,
  }: ForeignStat): Pick<CachedNode, 'backingId' | 'metadata' | 'validity' | 'mayBeSynthetic'> {
    const isRacy = Math.abs(this.#context.serverClock.now() - Number(attributes.ctime / 1_000_000n)) < grainMs;
    return {
      backingId,
      metadata: { attributes, volume: 0, xattrs: acls },
      validity: isRacy ? 'racy' : 'sound',
      mayBeSynthetic,
    };
  }
}

export function hasSameContentStamp({ metadata: { attributes } }: CachedNode, now: ForeignStat): boolean {
  return attributes.size === now.attributes.size && attributes.mtime === now.attributes.mtime;
}

/** Whether the stat could be that of the cached file, by its size and ctime. A racy node's ctime proves nothing. */
export function couldBeUnchanged({ validity, metadata: { attributes } }: CachedNode, now: ForeignStat): boolean {
  return attributes.size === now.attributes.size && (validity === 'racy' || attributes.ctime === now.attributes.ctime);
}
