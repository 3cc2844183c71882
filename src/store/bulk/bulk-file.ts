import { closeSync, fdatasync, openSync } from 'node:fs';
import { dirname } from 'node:path';
import type Sqlite from 'better-sqlite3';
import { KiB, MiB } from '../../base/bytes.js';
import { ADDON_PATH, checked, hasNative, native } from '../../base/native.js';
import { claim, createPrivately, type DatabaseFormat, disk, migrate } from '../../base/sqlite/files.js';
import { openSqlite } from '../../base/sqlite/open.js';
import { type Blob, BlobJob, type JobKind, type LentConnection } from './blob-job.js';

export const BULK_SUFFIX = '-bulk';

export const BULK_FORMAT: DatabaseFormat = {
  title: 'bulk file',
  applicationId: 0x6a636662,
  pageBytes: 32 * KiB,
  migrations: ['CREATE TABLE bulk (id INTEGER PRIMARY KEY, data BLOB NOT NULL)'],
};

const JOURNAL_BYTES = 4 * MiB;
const SHRINK_STEP_BYTES = 2 * MiB;
const JOURNAL_SETTINGS = `PRAGMA journal_mode = PERSIST; PRAGMA journal_size_limit = ${JOURNAL_BYTES}`;
const SETTINGS = `PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = NORMAL; PRAGMA temp_store = MEMORY;
  PRAGMA cache_size = 64; ${JOURNAL_SETTINGS}`;

export interface BulkEvents {
  /** After an error, the open transaction has been rolled back. */
  onRollback(): void;
  /** A job has ended, and the connection is free for another. */
  onIdle(): void;
}

/** It has a connection of its own, since it prepares statements that it does not keep. */
function createOrMigrate(path: string): void {
  createPrivately(path);
  const sqlite = openSqlite(path, { timeout: 0 });
  try {
    const version = claim(sqlite, BULK_FORMAT);
    sqlite.exec(JOURNAL_SETTINGS);
    migrate(sqlite, BULK_FORMAT, version);
    if (version === 0) disk.syncFolder(dirname(path));
  } finally {
    sqlite.close();
  }
}

/**
 * The connection to a bulk file, which it creates if that is missing. One job at a time can use it from another thread, and
 * every other use first waits for that job. See bulk-blocks.ts for what the file holds.
 */
export class BulkFile {
  readonly #sqlite: Sqlite.Database;
  readonly #events: BulkEvents;
  /** Every statement is kept, since the garbage collector would finalize it without waiting for a job. */
  readonly #statements = new Map<string, Sqlite.Statement>();
  readonly #fd: number;
  readonly #lent: LentConnection | undefined;
  #running: { job: BlobJob; onEnd: (blobs: Blob[] | undefined) => void } | undefined;
  #size: { bytes: number; freeBytes: number } | undefined;
  #isSyncing = false;

