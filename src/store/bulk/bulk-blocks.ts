/**
 * The bulk file: a second SQLite database, for the bytes of large blocks. It has large pages and a rollback journal, so a
 * new block is written to it once, where the WAL of `cache.db` would write it twice.
 *
 * - A block's row in `cache.db` holds its checksum, so a bulk file that does not match can give no wrong byte.
 * - New blocks are on disk here before `cache.db` commits the rows that name them.
 * - A block is deleted here only once `cache.db` has on disk that it is free. The table `freed_blocks` lists it until then.
 * - An early block is committed here before it has a row, and so needs no place in the redo log. `freed_blocks` lists it
 *   meanwhile, so that a crash leaves none behind.
 * - With the addon, blocks are written and read ahead by jobs in another thread. What a job fails to do is tried again on the
 *   event loop, where a caller gets the error.
 */
import { existsSync } from 'node:fs';
import { MiB } from '../../base/bytes.js';
import { type Clock, Debouncer } from '../../base/clock.js';
import type { Database } from '../../base/database.js';
import { hasNative } from '../../base/native.js';
import type { Annex } from '../../base/sqlite/annex.js';
import { isDiskFailure } from '../../base/sqlite/group-commit.js';
import type { Blob } from './blob-job.js';
import { BlockReadahead } from './block-readahead.js';
import { BULK_FORMAT, BULK_SUFFIX, BulkFile } from './bulk-file.js';
import { FreedBlocks } from './freed-blocks.js';
import { Reserve, RESERVE_BYTES } from './reserve.js';

/** The header, the pointer map and the root. No eviction could free them, so they do not count as used. */
const FIXED_BYTES = 3 * BULK_FORMAT.pageBytes;
/** A smaller file has no reserve, which would be most of the cache. */
const RESERVE_FROM_BYTES = 2 * MiB;
const SYNC_AHEAD_BYTES = 4 * MiB;
/** Below this, a cache keeps all blocks in `cache.db`, whose files stay closer to the limit. */
const MIN_CACHE_BYTES = 128 * MiB;
const GROUP_BYTES = { most: 32 * MiB, shareOfCache: 1 / 32 };
/** A transaction's blocks wait in memory, so those of a very large one go to `cache.db`. */
const MAX_UNWRITTEN_BYTES = 40 * MiB;
/** New blocks gather for a job until there are this many, or for this long. */
const GATHER = { bytes: MiB, ms: 1 };

export class BulkBlocks implements Annex {
  readonly #path: string;
  readonly #reserve: Reserve;
  readonly #writing: Debouncer;
  /** Blocks that SQLite has yet to get. They are written after the reply to the call that brought them. */
  readonly #unwritten = new Map<number, Buffer>();
  /** The early blocks that may still get a row. */
  readonly #early = new Map<number, { bytes: number; isOnDisk: boolean }>();
  readonly #readahead = new BlockReadahead();
  readonly #idleListeners: (() => void)[] = [];
  /** Set once `cache.db` is open. Until then, blocks are only restored. */
  #owner: { database: Database; freed: FreedBlocks } | undefined;
  #cacheBytes = 0;
  #unwrittenBytes = 0;
  #opened: BulkFile | undefined;
  #exists: boolean;
  /** Free blocks that the next commit deletes. */
  #doomed: number[] = [];
  /** SQLite has rolled back blocks that are no longer in `#unwritten`. */
  #hasLostWrites = false;
  #unsyncedBytes = 0;
  /** The early blocks of the running job, and all since `cache.db` last committed a group. */
  #earlyBytes = { inJob: 0, inGroup: 0 };

  constructor(databasePath: string, clock: Clock) {
    this.#path = databasePath + BULK_SUFFIX;
    this.#exists = existsSync(this.#path);
    this.#reserve = new Reserve(databasePath);
    this.#writing = new Debouncer(clock, () => this.#startJob(1));
  }

  attach(database: Database): void {
    this.#owner = { database, freed: new FreedBlocks(database) };
  }

  /** Tells how large the cache may become. */
  setCacheBytes(bytes: number): void {
    this.#cacheBytes = bytes;
  }

