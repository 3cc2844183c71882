import { dirname } from 'node:path';
import Sqlite from 'better-sqlite3';
import { MiB } from './bytes.js';
import { codeOf, FsError } from './errors.js';
import type { Annex } from './sqlite/annex.js';
import { claim, createPrivately, type DatabaseFormat, disk, fileBytes, migrate, pragma } from './sqlite/files.js';
import { GroupCommit, isDiskFailure } from './sqlite/group-commit.js';
import { openSqlite } from './sqlite/open.js';
import { REDO_SUFFIX } from './sqlite/redo-log.js';
import { Statement, type StatementHost } from './sqlite/statement.js';

export type { DatabaseFormat, Statement };

/** The WAL is checkpointed at this size, so it exceeds the size by one commit at most. */
const WAL_BYTES = 8 * MiB;
const ANNEX_RESERVE_BYTES = 192 * MiB;
const SAVEPOINT = 'part';

/** The paths of the databases that this process has open. */
const openPaths = new Set<string>();

/** Closing any descriptor of a file drops the process's locks on it, so only SQLite may open a file that it has open. */
export const isOpenHere = (path: string): boolean => openPaths.has(path);

/**
 * An SQLite file, locked by one process at a time. A commit survives a crash of the process at once, and a power cut
 * after `makeDurable`. sqlite/group-commit.ts says how.
 */
export class Database {
  readonly path: string;
  readonly #sqlite: Sqlite.Database;
  readonly #annex: Annex | undefined;
  readonly #group: GroupCommit;
  readonly #pageBytes: number;
  readonly #pageCount: Statement<number>;
  readonly #freePageCount: Statement<number>;
  readonly #rollbackListeners: (() => void)[] = [];
  readonly #host: StatementHost = {
    beforeUse: () => this.catchUp(),
    afterFailure: () => this.#noteFailure(),
    write: (sql, values, statement) =>
      this.#inTransaction
        ? this.#write(sql, values, statement)
        : this.transaction(() => this.#write(sql, values, statement)),
  };
  /** What `undoOnRollback` has registered during the open transaction. */
  #undos: (() => void)[] = [];
  #inTransaction = false;
  #hasWritten = false;
  #hasFailed = false;
  #observer: ((sql: string, values: unknown[]) => void) | undefined;
  #deferred: (() => void) | undefined;
  /** Deferred work that the disk had no room for. It stays uncommitted in SQLite, until the next commit or rollback. */
  #carried: { work: () => void; undos?: (() => void)[]; commits: number } | undefined;

  constructor(path: string, format: DatabaseFormat, annex?: Annex) {
    this.path = path;
    this.#annex = annex;
    createPrivately(path);
    this.#sqlite = openSqlite(path, { timeout: 0 });
    try {
      this.#group = this.#prepareFile(format);
    } catch (error) {
      annex?.close();
      this.#sqlite.close();
      if (codeOf(error) === 'SQLITE_BUSY') throw new FsError('EBUSY', `${path} is in use by another jcfs process`);
      throw error;
    }
    openPaths.add(path);
    this.#pageBytes = this.pragma('page_size') as number;
    this.#pageCount = this.prepareColumn('PRAGMA page_count');
    this.#freePageCount = this.prepareColumn('PRAGMA freelist_count');
  }

