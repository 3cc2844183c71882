import { isFolder } from '../../base/attributes.js';
import { MiB, type Range } from '../../base/bytes.js';
import type { Cancel } from '../../base/clock.js';
import { codeOf } from '../../base/errors.js';
import { tally } from '../../base/maps.js';
import type { Candidate } from '../../store/eviction.js';
import type { Extent } from '../../store/extents.js';
import { modeOf } from '../../store/nodes.js';
import type { Context } from './context.js';
import { CachePool, type PoolMember } from './pool.js';

/** An allowance for each row, since database pages are never full and rows have indexes. */
const ROW_OVERHEAD_BYTES = 512;
/** The space that a byte of a large file takes in the database. */
const STORED_PER_BYTE = 1.03;
const MAX_EXTRA_EVICTION_BYTES = 16 * MiB;
/** Bases are added within a transaction that cannot evict, so they may pass the limit by this until the next check. */
const MAX_BASE_OVERDRAFT_BYTES = 16 * MiB;
const NODES_PER_CHECK = 256;
/** A search for nodes to evict reads every node, so a search that freed too little is not repeated at once. */
const NODE_SEARCH_PAUSE_MS = 1000;
/** The logs and free pages of a pool may pass its limit by about what those of one cache do. */
const POOL_SLACK_BYTES = 16 * MiB;
const MIN_TRIM_BYTES = MiB / 2;
const IDLE_MS = 500;

export interface CacheLimit {
  bytes: number;
  /** The size of the other files in the cache's folder, which count against the limit. */
  otherBytes?: () => number;
  /** The caches that the limit is for together, if there may be others. */
  pool?: CachePool | undefined;
}

/**
 * Keeps the cache within its size limit, by evicting what was least recently used. File bytes are evicted before names
 * and attributes, which are small and answer many calls. Kept versions go last, since they cannot be fetched again.
 */
export class Evictor implements PoolMember {
  readonly #context: Context;
  readonly #limit: CacheLimit;
  readonly #pool: CachePool;
  readonly #requestCollection: () => void;
  readonly #sparedBytes = new Map<number, Set<Range>>();
  readonly #sparedFolders = new Map<number, number>();
  /** How many bytes can safely be added before the size must be measured again. */
  #headroom = 0;
  /** The room that the last `makeRoom` needed, if it failed. */
  #lackedBytes = 0;
  #nextNodeSearchMs = 0;
  #lastAddedMs = 0;
  #limitBytes: number;
  #onBytesEvicted: (ino: number) => void = () => undefined;
  #hurrySending = (): boolean => false;

  constructor(context: Context, limit: CacheLimit, requestCollection: () => void) {
    this.#context = context;
    this.#limit = limit;
    this.#limitBytes = limit.bytes;
    context.store.bulk.setCacheBytes(limit.bytes);
    this.#pool = limit.pool ?? new CachePool();
    this.#pool.add(this);
    this.#requestCollection = requestCollection;
    context.store.versions.limitBases((bytes) => {
      this.#headroom = 0;
      return this.usedBytes + bytes <= this.#limitBytes + Math.min(this.#limitBytes / 4, MAX_BASE_OVERDRAFT_BYTES);
    });
  }

  /** The configured limit, or less if the disk has less room. */
  get limitBytes(): number {
    return this.#limitBytes;
  }

  /** All that counts against the limit, in this cache and in the others of its pool. */
  get usedBytes(): number {
    return this.#ownBytes + this.#pool.sumOfOthers(this, (other) => other.takenBytes);
  }

  /** Whether this cache should empty its logs and return its free pages, since the pool's files are too large together. */
  get shouldTrim(): boolean {
    return this.#isPoolOversized && this.spareDiskBytes > MIN_TRIM_BYTES;
  }

