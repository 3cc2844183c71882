import { closeSync, existsSync, fsyncSync, openSync, statfsSync, statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { dirname } from 'node:path';
import Sqlite from 'better-sqlite3';
import { MiB } from './bytes.js';
import { codeOf, FsError } from './errors.js';

export type Statement<Row = unknown> = Sqlite.Statement<unknown[], Row>;

export interface DatabaseFormat {
  /** What to call it in messages. */
  title: string;
  applicationId: number;
  /** For a new file. One that exists keeps its own. */
  pageBytes: number;
  /** SQL scripts. The format's version is the number of them that have run. */
  migrations: readonly string[];
}

/** The log is checkpointed at this size, so it outgrows it by one transaction at most. */
const WAL_BYTES = 8 * MiB;

/**
 * An SQLite file that one process holds at a time. A commit survives the death of the process;
 * after `makeDurable` it survives that of the machine.
 */
export class Database {
  readonly path: string;
  readonly #sqlite: Sqlite.Database;
  readonly #pageBytes: number;
  readonly #begin: Statement;
  readonly #commit: Statement;
  readonly #rollbackListeners: (() => void)[] = [];
  /** For the open transaction. */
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
    this.#pageBytes = this.pragma('page_size') as number;
    this.#begin = this.prepare('BEGIN');
    this.#commit = this.prepare('COMMIT');
  }

  /** Write a limit as "LIMIT +?": with a bare parameter there, SQLite compiles the statement again at each use. */
  prepare<Row = unknown>(sql: string): Statement<Row> {
    return this.#sqlite.prepare<unknown[], Row>(sql);
  }

  /** A statement that yields its first column in place of each row. */
  prepareColumn<Value>(sql: string): Statement<Value> {
    return this.prepare<Value>(sql).pluck();
  }

  /** A statement that yields arrays, which cost less than objects. */
  prepareRows<Row extends unknown[]>(sql: string): Statement<Row> {
    return this.prepare<Row>(sql).raw();
  }

  pragma(command: string): unknown {
    return this.#sqlite.pragma(command, { simple: true });
  }

  /** For whoever keeps copies of rows in memory. */
  onRollback(listener: () => void): void {
    this.#rollbackListeners.push(listener);
  }

  /** For a change in memory that must go if the open transaction does. */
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

  /** With a savepoint, only what followed it is undone, unless SQLite has ended the transaction by itself. */
  rollback(savepoint?: string): void {
    if (this.inTransaction)
      this.#sqlite.exec(savepoint ? `ROLLBACK TO ${savepoint}; RELEASE ${savepoint}` : 'ROLLBACK');
    for (const undo of this.#undos.splice(0).reverse()) undo();
    for (const listener of this.#rollbackListeners) listener();
  }

  /** Inside another transaction, the work becomes part of that one. */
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

  /** SQLite syncs both files around each checkpoint, so only the log can hold commits that are not on disk. */
  async makeDurable(): Promise<void> {
    const log = await open(`${this.path}-wal`, 'r');
    try {
      await log.datasync();
    } finally {
      await log.close();
    }
  }

  /** The size of the file, less the pages that wait to be used again. */
  get usedBytes(): number {
    return ((this.pragma('page_count') as number) - (this.pragma('freelist_count') as number)) * this.#pageBytes;
  }

  /** How large it can grow before its disk has no room left for the log, without which nothing can even be deleted. */
  get capacityBytes(): number {
    const { bavail, bsize } = statfsSync(this.path);
    const taken = statSync(this.path).size + (statSync(`${this.path}-wal`, { throwIfNoEntry: false })?.size ?? 0);
    return Math.max(MiB, taken + bavail * bsize - 1.5 * WAL_BYTES);
  }

  get freeBytes(): number {
    return (this.pragma('freelist_count') as number) * this.#pageBytes;
  }

  /** Gives some free pages back to the filesystem. Returns false once none are left and the log is empty. */
  shrink(): boolean {
    this.#sqlite.exec(`PRAGMA incremental_vacuum(${WAL_BYTES / 2 / this.#pageBytes})`);
    if (this.freeBytes > 0) return true;
    this.pragma('wal_checkpoint(TRUNCATE)');
    return false;
  }

  /** Makes the next commit start at the front of the log, in space that the file has already. */
  restartWal(): void {
    this.pragma('wal_checkpoint(RESTART)');
  }

  /** A checkpoint syncs the log on the event loop, which takes no time for what this has sent to the disk before. */
  syncAhead(): void {
    // An error shows again at the checkpoint, since SQLite has a descriptor of its own.
    if (this.#syncingAhead) return;
    this.#syncingAhead = this.makeDurable()
      .catch(() => undefined)
      .finally(() => (this.#syncingAhead = undefined));
  }

  close(): void {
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
    // Otherwise nothing is written, so that a file opens on a full disk.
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

/** SQLite gives its log the mode of the database. */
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
