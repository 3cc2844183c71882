/**
 * The bulk file: a second SQLite database, for the bytes of large blocks. It has large pages and a rollback journal, so a
 * new block is written to it once, where the WAL of `cache.db` would write it twice.
 *
 * - A block's row in `cache.db` holds its checksum, so a bulk file that does not match can give no wrong byte.
 * - New blocks are on disk here before `cache.db` commits the rows that name them.
 * - A block is deleted here only once `cache.db` has on disk that it is free. The table `freed_blocks` lists it until then.
 */
import { existsSync } from 'node:fs';
import { MiB } from '../base/bytes.js';
import { type Clock, Debouncer } from '../base/clock.js';
import type { Database } from '../base/database.js';
import type { Annex } from '../base/sqlite/annex.js';
import { BULK_FORMAT, BULK_SUFFIX, BulkFile } from './bulk-file.js';
import { FreedBlocks } from './freed-blocks.js';
import { Reserve } from './reserve.js';

/** The header, the pointer map and the root. No eviction could free them, so they do not count as used. */
const FIXED_PAGES = 3;
/** A smaller file has no reserve, which would be most of the cache. */
const RESERVE_FROM_BYTES = 2 * MiB;
const SYNC_AHEAD_BYTES = 4 * MiB;
/** Below this, a cache keeps all blocks in `cache.db`, whose files stay closer to the limit. */
const MIN_CACHE_BYTES = 128 * MiB;
const GROUP_BYTES = { most: 32 * MiB, shareOfCache: 1 / 32 };
/** A transaction's blocks wait in memory, so those of a very large one go to `cache.db`. */
const MAX_UNWRITTEN_BYTES = 40 * MiB;

export class BulkBlocks implements Annex {
  readonly #path: string;
  readonly #reserve: Reserve;
  readonly #writing: Debouncer;
  /** Blocks that SQLite has yet to get. They are written after the reply to the call that brought them. */
  readonly #unwritten = new Map<number, Buffer>();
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

  constructor(databasePath: string, clock: Clock) {
    this.#path = databasePath + BULK_SUFFIX;
    this.#exists = existsSync(this.#path);
    this.#reserve = new Reserve(databasePath);
    this.#writing = new Debouncer(clock, () => {
      try {
        this.#write();
      } catch {
        // The blocks stay in memory and in the redo log. The commit tries again, and its caller gets the error.
      }
    });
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

  /** Whether a new block may be added. */
  get isAdmitting(): boolean {
    const isGrouping = this.#owner?.database.isGrouping === true;
    return isGrouping && this.#cacheBytes >= MIN_CACHE_BYTES && this.#unwrittenBytes < MAX_UNWRITTEN_BYTES;
  }

  get hasFreed(): boolean {
    return this.#exists && (this.#owner?.freed.bytes ?? 0) > 0;
  }

  get usedBytes(): number {
    const fileBytes = this.#exists ? ((this.#file.pages.get() as number) - FIXED_PAGES) * BULK_FORMAT.pageBytes : 0;
    return Math.max(0, fileBytes + this.#unwrittenBytes - this.freeBytes);
  }

  get freeBytes(): number {
    if (!this.#exists) return 0;
    return (this.#file.freePages.get() as number) * BULK_FORMAT.pageBytes + (this.#owner?.freed.bytes ?? 0);
  }

  idsAfter(id: number): number[] {
    const sql = 'SELECT id FROM bulk WHERE id > ? ORDER BY id';
    return this.#exists ? this.#file.sqlite.prepare<[number], number>(sql).pluck().all(id) : [];
  }

  /** For blocks whose rows a crash has taken back. */
  noteOrphans(ids: number[]): void {
    this.#doomed = this.#doomed.concat(ids);
  }

  get(id: number): Buffer | undefined {
    this.#takeBackLostWrites();
    return this.#unwritten.get(id) ?? (this.#exists ? this.#use((file) => file.get.get(id)) : undefined);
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

  remove(id: number, bytes: number): void {
    this.#owner?.freed.add(id, bytes);
  }

  restore(id: number, data: Buffer): void {
    if (!this.#unwritten.has(id)) this.#unwrittenBytes += data.length;
    this.#unwritten.set(id, data);
    // Not while `cache.db` is being opened, since it may turn out to be unusable.
    if (this.#owner) this.#writing.request(0);
  }

  commit(run: (sql: string, ...values: unknown[]) => void): void {
    if (!this.#exists && this.#unwritten.size === 0 && this.#doomed.length === 0) return;
    this.#write();
    // Pages that are freed and used again in one transaction go through the journal, so deleting comes last.
    this.#use((file) => {
      if (this.#doomed.length > 0 && !file.sqlite.inTransaction) file.sqlite.exec('BEGIN');
      for (const id of this.#doomed) file.remove.run(id);
      if (file.sqlite.inTransaction) file.sqlite.exec('COMMIT');
    });
    this.#owner?.freed.forget(this.#doomed.splice(0), run);
  }

  releaseReserve(): void {
    this.#reserve.release();
  }

  noteDurable(): void {
    this.#doomed = [...new Set([...this.#doomed, ...(this.#owner?.freed.some() ?? [])])];
  }

  /** Returns some free pages to the filesystem. False if there were none. Call it right after a commit. */
  shrink(): boolean {
    this.#reserve.release();
    if (!this.#exists || this.#file.freePages.get() === 0) return false;
    this.#file.shrink();
    return true;
  }

  /** What SQLite's integrity check says of the file. */
  faults(): string[] {
    return this.#exists ? this.#file.sqlite.prepare<[], string>('PRAGMA integrity_check(5)').pluck().all() : [];
  }

  close(): void {
    this.#writing.cancel();
    this.#opened?.close();
    this.#opened = undefined;
  }

  get #isLarge(): boolean {
    return (this.#file.pages.get() as number) * BULK_FORMAT.pageBytes >= RESERVE_FROM_BYTES;
  }

  get #file(): BulkFile {
    this.#opened ??= new BulkFile(this.#path);
    this.#exists = true;
    return this.#opened;
  }

  #write(): void {
    this.#takeBackLostWrites();
    if (this.#unwritten.size === 0) return;
    this.#use((file) => {
      if (!file.sqlite.inTransaction) file.sqlite.exec('BEGIN');
      for (const [id, data] of this.#unwritten) {
        file.put.run(id, data);
        this.#unsyncedBytes += data.length;
      }
      if (this.#unsyncedBytes >= SYNC_AHEAD_BYTES) file.syncAhead();
      this.#unsyncedBytes %= SYNC_AHEAD_BYTES;
    });
    if (this.#owner?.database.isGrouping && this.#isLarge) this.#reserve.take();
    this.#unwritten.clear();
    this.#unwrittenBytes = 0;
  }

  #use<T>(work: (file: BulkFile) => T): T {
    const file = this.#file;
    try {
      return work(file);
    } catch (error) {
      this.#hasLostWrites = true;
      if (file.sqlite.inTransaction) file.sqlite.exec('ROLLBACK');
      throw error;
    }
  }

  #takeBackLostWrites(): void {
    if (!this.#hasLostWrites) return;
    for (const { id, data } of this.#owner?.database.loggedBlobs() ?? []) this.restore(id, data);
    this.#hasLostWrites = false;
  }
}