  /** Whether nothing has been added for a while. */
  get isIdle(): boolean {
    return Math.abs(this.#context.clock.now() - this.#lastAddedMs) > IDLE_MS;
  }

  get takenBytes(): number {
    return this.#ownBytes + this.#context.store.bulk.overheadBytes;
  }

  get spareDiskBytes(): number {
    const { database } = this.#context.store;
    return database.freeBytes + database.logBytes;
  }

  trimSoon(): void {
    if (this.spareDiskBytes > MIN_TRIM_BYTES) this.#requestCollection();
  }

  leavePool(): void {
    this.#pool.remove(this);
  }

  /** `hurry` speeds up whatever makes unsent bytes evictable, and returns false if nothing is under way. */
  onShortage(hurry: () => boolean): void {
    this.#hurrySending = hurry;
  }

  hurrySending(): boolean {
    return this.#hurrySending();
  }

  /** Whether another cache of the pool is sending work, and so will have room to give up. */
  hurryOthers(): boolean {
    return this.#pool.sumOfOthers(this, (other) => Number(other.hurrySending())) > 0;
  }

  unchangedExtents(usedBeforeMs: number): Iterator<Candidate> {
    const { index } = this.#context.store.oplog;
    return this.candidates(usedBeforeMs, ({ ino }) => !index.countOnNode(ino));
  }

  yieldUnchanged(bytes: number, usedBeforeMs: number): number {
    const freed = this.#evictUnchangedHere(this.usedBytes - bytes, usedBeforeMs);
    // The free pages are of no use to the other caches until they are back on the disk.
    if (this.#context.store.database.freeBytes > 0) this.#requestCollection();
    return freed;
  }

  yieldRoom(needed: number): void {
    this.#evictClean(needed, Infinity);
    this.#requestCollection();
  }

  report(error: unknown): void {
    this.#context.report(error);
  }

  /** The listener is called within a transaction. */
  onBytesEvicted(listener: (ino: number) => void): void {
    this.#onBytesEvicted = listener;
  }

  /** Protects a range from eviction until cancelled, while a read gathers it or a fetch fills it. */
  spareBytes(ino: number, { start, end }: Range): Cancel {
    const range = { start, end };
    const ranges = this.#sparedBytes.get(ino) ?? new Set();
    this.#sparedBytes.set(ino, ranges.add(range));
    return () => ranges.delete(range) && ranges.size === 0 && this.#sparedBytes.delete(ino);
  }

  /** Protects a folder and its entries from eviction until cancelled. */
  spareNames(folder: number): Cancel {
    tally(this.#sparedFolders, folder, 1);
    return () => tally(this.#sparedFolders, folder, -1);
  }

  /**
   * Evicts until `bytes` more fit, and returns false if they still do not. With `usedBeforeMs`, evicts only bytes that
   * were last used before that time.
   */
  makeRoom(bytes: number, usedBeforeMs = Infinity, isForWrite = false): boolean {
    const needed = bytes + ROW_OVERHEAD_BYTES;
    this.#lackedBytes = 0;
    if (this.#headroom < 2 * needed) {
      this.#measureDisk();
      if (bytes > 0) this.#noteAddition();
      // Clean bytes also make room for the bulk file's overhead. Only bytes that are needed may fill the whole limit.
      const { overheadBytes } = this.#context.store.bulk;
      const enough = this.#limitBytes - needed - overheadBytes;
      if (overheadBytes > 0 && this.usedBytes > enough) this.#evictUnchanged(enough, usedBeforeMs);
      // A stream of writes makes the overhead largest, and can wait for the server, so it leaves room for half of that.
      const writeMargin = isForWrite ? Math.min(overheadBytes / 2, this.#passingBytes) : 0;
      // Prefetch leaves some room too, or the next read would have to evict what prefetch has spared.
      const margin = usedBeforeMs === Infinity ? writeMargin : this.#extraBytes;
      if (this.usedBytes + needed + margin > this.#limitBytes) this.#evict(needed + margin, usedBeforeMs);
      if (this.#context.store.bulk.owedBytes > 0) this.#measureDisk();
      const free = this.#limitBytes - this.usedBytes - Math.max(margin, usedBeforeMs === Infinity ? 0 : overheadBytes);
      this.#headroom = Math.min(free / this.#pool.size, 4 * MiB);
      if (free < needed) this.#lackedBytes = needed;
      if (free < needed) return false;
    }
    this.#headroom -= 2 * needed;
    return true;
  }

  /** The last resort after `makeRoom` has failed, and waiting cannot help: kept versions give up the room it lacked. */
  yieldVersions(): void {
    if (this.#lackedBytes > 0) this.dropVersions(this.#limitBytes - this.#lackedBytes);
  }

  /** Drops kept versions, oldest first, until the cache is down to `targetBytes`. */
  dropVersions(targetBytes: number): void {
    while (this.usedBytes > targetBytes && this.#context.store.versions.dropSome());
  }

  /** Whether `bytes` more would fit, once all clean bytes and all kept versions had made room. Evicts nothing. */
  couldHold(bytes: number): boolean {
    const { versions } = this.#context.store;
    let lacking = this.usedBytes + bytes * STORED_PER_BYTE - Math.min(this.#limit.bytes, this.#capacityBytes);
    if (lacking <= 0) return true;
    for (const { start, end } of this.candidates(Infinity, () => true)) if ((lacking -= end - start) <= 0) return true;
    return lacking <= versions.bytes + this.#pool.evictableInOthers(this, lacking);
  }

  /**
   * How much room to make for bytes that a program is waiting for. They must pass through a cache of any size, so they
   * count for a quarter of the limit at most.
   */
  shareOf(bytes: number): number {
    return Math.min(bytes, this.#limitBytes / 4);
  }

  /** Makes room and runs a transaction that a program is waiting for, even if the limit cannot be kept. */
  withRoomFor<T>(bytes: number, work: () => T): T {
    this.#context.store.unlessFull(() => this.makeRoom(this.shareOf(bytes)));
    return this.despiteFullDisk(work);
  }

  /** Stores bytes that their reader has already, unless the disk is full. */
  keepIfRoom(ino: number, offset: number, data: Buffer): void {
    const { store } = this.#context;
    store.unlessFull(() =>
      this.withRoomFor(data.length, () => store.nodes.find(ino) && store.extents.fill(ino, offset, data)),
    );
  }

  /**
   * Runs a transaction. If other programs have filled the disk, empties the WAL, evicts to free some database pages,
   * and runs it once more.
   */
  despiteFullDisk<T>(work: () => T): T {
    const { store } = this.#context;
    try {
      return store.transaction(work);
    } catch (error) {
      if (codeOf(error) !== 'SQLITE_FULL') throw error;
      store.bulk.releaseReserve();
      store.database.restartWal();
      const target = this.usedBytes - MAX_EXTRA_EVICTION_BYTES / 4;
      if (this.evictBytes(target, Infinity, () => true) < MiB) this.dropVersions(target);
      store.yieldBulkSpace();
      return store.transaction(work);
    }
  }

  /** The extents that may be evicted now, least recently used first. */
  candidates(usedBeforeMs: number, accept: (extent: Extent) => boolean): Generator<Candidate> {
    // Done here, and not in the generator: its first step may run within a transaction, which would then have to hold
    // all staged bytes.
    this.#context.store.storeStaged(0, (piece) => this.#isSpared(piece));
    this.#context.store.saveUse();
    return this.#unspared(usedBeforeMs, accept);
  }

  /** Evicts extents until the cache is down to `targetBytes`. Returns the number of bytes of files evicted. */
  evictBytes(targetBytes: number, usedBeforeMs: number, accept: (extent: Extent) => boolean): number {
    const { store } = this.#context;
    const candidates = this.candidates(usedBeforeMs, accept);
    let freed = 0;
    const evictSome = (goal: number): boolean => {
      while (freed < goal) {
        const next = candidates.next();
        if (next.done) return false;
        store.extents.remove(next.value);
        this.#onBytesEvicted(next.value.ino);
        freed += next.value.end - next.value.start;
      }
      return true;
    };
    // Each step is a transaction of its own, so that the WAL stays small.
    for (let excess = this.usedBytes - targetBytes; excess > 0; excess = this.usedBytes - targetBytes) {
      if (!store.transaction(() => evictSome(freed + Math.min(excess, 4 * MiB)))) break;
    }
    return freed;
  }

  /** Returns the number of nodes evicted. Evicting a folder's children makes it evictable, so the search repeats. */
  evictNodes(targetBytes: number, accept: (ino: number) => boolean): number {
    const { store, kernel } = this.#context;
    let evicted = 0;
    store.transaction(() => {
      for (const folder of store.eviction.foldersWithMissingNames().filter(accept)) {
        store.entries.forgetMissing(folder);
        kernel.noteNamesDropped(folder);
      }
    });
    for (let before = -1; evicted > before && this.usedBytes > targetBytes;) {
      before = evicted;
      const inos = store.eviction.emptyNodes().filter(accept);
      for (let first = 0; first < inos.length && this.usedBytes > targetBytes; first += NODES_PER_CHECK) {
        evicted += store.transaction(
          () => inos.slice(first, first + NODES_PER_CHECK).filter((ino) => this.#evictNode(ino)).length,
        );
      }
    }
    if (evicted > 0) this.#requestCollection();
    return evicted;
  }

  /** Drops the names of held files, so that the kernel forgets the files that are not open and they can be evicted. */
  askKernelToForget(accept: (ino: number) => boolean, limit = Infinity): void {
    const { store, kernel } = this.#context;
    // A relay cannot ask its clients.
    for (const ino of kernel.isAttached ? kernel.heldInos() : []) {
      const node = store.nodes.find(ino);
      if (!node || node.pinned || isFolder(modeOf(node)) || !accept(ino)) continue;
      for (const entry of store.entries.entriesOf(ino)) kernel.invalidateName(entry);
      if (--limit === 0) return;
    }
  }

  get #ownBytes(): number {
    const { database, extents } = this.#context.store;
    return database.usedBytes + extents.stagedBytes + (this.#limit.otherBytes?.() ?? 0);
  }

  get #isPoolOversized(): boolean {
    const pool = this.#pool;
    if (pool.size === 1) return false;
    return (
      this.usedBytes + pool.sumOfOthers(undefined, (each) => each.spareDiskBytes) > this.#limitBytes + POOL_SLACK_BYTES
    );
  }

  /** How large the pool can grow on its disk. */
  get #capacityBytes(): number {
    return this.#context.store.database.capacityBytes + this.#pool.sumOfOthers(this, (other) => other.takenBytes);
  }

  #noteAddition(): void {
    this.#lastAddedMs = this.#context.clock.now();
    if (this.#isPoolOversized) this.#pool.forOthers(this, (other) => other.trimSoon());
  }

  /** Fits the limit to the disk. The free pages of the bulk file are of no use to the other files, which may need the room. */
  #measureDisk(): void {
    const { store } = this.#context;
    const { database, bulk } = store;
    this.#limitBytes = Math.min(this.#limit.bytes, this.#capacityBytes);
    bulk.setCacheBytes(this.#limitBytes / this.#pool.size);
    if (!database.inTransaction) store.yieldBulkSpace();
  }

  *#unspared(usedBeforeMs: number, accept: (extent: Extent) => boolean): Generator<Candidate> {
    for (const extent of this.#context.store.eviction.extents(usedBeforeMs)) {
      if (accept(extent) && !this.#isSpared(extent)) yield extent;
    }
  }

  #isSpared({ ino, start, end }: Range & { ino: number }): boolean {
    return [...(this.#sparedBytes.get(ino) ?? [])].some((spared) => spared.start < end && start < spared.end);
  }

  #evict(needed: number, usedBeforeMs: number): void {
    const { versions } = this.#context.store;
    const enough = this.#limitBytes - needed;
    while (this.usedBytes > enough && versions.dropAbandoned());
    this.#evictClean(needed, usedBeforeMs);
    if (usedBeforeMs === Infinity && this.usedBytes > enough)
      this.#pool.forOthers(this, (other) => other.yieldRoom(needed));
    if (usedBeforeMs === Infinity) this.dropVersions(enough + this.#passingBytes * STORED_PER_BYTE);
  }

  /** While online, unsent and unflushed bytes will soon be evictable, so no version is dropped on their account. */
  get #passingBytes(): number {
    const { oplog, unflushed } = this.#context.store;
    return this.#context.isOnline() ? oplog.index.bytes + unflushed.index.bytes : 0;
  }

  /** How much more than necessary is evicted, so that the next additions need no search. */
  get #extraBytes(): number {
    return Math.min(this.#limitBytes / 16, MAX_EXTRA_EVICTION_BYTES);
  }

  /** Spares files with unsent changes: after a conflict, their other bytes complete the local version. */
  #evictUnchanged(enoughBytes: number, usedBeforeMs: number): void {
    const targetBytes = enoughBytes - this.#extraBytes;
    if (this.#pool.size > 1) this.#pool.evictOldest(() => this.usedBytes - targetBytes, usedBeforeMs);
    else this.#evictUnchangedHere(targetBytes, usedBeforeMs);
  }

  #evictUnchangedHere(targetBytes: number, usedBeforeMs: number): number {
    const { index } = this.#context.store.oplog;
    return this.evictBytes(targetBytes, usedBeforeMs, ({ ino }) => !index.countOnNode(ino));
  }

  #evictClean(needed: number, usedBeforeMs: number): void {
    const { store, clock } = this.#context;
    const { index } = store.oplog;
    const enough = this.#limitBytes - needed;
    const target = enough - this.#extraBytes;
    this.#evictUnchanged(enough, usedBeforeMs);
    if (this.usedBytes <= enough || usedBeforeMs !== Infinity) return;
    if (index.changes > 0) this.evictBytes(target, usedBeforeMs, () => true);
    // Keep the nodes while offline, when they could not be fetched again, and while much of the cache is unsent or
    // unflushed bytes, which will soon be evictable.
    if (
      this.usedBytes <= enough ||
      !this.#context.isOnline() ||
      index.bytes + store.unflushed.index.bytes > this.#limitBytes / 4 ||
      clock.now() < this.#nextNodeSearchMs
    )
      return;
    this.evictNodes(target, () => true);
    if (this.usedBytes <= enough) return;
    this.#nextNodeSearchMs = clock.now() + NODE_SEARCH_PAUSE_MS;
    this.askKernelToForget(() => true, Math.ceil((this.usedBytes - target) / 128));
  }

  #evictNode(ino: number): boolean {
    const { store, kernel } = this.#context;
    const { index } = store.oplog;
    if (kernel.holds(ino) || store.isNeeded(ino) || this.#sparedFolders.has(ino) || this.#sparedBytes.has(ino))
      return false;
    const entries = store.entries.entriesOf(ino);
    if (
      entries.some(
        (entry) =>
          index.namesEntry(entry) || store.unflushed.index.namesEntry(entry) || this.#sparedFolders.has(entry.folder),
      )
    )
      return false;
    for (const entry of entries) {
      store.entries.forget(entry);
      if (store.nodes.get(entry.folder).listed) store.nodes.update(entry.folder, { listed: false });
      kernel.noteNamesDropped(entry.folder);
    }
    store.removeNode(ino);
    return true;
  }
}
