import { closeSync, existsSync, fsyncSync, openSync, statfsSync, statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { dirname } from 'node:path';
import Sqlite from 'better-sqlite3';
import { MiB } from './bytes.js';
import { codeOf, FsError } from './errors.js';

export type Statement<Row = unknown> = Sqlite.Statement<unknown[], Row>;

export interface DatabaseFormat {
  /** What error messages call this kind of database. */
  title: string;
  applicationId: number;
  /** The page size of a new file. An existing file keeps its own. */
  pageBytes: number;
  /** SQL scripts, in order. A file's format version is the number of scripts that have run on it. */
  migrations: readonly string[];
}

/** The WAL is checkpointed at this size, so it exceeds the size by one transaction at most. */
const WAL_BYTES = 8 * MiB;

/** The paths of the databases that this process has open. */
const openPaths = new Set<string>();

/** Closing any descriptor of a file drops the process's locks on it, so only SQLite may open a file that it has open. */
export const isOpenHere = (path: string): boolean => openPaths.has(path);

/**
 * An SQLite file, locked by one process at a time. A commit survives a crash of the process at once, and a power cut
 * after `makeDurable`.
 */
export class Database {
  readonly path: string;
  readonly #sqlite: Sqlite.Database;
  readonly #pageBytes: number;
  readonly #begin: Statement;
  readonly #commit: Statement;
  readonly #pageCount: Statement<number>;
  readonly #freePageCount: Statement<number>;
  readonly #rollbackListeners: (() => void)[] = [];
  /** What `undoOnRollback` has registered during the open transaction. */
  #undos: (() => void)[] = [];
  #syncingAhead: Promise<void> | undefined;

  constructor(path: string, format: DatabaseFormat) {
    this.path = path;
    createPrivately(path);
    this.#sqlite = new Sqlite(path, { timeout: 0 });
    try {
      this.#prepareFile(format);
    } catch (error) {
      this.#sqlite.close();
      if (codeOf(error) === 'SQLITE_BUSY') throw new FsError('EBUSY', `${path} is in use by another jcfs process`);
      throw error;
    }
    openPaths.add(path);
    this.#pageBytes = this.pragma('page_size') as number;
    this.#begin = this.prepare('BEGIN');
    this.#commit = this.prepare('COMMIT');
    this.#pageCount = this.prepareColumn('PRAGMA page_count');
    this.#freePageCount = this.prepareColumn('PRAGMA freelist_count');
  }

  /** Write a limit as "LIMIT +?": with a bare parameter there, SQLite compiles the statement again at each use. */
  prepare<Row = unknown>(sql: string): Statement<Row> {
    return this.#sqlite.prepare<unknown[], Row>(sql);
  }

  /** Prepares a statement that yields the first column of each row. */
  prepareColumn<Value>(sql: string): Statement<Value> {
    return this.prepare<Value>(sql).pluck();
  }

  /** Prepares a statement that yields rows as arrays, which cost less than objects. */
  prepareRows<Row extends unknown[]>(sql: string): Statement<Row> {
    return this.prepare<Row>(sql).raw();
  }

  pragma(command: string): unknown {
    return this.#sqlite.pragma(command, { simple: true });
  }

  /** Adds a listener for every rollback, so that code that keeps copies of rows in memory can drop them. */
  onRollback(listener: () => void): void {
    this.#rollbackListeners.push(listener);
  }

  /** Registers how to undo a change in memory if the open transaction is rolled back. Outside one, does nothing. */
  undoOnRollback(undo: () => void): void {
    if (this.inTransaction) this.#undos.push(undo);
  }

  get inTransaction(): boolean {
    return this.#sqlite.inTransaction;
  }

  begin(): void {
    this.#begin.run();
  }

  commit(): void {
    this.#commit.run();
    this.#undos = [];
  }

  /**
   * Rolls back the transaction, or only what followed `savepoint`, unless SQLite has already rolled all of it back.
   * Either way, every registered undo and rollback listener runs.
   */
  rollback(savepoint?: string): void {
    if (this.inTransaction)
      this.#sqlite.exec(savepoint ? `ROLLBACK TO ${savepoint}; RELEASE ${savepoint}` : 'ROLLBACK');
    for (const undo of this.#undos.splice(0).reverse()) undo();
    for (const listener of this.#rollbackListeners) listener();
  }

  /** Runs the work in a transaction. If a transaction is already open, the work becomes part of it. */
  transaction<T>(work: () => T): T {
    if (this.inTransaction) return work();
    this.begin();
    try {
      const result = work();
      this.commit();
      return result;
    } catch (error) {
      this.rollback();
      throw error;
    }
  }

  /** Puts every commit on disk. Syncing the WAL is enough, since SQLite syncs both files around each checkpoint. */
  async makeDurable(): Promise<void> {
    const wal = await open(`${this.path}-wal`, 'r');
    try {
      await wal.datasync();
    } finally {
      await wal.close();
    }
  }

  /** The size of the database file, less its free pages. */
  get usedBytes(): number {
    return (this.#pageCount.get() as number) * this.#pageBytes - this.freeBytes;
  }

  /** How large the database can grow and still leave room on its disk for the WAL, which even a delete needs. */
  get capacityBytes(): number {
    const { bavail, bsize } = statfsSync(this.path);
    const taken = statSync(this.path).size + (statSync(`${this.path}-wal`, { throwIfNoEntry: false })?.size ?? 0);
    return Math.max(MiB, taken + bavail * bsize - 1.5 * WAL_BYTES);
  }

  get freeBytes(): number {
    return (this.#freePageCount.get() as number) * this.#pageBytes;
  }

  /** Returns some free pages to the filesystem. The result is false once none are left and the WAL is empty. */
  shrink(): boolean {
    this.#sqlite.exec(`PRAGMA incremental_vacuum(${WAL_BYTES / 2 / this.#pageBytes})`);
    if (this.freeBytes > 0) return true;
    this.pragma('wal_checkpoint(TRUNCATE)');
    return false;
  }

  /** Makes the next commit start at the front of the WAL, in disk space that is already allocated. */
  restartWal(): void {
    this.pragma('wal_checkpoint(RESTART)');
  }

  /**
   * Starts syncing the WAL in the background. A checkpoint syncs the WAL on the event loop, and stalls it less if most
   * of the bytes are already on disk.
   */
  syncAhead(): void {
    // An error can be ignored here: SQLite has its own descriptor, so the checkpoint gets the error too.
    if (this.#syncingAhead) return;
    this.#syncingAhead = this.makeDurable()
      .catch(() => undefined)
      .finally(() => (this.#syncingAhead = undefined));
  }

  close(): void {
    if (this.#sqlite.open) openPaths.delete(this.path);
    this.#sqlite.close();
  }

  #prepareFile(format: DatabaseFormat): void {
    this.pragma('locking_mode = EXCLUSIVE');
    const version = this.#checkedVersion(format);
    if (version === 0) {
      this.pragma(`page_size = ${format.pageBytes}`);
      this.pragma('auto_vacuum = INCREMENTAL');
    }
    this.pragma('journal_mode = WAL');
    this.pragma('synchronous = NORMAL');
    this.pragma(`wal_autocheckpoint = ${WAL_BYTES / (this.pragma('page_size') as number)}`);
    this.pragma(`journal_size_limit = ${WAL_BYTES}`);
    this.pragma('temp_store = MEMORY');
    // Takes the lock even when there is nothing to migrate.
    this.#sqlite.exec('BEGIN EXCLUSIVE');
    // A file that is up to date is not written to, so that it can be opened on a full disk.
    if (version < format.migrations.length) {
      for (const script of format.migrations.slice(version)) this.#sqlite.exec(script);
      this.pragma(`application_id = ${format.applicationId}`);
      this.pragma(`user_version = ${format.migrations.length}`);
    }
    this.#sqlite.exec('COMMIT');
    syncFolder(dirname(this.path));
  }

  #checkedVersion(format: DatabaseFormat): number {
    const version = this.pragma('user_version') as number;
    if (this.pragma('schema_version') !== 0 && this.pragma('application_id') !== format.applicationId) {
      throw new FsError('EINVAL', `${this.path} is not a jcfs ${format.title}: choose another folder`);
    }
    if (version > format.migrations.length) {
      throw new FsError('EINVAL', `${this.path} was written by a newer jcfs (format ${version}): upgrade to use it`);
    }
    return version;
  }
}

/** The page at which each table and index begins in a file of this format, unless VACUUM has rearranged it. */
export function rootPagesOf({ migrations }: DatabaseFormat): Map<string, number> {
  const empty = new Sqlite(':memory:');
  try {
    empty.pragma('auto_vacuum = INCREMENTAL');
    for (const script of migrations) empty.exec(script);
    return new Map(empty.prepare<[], [string, number]>('SELECT name, rootpage FROM sqlite_schema').raw().all());
  } finally {
    empty.close();
  }
}

/** Creates a missing database file with mode 0600. SQLite gives the WAL the same mode. */
export function createPrivately(path: string): void {
  if (!existsSync(path)) closeSync(openSync(path, 'a', 0o600));
}

function syncFolder(path: string): void {
  const fd = openSync(path, 'r');
  try {
    fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
}