  get groupBytes(): number {
    return Math.min(GROUP_BYTES.most, Math.max(this.#cacheBytes, MIN_CACHE_BYTES) * GROUP_BYTES.shareOfCache);
  }

  /** The disk space that `usedBytes` leaves out: the reserve, a group in the redo log, and a group of blocks to be deleted. */
  get overheadBytes(): number {
    return this.#exists && this.#cacheBytes >= MIN_CACHE_BYTES ? RESERVE_BYTES + 2 * this.groupBytes : 0;
  }

  /** Whether a new block may be added. */
  get isAdmitting(): boolean {
    const isGrouping = this.#owner?.database.isGrouping === true;
    return isGrouping && this.#cacheBytes >= MIN_CACHE_BYTES && this.#unwrittenBytes < MAX_UNWRITTEN_BYTES;
  }

  /** Whether a job is running. */
  get isBusy(): boolean {
    return this.#opened?.isBusy === true;
  }

  get canWriteEarly(): boolean {
    return this.isAdmitting && !this.isBusy && hasNative();
  }

  get hasFreed(): boolean {
    const earlyBytes = [...this.#early.values()].reduce((sum, { bytes }) => sum + bytes, 0);
    return this.#exists && (this.#owner?.freed.bytes ?? 0) > earlyBytes;
  }

  /** Early blocks count as free, since their bytes count as staged. */
  get usedBytes(): number {
    const fileBytes = this.#exists ? this.#file.size.bytes - FIXED_BYTES : 0;
    return Math.max(0, fileBytes + this.#unwrittenBytes + this.#earlyBytes.inJob - this.freeBytes);
  }

  get freeBytes(): number {
    return this.#exists ? this.#file.size.freeBytes + (this.#owner?.freed.bytes ?? 0) : 0;
  }

  get owedBytes(): number {
    if (this.#reserve.exists) return 0;
    return (this.#opened?.size.bytes ?? 0) + this.#unwrittenBytes >= RESERVE_FROM_BYTES ? RESERVE_BYTES : 0;
  }

  /** The listener is called after a job, between transactions. */
  onIdle(listener: () => void): void {
    this.#idleListeners.push(listener);
  }

  idsAfter(id: number): number[] {
    return this.#exists ? this.#file.idsAfter(id) : [];
  }

  /** For blocks whose rows a crash has taken back. */
  noteOrphans(ids: number[]): void {
    this.#doomed = this.#doomed.concat(ids);
  }

  get(id: number): Buffer | undefined {
    this.#readahead.noteRead(id);
    const data = this.#inMemory(id) ?? this.#read(id);
    this.#readAhead();
    return data;
  }

  /** Call it within a transaction. The data must not change afterwards. */
  add(id: number, data: Buffer, crc: number): void {
    this.restore(id, data);
    this.#owner?.database.noteBlob(id, data, crc);
    this.#owner?.database.undoOnRollback(() => {
      if (this.#unwritten.delete(id)) this.#unwrittenBytes -= data.length;
      else this.#doomed.push(id);
    });
  }

  /** Starts the job that commits early blocks. Call it between transactions, and only if `canWriteEarly`. */
  writeEarly(blobs: Blob[]): void {
    if (!this.#owner || blobs.length === 0) return;
    const { database, freed } = this.#owner;
    // Only the commit of a group deletes free blocks, and early blocks do not fill the log that would bring one about.
    if (this.#earlyBytes.inGroup >= this.groupBytes && this.hasFreed) database.fold();
    database.transaction(() => {
      for (const { id, data } of blobs) {
        freed.add(id, data.length);
        // Before this transaction ends, since that can commit a group, which dooms every free block that is not early.
        this.#early.set(id, { bytes: data.length, isOnDisk: false });
        database.undoOnRollback(() => this.dropEarly(id));
      }
    });
    this.#file.finishJob();
    this.#file.start('writeAndCommit', blobs, (written) => {
      this.#earlyBytes.inJob = 0;
      for (const { id, data } of written ?? [])
        if (this.#early.has(id)) this.#early.set(id, { bytes: data.length, isOnDisk: true });
    });
    for (const { data } of blobs) {
      this.#earlyBytes.inJob += data.length;
      this.#earlyBytes.inGroup += data.length;
    }
  }

  /** Call it within the transaction that gives the block its row. False if the block is not on disk, and will not be. */
  keepEarly(id: number): boolean {
    if (this.#early.get(id)?.isOnDisk === false) this.#file.finishJob();
    const early = this.#early.get(id);
    this.dropEarly(id);
    if (early?.isOnDisk) this.#owner?.freed.remove(id, early.bytes);
    return early?.isOnDisk === true;
  }

  dropEarly(id: number): void {
    this.#early.delete(id);
  }

  remove(id: number, bytes: number): void {
    this.#owner?.freed.add(id, bytes);
  }

  restore(id: number, data: Buffer): void {
    if (!this.#unwritten.has(id)) this.#unwrittenBytes += data.length;
    this.#unwritten.set(id, data);
    // Not while `cache.db` is being opened, since it may turn out to be unusable.
    if (!this.#owner) return;
    if (this.#unwrittenBytes >= GATHER.bytes) this.#writing.cancel();
    this.#writing.request(this.#unwrittenBytes >= GATHER.bytes ? 0 : GATHER.ms);
  }

  commit(run: (sql: string, ...values: unknown[]) => void): void {
    if (!this.#exists && this.#unwritten.size === 0 && this.#doomed.length === 0) return;
    this.#write();
    // Pages that are freed and used again in one transaction go through the journal, so deleting comes last.
    this.#file.remove(this.#doomed);
    this.#file.commit();
    this.#earlyBytes.inGroup = 0;
    this.#owner?.freed.forget(this.#doomed.splice(0), run);
  }

  releaseReserve(): void {
    this.#reserve.release();
  }

  /** Takes the reserve, if the file is large enough to need one and the disk has the room. */
  keepReserve(): void {
    if (this.owedBytes > 0) this.#reserve.take();
  }

  noteDurable(): void {
    const freed = this.#owner?.freed.some().filter((id) => !this.#early.has(id)) ?? [];
    this.#doomed = [...new Set([...this.#doomed, ...freed])];
  }

  /** Returns some free pages to the filesystem. False if there were none. Call it right after a commit. */
  shrink(): boolean {
    if (!this.#exists || this.#file.size.freeBytes === 0) return false;
    this.#file.shrink();
    return true;
  }

  /** What SQLite's integrity check says of the file. */
  faults(): string[] {
    this.#readahead.reset();
    return this.#exists ? this.#file.faults() : [];
  }

  close(): void {
    this.#writing.cancel();
    this.#opened?.close();
    this.#opened = undefined;
  }

  get #file(): BulkFile {
    this.#opened ??= new BulkFile(this.#path, {
      onRollback: () => (this.#hasLostWrites = true),
      onIdle: () => this.#noteIdle(),
    });
    this.#exists = true;
    return this.#opened;
  }

  get #unwrittenBlobs(): Blob[] {
    return Array.from(this.#unwritten, ([id, data]) => ({ id, data }));
  }

  #inMemory(id: number): Buffer | undefined {
    return this.#unwritten.get(id) ?? this.#readahead.take(id);
  }

  #read(id: number, mayRepeat = true): Buffer | undefined {
    this.#catchUp();
    try {
      return this.#inMemory(id) ?? (this.#exists ? this.#file.get(id) : undefined);
    } catch (error) {
      // To read a page, SQLite may first write out another. The failure has rolled such pages back, and the redo log has them.
      if (!mayRepeat || !isDiskFailure(error)) throw error;
      return this.#read(id, false);
    }
  }

  #noteIdle(): void {
    // After a failure, trying again at once would only fail again.
    if (this.#hasLostWrites) this.#writing.cancel();
    else this.#startJob(this.#writing.isPending ? GATHER.bytes : 1);
    for (const listener of this.#idleListeners) listener();
  }

  #startJob(leastBytes: number): void {
    if (this.isBusy) return;
    try {
      this.#catchUp();
      if (this.#unwrittenBytes < leastBytes) this.#readAhead();
      else if (!hasNative()) this.#write();
      else this.#file.start('write', this.#unwrittenBlobs, (written) => this.#noteWritten(written ?? []));
      if (this.#owner?.database.isGrouping) this.keepReserve();
    } catch {
      // The blocks stay in memory and in the redo log. The commit tries again, and its caller gets the error.
      this.#writing.cancel();
    }
  }

  #readAhead(): void {
    const blobs = this.#opened && !this.isBusy && hasNative() ? this.#readahead.next() : undefined;
    if (blobs) this.#file.start('read', blobs, (read) => this.#readahead.add(read ?? []));
  }

  #write(): void {
    this.#catchUp();
    if (this.#unwritten.size === 0) return;
    const blobs = this.#unwrittenBlobs;
    this.#file.put(blobs);
    this.#noteWritten(blobs);
    if (this.#owner?.database.isGrouping) this.keepReserve();
  }

  #noteWritten(blobs: Blob[]): void {
    for (const { id, data } of blobs) {
      if (this.#unwritten.delete(id)) this.#unwrittenBytes -= data.length;
      this.#unsyncedBytes += data.length;
    }
    if (this.#unsyncedBytes >= SYNC_AHEAD_BYTES) this.#file.syncAhead();
    this.#unsyncedBytes %= SYNC_AHEAD_BYTES;
  }

  /** Waits for the running job, and takes back from the redo log what a failure has cost the file. */
  #catchUp(): void {
    this.#opened?.finishJob();
    if (!this.#hasLostWrites) return;
    for (const { id, data } of this.#owner?.database.loggedBlobs() ?? []) this.restore(id, data);
    this.#hasLostWrites = false;
  }
}