  /** Write a limit as "LIMIT +?": with a bare parameter there, SQLite compiles the statement again at each use. */
  prepare<Row = unknown>(sql: string): Statement<Row> {
    return new Statement(this.#sqlite, this.#host, sql);
  }

  /** Prepares a statement that yields the first column of each row. */
  prepareColumn<Value>(sql: string): Statement<Value> {
    return new Statement(this.#sqlite, this.#host, sql, 'pluck');
  }

  /** Prepares a statement that yields rows as arrays, which cost less than objects. */
  prepareRows<Row extends unknown[]>(sql: string): Statement<Row> {
    return new Statement(this.#sqlite, this.#host, sql, 'raw');
  }

  pragma(command: string): unknown {
    return pragma(this.#sqlite, command);
  }

  /** Adds a listener for every rollback that undoes changes to rows, so that code that keeps copies of them can drop those. */
  onRollback(listener: () => void): void {
    this.#rollbackListeners.push(listener);
  }

  /** The observer gets each statement that changes rows, as it runs. */
  observe(observer: (sql: string, values: unknown[]) => void): void {
    this.#observer = observer;
  }

  unobserved(work: () => void): void {
    const observer = this.#observer;
    this.#observer = undefined;
    try {
      work();
    } finally {
      this.#observer = observer;
    }
  }

  /** Registers how to undo a change in memory if the open transaction is rolled back. Outside one, does nothing. */
  undoOnRollback(undo: () => void): void {
    if (this.#inTransaction) this.#undos.push(undo);
  }

  /** False after a failure for which SQLite has rolled the transaction back by itself. */
  get inTransaction(): boolean {
    return this.#inTransaction;
  }

  /** Whether transactions are committed in groups, and so may add blobs to the annex cheaply. */
  get isGrouping(): boolean {
    return this.#group.isLogging;
  }

  begin(): void {
    if (this.#inTransaction) throw new Sqlite.SqliteError('a transaction is open already', 'SQLITE_ERROR');
    this.catchUp();
    this.#group.begin();
    this.#inTransaction = true;
  }

  commit(): void {
    if (!this.#inTransaction) throw new Sqlite.SqliteError('the transaction has been rolled back', 'SQLITE_ERROR');
    if (this.#carried && !this.#carried.undos) {
      this.#carried.undos = this.#undos;
      this.#group.noteUnlogged();
    } else this.#group.commit(this.#hasWritten);
    this.#inTransaction = this.#hasWritten = false;
    this.#hasFailed = this.#group.isBehind;
    if (this.#undos.length > 0) this.#undos = [];
  }

  rollback(): void {
    const [wasOpen, hasWritten] = [this.#inTransaction, this.#hasWritten];
    this.#inTransaction = this.#hasWritten = false;
    try {
      if (hasWritten) this.#rebuild();
      else if (wasOpen) this.#group.commit(false);
    } finally {
      this.#undo(hasWritten);
    }
    // The next replay is then a short one.
    if (hasWritten) this.#outsideTransaction(() => this.#group.tryToFold());
  }

  /** Begins a part of the open transaction that can be undone alone. */
  beginPart(): void {
    this.#sqlite.exec(`SAVEPOINT ${SAVEPOINT}`);
    this.#group.noteUnlogged();
    this.#hasWritten = true;
  }

  keepPart(): void {
    this.#sqlite.exec(`RELEASE ${SAVEPOINT}`);
  }

  /** Every registered undo and rollback listener runs, also those of earlier parts. */
  undoPart(): void {
    this.#sqlite.exec(`ROLLBACK TO ${SAVEPOINT}; RELEASE ${SAVEPOINT}`);
    this.#undo(true);
  }

  /** Runs the work in a transaction. If a transaction is already open, the work becomes part of it. */
  transaction<T>(work: () => T): T {
    if (this.#inTransaction) return work();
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

  /**
   * Puts off one transaction until the database is next used in any other way than by `withoutCatchingUp`. If the work fails, so
   * does that use, and the work is still due. On a full disk it may run again, so it must follow from what is committed. Call this
   * between transactions.
   */
  defer(work: () => void): void {
    this.#deferred = work;
  }

  withoutCatchingUp(use: () => void): void {
    const deferred = this.#deferred;
    this.#deferred = undefined;
    try {
      use();
    } finally {
      this.#deferred = deferred;
    }
  }

  /** Statements and transactions call this themselves. So must code that answers from copies of rows. */
  catchUp(): void {
    // After SQLite has rolled a group back, no statement may run until the group has been replayed.
    if (this.#hasFailed) this.#rebuild();
    const work = this.#deferred;
    if (!work) return;
    try {
      this.withoutCatchingUp(work);
    } catch (error) {
      if (!isDiskFailure(error)) throw error;
      this.#carry(work);
    }
    this.#deferred = undefined;
  }

  /** Makes a blob of the annex part of the open transaction. It must not change before that has ended. */
  noteBlob(id: number, data: Buffer, crc: number): void {
    this.#group.noteBlob(id, data, crc);
  }

  /** The blobs that the annex has not been told to commit, apart from those of the open transaction. */
  loggedBlobs(): { id: number; data: Buffer }[] {
    return this.#group.loggedBlobs();
  }

  makeDurable(): Promise<void> {
    return this.#group.makeDurable();
  }

  /** Has SQLite and the annex commit the open group, and puts that on disk. Call it between transactions. */
  fold(): void {
    this.#outsideTransaction(() => this.#group.fold());
  }

  /** Writes a copy of the database, in steps. No transaction may be open until that ends. */
  async copyTo(path: string): Promise<void> {
    this.fold();
    createPrivately(path);
    await this.#sqlite.backup(path);
  }

  /** The size of the database's files, less their free pages. */
  get usedBytes(): number {
    const pages = (this.#pageCount.get() as number) - (this.#freePageCount.get() as number);
    return pages * this.#pageBytes + (this.#annex?.usedBytes ?? 0);
  }

  /** The size of the WAL and the redo log, which `shrink` empties. */
  get logBytes(): number {
    return fileBytes(`${this.path}-wal`) + fileBytes(this.path + REDO_SUFFIX);
  }

  get freeBytes(): number {
    return (this.#freePageCount.get() as number) * this.#pageBytes + (this.#annex?.freeBytes ?? 0);
  }

  /**
   * How large the database can grow and still leave room on its disk for the WAL, which even a delete needs. One with an annex
   * also leaves enough to go on committing in groups.
   */
  get capacityBytes(): number {
    const annexBytes = this.#annex ? this.#annex.usedBytes + this.#annex.freeBytes : 0;
    const taken = fileBytes(this.path) + fileBytes(`${this.path}-wal`) + annexBytes;
    const total = taken + disk.availableBytes(this.path) - (this.#annex?.owedBytes ?? 0);
    return Math.max(
      MiB,
      total - Math.max(1.5 * WAL_BYTES, annexBytes > 0 ? Math.min(total / 8, ANNEX_RESERVE_BYTES) : 0),
    );
  }

  /** Returns some free pages of the main file to the filesystem. The result is false once none are left and the logs are empty. */
  shrink(): boolean {
    // Deferred work would begin a new group, and a checkpoint needs there to be none.
    this.catchUp();
    this.fold();
    this.#sqlite.exec(`PRAGMA incremental_vacuum(${WAL_BYTES / 2 / this.#pageBytes})`);
    if ((this.#freePageCount.get() as number) > 0) return true;
    this.pragma('wal_checkpoint(TRUNCATE)');
    this.#group.emptyLog();
    return false;
  }

  /** Makes the next commit start at the front of the WAL, in disk space that is already allocated. */
  restartWal(): void {
    this.#rebuild(() => this.pragma('wal_checkpoint(RESTART)'));
  }

  close(): void {
    this.#close(!this.#inTransaction);
  }

  /** Closes the files as a kill would leave them: the redo log keeps its transactions. */
  abandon(): void {
    this.#close(false);
  }

  #close(mayFold: boolean): void {
    if (!this.#sqlite.open) return;
    try {
      this.withoutCatchingUp(() => this.#group.close(mayFold));
    } finally {
      this.#annex?.close();
      this.#sqlite.close();
      openPaths.delete(this.path);
    }
  }

  #write(sql: string, values: unknown[], statement: Sqlite.Statement): Sqlite.RunResult {
    const hadWritten = this.#hasWritten;
    this.#hasWritten = true;
    try {
      const result = statement.run(...values);
      if (result.changes > 0) this.#observer?.(sql, values);
      if (result.changes > 0) this.#group.noteRun(sql, values, result.changes);
      else this.#hasWritten = hadWritten;
      return result;
    } catch (error) {
      this.#noteFailure();
      throw error;
    }
  }

  #noteFailure(): void {
    if (this.#sqlite.inTransaction) return;
    this.#inTransaction = false;
    this.#hasFailed = true;
  }

  #rebuild(meanwhile?: () => void): void {
    this.#outsideTransaction(() => this.#group.rebuild(meanwhile));
  }

  #outsideTransaction(work: () => void): void {
    if (this.#inTransaction) throw new Sqlite.SqliteError('a transaction is open', 'SQLITE_ERROR');
    this.#hasFailed = false;
    try {
      // The annex reads rows while a group commits, and no transaction may begin in the middle of that.
      this.withoutCatchingUp(work);
    } finally {
      this.#hasFailed = this.#group.isBehind;
      this.#checkCarried();
    }
  }

  /** Runs deferred work without committing it, so that a full disk does not fail reads. */
  #carry(work: () => void): void {
    this.#carried = { work, commits: this.#group.commitCount };
    try {
      this.withoutCatchingUp(work);
    } finally {
      if (!this.#carried.undos) this.#carried = undefined;
    }
  }

  /** Carried work that SQLite has rolled back is due again. */
  #checkCarried(): void {
    const carried = this.#carried;
    const isCommitted = carried?.commits !== this.#group.commitCount;
    if (!carried?.undos || (!isCommitted && this.#group.hasUnlogged)) return;
    this.#carried = undefined;
    if (isCommitted) return;
    this.#undos.unshift(...carried.undos);
    this.#undo(true);
    this.#deferred = carried.work;
  }

  #undo(hasWritten: boolean): void {
    for (const undo of this.#undos.splice(0).reverse()) undo();
    if (hasWritten) for (const listener of this.#rollbackListeners) listener();
  }

  #prepareFile(format: DatabaseFormat): GroupCommit {
    const version = claim(this.#sqlite, format);
    this.pragma('journal_mode = WAL');
    this.pragma(`wal_autocheckpoint = ${WAL_BYTES / (this.pragma('page_size') as number)}`);
    this.pragma(`journal_size_limit = ${WAL_BYTES}`);
    this.#sqlite.exec('BEGIN EXCLUSIVE; COMMIT');
    const group = new GroupCommit(this.#sqlite, this.#annex, format.marksSyncs ?? false);
    group.recover();
    if (version < format.migrations.length) {
      // The log's statements are those of the old format.
      if (this.#sqlite.inTransaction) group.fold();
      migrate(this.#sqlite, format, version);
      group.recover();
    }
    disk.syncFolder(dirname(this.path));
    return group;
  }
}