  constructor(path: string, events: BulkEvents) {
    this.#events = events;
    createOrMigrate(path);
    const sqlite = (this.#sqlite = openSqlite(path, { timeout: 0 }));
    try {
      sqlite.exec(SETTINGS);
      const pointer = hasNative() ? this.#lend() : undefined;
      this.#fd = openSync(path, 'r');
      this.#lent = pointer && { pointer, fd: this.#fd };
    } catch (error) {
      sqlite.close();
      throw error;
    }
  }

  get isBusy(): boolean {
    return this.#running !== undefined;
  }

  /** While a job runs, this is the size before it. */
  get size(): { bytes: number; freeBytes: number } {
    const bytesOf = (pragma: string): number =>
      (this.#column(`PRAGMA ${pragma}`).get() as number) * BULK_FORMAT.pageBytes;
    return (this.#size ??= { bytes: bytesOf('page_count'), freeBytes: bytesOf('freelist_count') });
  }

  get(id: number): Buffer | undefined {
    return this.#use(() => this.#column('SELECT data FROM bulk WHERE id = ?').get(id) as Buffer | undefined);
  }

  idsAfter(id: number): number[] {
    return this.#use(() => this.#column('SELECT id FROM bulk WHERE id > ? ORDER BY id').all(id) as number[]);
  }

  /** What SQLite's integrity check says of the file. */
  faults(): string[] {
    return this.#use(() => this.#column('PRAGMA integrity_check(5)').all() as string[]);
  }

  put(blobs: readonly Blob[]): void {
    for (const { id, data } of blobs) this.#change('REPLACE INTO bulk VALUES (?, ?)', id, data);
  }

  remove(ids: readonly number[]): void {
    for (const id of ids) this.#change('DELETE FROM bulk WHERE id = ?', id);
  }

  commit(): void {
    this.#use(() => {
      this.#size = undefined;
      if (this.#sqlite.inTransaction) this.#sqlite.exec('COMMIT');
    });
  }

  /**
   * Starts a job, which needs the addon and a connection that is not busy. `onEnd` gets the result of `BlobJob.finish`, from
   * whatever call next needs the connection, so it must not use SQLite.
   */
  start(kind: JobKind, blobs: readonly Blob[], onEnd: (blobs: Blob[] | undefined) => void): void {
    if (!this.#lent || this.#running) throw new Error('the bulk file cannot take a job');
    void this.size;
    const running = { job: new BlobJob(this.#lent, kind, blobs), onEnd };
    this.#running = running;
    void running.job.start().then(() => {
      if (this.#running === running) this.finishJob();
      if (this.#sqlite.open && !this.#running) this.#events.onIdle();
    });
  }

  /** Blocks until the running job has ended, if there is one. */
  finishJob(): void {
    if (!this.#running) return;
    const { job, onEnd } = this.#running;
    const blobs = job.finish();
    this.#running = this.#size = undefined;
    if (!blobs) this.#rollBack();
    onEnd(blobs);
  }

  /**
   * Syncs in the background, so that a commit on the event loop finds little left to write. An error can be ignored: SQLite
   * has its own descriptor, so the commit gets it too.
   */
  syncAhead(): void {
    if (this.#isSyncing) return;
    this.#isSyncing = true;
    const end = (): void => {
      this.#isSyncing = false;
      if (!this.#sqlite.open) closeSync(this.#fd);
    };
    // The kernel has a stream's bytes as pages of the mount too, and reusing memory costs less than taking more.
    fdatasync(this.#fd, () => (hasNative() ? void native().pool.dropPages(this.#fd).then(end) : end()));
  }

  /** Returns some free pages to the filesystem, and the journal's space too. */
  shrink(): void {
    this.#use(() => {
      this.#size = undefined;
      try {
        this.#sqlite.exec(`PRAGMA journal_size_limit = 0;
          PRAGMA incremental_vacuum(${SHRINK_STEP_BYTES / BULK_FORMAT.pageBytes})`);
      } finally {
        this.#sqlite.exec(`PRAGMA journal_size_limit = ${JOURNAL_BYTES}`);
      }
    });
  }

  close(): void {
    this.finishJob();
    this.#sqlite.close();
    if (!this.#isSyncing) closeSync(this.#fd);
  }

  #lend(): Buffer {
    // The types of better-sqlite3 lack the argument that names the entry point.
    const lender = this.#sqlite as { loadExtension(path: string, entryPoint: string): unknown };
    lender.loadExtension(ADDON_PATH, 'jcfs_lend_connection');
    const pointer = Buffer.alloc(8);
    checked(native().takeConnection(pointer));
    return pointer;
  }

  #statement(sql: string): Sqlite.Statement {
    const statement = this.#statements.get(sql) ?? this.#sqlite.prepare(sql);
    this.#statements.set(sql, statement);
    return statement;
  }

  #column(sql: string): Sqlite.Statement {
    return this.#statement(sql).pluck();
  }

  #change(sql: string, ...values: unknown[]): void {
    this.#use(() => {
      this.#size = undefined;
      if (!this.#sqlite.inTransaction) this.#sqlite.exec('BEGIN');
      this.#statement(sql).run(...values);
    });
  }

  #use<T>(work: () => T): T {
    this.finishJob();
    try {
      return work();
    } catch (error) {
      this.#rollBack();
      throw error;
    }
  }

  #rollBack(): void {
    this.#size = undefined;
    this.#events.onRollback();
    if (this.#sqlite.inTransaction) this.#sqlite.exec('ROLLBACK');
  }
}
