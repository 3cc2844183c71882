/**
 * Commits a database's transactions in groups. A commit of SQLite writes some ten pages for the smallest change. So one
 * transaction of SQLite stays open, and each of ours costs one write to the redo log, which outlives a kill just as well.
 *
 * - SQLite's commit of a group stores a new token. The log's records carry it, and so apply to that state alone.
 * - That commit is put on disk before the log is overwritten, so what a sync of the log has made durable stays so.
 * - To undo a transaction, SQLite rolls the whole group back, and the log is replayed.
 * - While the disk is short of room, SQLite commits each transaction, so that the caller who fills it gets the error.
 */
import { randomInt } from 'node:crypto';
import { dirname } from 'node:path';
import Sqlite from 'better-sqlite3';
import { MiB } from '../bytes.js';
import { codeOf, messageOf } from '../errors.js';
import type { Annex } from './annex.js';
import { disk, pragma } from './files.js';
import { readRedoLog, type RedoEntry, RedoLog } from './redo-log.js';

/** A group is committed at any of these. They bound its dirty pages, and the time that a replay takes. */
const GROUP = { rows: 16_384, statementBytes: 2 * MiB };
const MIN_AVAILABLE_BYTES = 64 * MiB;
/** With less room than this, a commit gets that of the annex's reserve. */
const COMMIT_BYTES = { group: 8 * MiB, single: MiB };
/** While SQLite commits each transaction, the disk's room is checked once in this many. */
const COMMITS_PER_CHECK = 64;
/** SQLite writes the pages of an open transaction to the WAL only beyond this many. */
const SPILL_PAGES = 8192;

export const isDiskFailure = (error: unknown): boolean => /^SQLITE_(FULL|IOERR|CANTOPEN)/.test(codeOf(error) ?? '');

const damagedLog = (): Error => new Sqlite.SqliteError('the redo log fails its checksum', 'SQLITE_CORRUPT');

export class GroupCommit {
  readonly #sqlite: Sqlite.Database;
  readonly #annex: Annex | undefined;
  readonly #log: RedoLog;
  readonly #marksSyncs: boolean;
  readonly #begin: Sqlite.Statement;
  readonly #commit: Sqlite.Statement;
  /** Undefined in a format that has no redo log. */
  #token: number | undefined;
  /** The length of the log's records that SQLite has yet to commit. */
  #loggedBytes = 0;
  #group = { rows: 0, statementBytes: 0 };
  #isLogging = false;
  /** The open transaction has changes that the log lacks, so only SQLite can commit it. */
  #hasUnlogged = false;
  #commitsUntilCheck = 0;
  /** How many commits SQLite has made, and how many of them are known to be on disk. Those of a killed process count as one. */
  #commits = { made: 1, synced: 0 };
  #syncFailure: Error | undefined;

  constructor(sqlite: Sqlite.Database, annex: Annex | undefined, marksSyncs: boolean) {
    this.#marksSyncs = marksSyncs;
    this.#sqlite = sqlite;
    this.#annex = annex;
    this.#log = new RedoLog(sqlite.name);
    this.#begin = sqlite.prepare('BEGIN');
    this.#commit = sqlite.prepare('COMMIT');
    pragma(sqlite, `cache_spill = ${SPILL_PAGES}`);
  }

  get isLogging(): boolean {
    return this.#isLogging;
  }

  get hasUnlogged(): boolean {
    return this.#hasUnlogged;
  }

  get commitCount(): number {
    return this.#commits.made;
  }

  /** Whether SQLite lacks transactions that the log holds: after a failure, until `rebuild` succeeds. */
  get isBehind(): boolean {
    return this.#loggedBytes > 0 && !this.#sqlite.inTransaction;
  }

  /** Replays what an earlier process has left in the log. */
  recover(): void {
    const hasToken = this.#sqlite.prepare(`SELECT 1 FROM sqlite_schema WHERE name = 'redo'`).get();
    this.#token = hasToken ? this.#sqlite.prepare<[], number>('SELECT token FROM redo').pluck().get() : undefined;
    const { entries, bytes, hasLostSynced } = readRedoLog(this.#sqlite.name, this.#token ?? 0);
    if (hasLostSynced) throw damagedLog();
    this.#loggedBytes = bytes;
    if (bytes > 0) this.#replay(entries);
  }

  begin(): void {
    if (!this.#sqlite.inTransaction) this.#begin.run();
  }

  noteRun(sql: string, values: unknown[], rows: number): void {
    this.#group.rows += rows;
    if (!this.#isLogging || this.#log.gatheredBytes > GROUP.statementBytes) this.#hasUnlogged = true;
    if (!this.#hasUnlogged) this.#log.noteRun(sql, values);
  }

  noteBlob(id: number, data: Buffer, crc: number): void {
    if (this.#isLogging) this.#log.noteBlob(id, data, crc);
  }

  noteUnlogged(): void {
    this.#hasUnlogged = true;
  }

  /** The blobs of the transactions in the log. */
  loggedBlobs(): { id: number; data: Buffer }[] {
    return this.#loggedEntries().filter((entry) => 'id' in entry);
  }

  /** Ends a transaction. If this throws, the caller must `rebuild`. */
  commit(hasChanges: boolean): void {
    if (!hasChanges)
      return void (this.#loggedBytes === 0 && !this.#isLogging && !this.#hasUnlogged && this.#commit.run());
    if (this.#hasUnlogged || !this.#tryToAppend()) return this.#commitGroup(false);
    const { rows, statementBytes } = this.#group;
    const blobBytes = this.#loggedBytes - statementBytes;
    if (
      rows >= GROUP.rows ||
      statementBytes >= GROUP.statementBytes ||
      blobBytes >= (this.#annex?.groupBytes ?? Infinity)
    )
      this.tryToFold();
  }

  /** Has SQLite commit the log's transactions, and puts that on disk. Call it between transactions. */
  fold(): void {
    try {
      if (this.isBehind) this.rebuild();
      this.begin();
      this.#commitGroup(true);
    } catch (error) {
      this.#isLogging = false;
      this.rebuild();
      throw error;
    }
  }

  /** After a failure the log still has the transactions. Later ones then go to SQLite, and their callers get the error. */
  tryToFold(): void {
    try {
      if (this.#loggedBytes > 0) this.fold();
    } catch {
      this.#isLogging = false;
    }
  }

  /** Takes SQLite back to the last transaction that was committed. `meanwhile` runs while it has no transaction open. */
  rebuild(meanwhile?: () => void): void {
    this.#log.discard();
    this.#hasUnlogged = false;
    if (this.#sqlite.inTransaction) this.#sqlite.exec('ROLLBACK');
    try {
      meanwhile?.();
    } finally {
      if (this.#loggedBytes > 0) this.#replay(this.#loggedEntries());
    }
  }

  /** Frees the log's space. Call it after `fold`. */
  emptyLog(): void {
    if (this.#loggedBytes === 0 && this.#commits.synced === this.#commits.made) this.#log.empty();
  }

  /** Puts every commit on disk. The WAL stands for the database, since SQLite syncs both around each checkpoint. */
  async makeDurable(): Promise<void> {
    if (this.#syncFailure) throw this.#syncFailure;
    const { made, synced } = this.#commits;
    const logBytes = this.#log.bytes;
    await Promise.all([
      made > synced && disk.sync(`${this.#sqlite.name}-wal`),
      this.#loggedBytes > 0 && disk.sync(this.#log.path),
    ]);
    this.#commits.synced = Math.max(this.#commits.synced, made);
    const isAllSynced = this.#commits.made === made && this.#log.bytes === logBytes && logBytes > 0;
    const isMarked = logBytes > this.#loggedBytes;
    if (this.#marksSyncs && this.#isLogging && isAllSynced && !isMarked) this.#log.markSynced();
  }

  /** Without `mayFold`, the log is left for the next process, as a kill leaves it. */
  close(mayFold: boolean): void {
    if (mayFold) this.tryToFold();
    this.#isLogging = false;
    const isFolded = mayFold && this.#loggedBytes === 0;
    this.#log.close(isFolded && (this.#commits.synced === this.#commits.made || this.#tryToSyncWal()));
  }

  #tryToAppend(): boolean {
    try {
      this.#group.statementBytes += this.#log.gatheredBytes;
      this.#log.append();
      this.#loggedBytes = this.#log.bytes;
      return true;
    } catch {
      // SQLite gets the transaction instead, and reports the error if it meets it too.
      return (this.#isLogging = false);
    }
  }

  #commitGroup(mustSync: boolean): void {
    const mayLog = this.#mayLog();
    const changesToken = mayLog || this.#isLogging || this.#loggedBytes > 0;
    const token = changesToken ? randomInt(1, 2 ** 48) : this.#token;
    const run = (sql: string, ...values: unknown[]): void => void this.#sqlite.prepare(sql).run(...values);
    this.#annex?.commit(run);
    if (changesToken) run('UPDATE redo SET token = ?', token);
    this.#commit.run();
    [this.#token, this.#loggedBytes, this.#hasUnlogged] = [token, 0, false];
    this.#group = { rows: 0, statementBytes: 0 };
    this.#commits.made++;
    this.#isLogging = false;
    this.#log.restart(token ?? 0);
    this.#isLogging = (changesToken || mustSync) && this.#tryToSyncWal() && mayLog;
    if (changesToken && !mayLog) this.emptyLog();
  }

  /** The transaction has been committed, so an error of the disk is kept for `makeDurable`. A later sync would not report it. */
  #tryToSyncWal(): boolean {
    try {
      disk.syncNow(`${this.#sqlite.name}-wal`);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).syscall !== 'open') this.#syncFailure ??= error as Error;
      return false;
    }
    this.#commits.synced = this.#commits.made;
    this.#annex?.noteDurable();
    return true;
  }

  #mayLog(): boolean {
    if (this.#token === undefined || this.#syncFailure) return false;
    if (!this.#isLogging && this.#loggedBytes === 0 && this.#commitsUntilCheck-- > 0) return false;
    this.#commitsUntilCheck = COMMITS_PER_CHECK;
    try {
      const availableBytes = disk.availableBytes(this.#sqlite.name);
      if (availableBytes < (this.#loggedBytes > 0 ? COMMIT_BYTES.group : COMMIT_BYTES.single))
        this.#annex?.releaseReserve();
      if (availableBytes < MIN_AVAILABLE_BYTES) return false;
      if (this.#isLogging) return true;
      this.#log.open();
      disk.syncFolder(dirname(this.#log.path));
      return true;
    } catch {
      // Without a log, commits are only slower.
      return false;
    }
  }

  #loggedEntries(): RedoEntry[] {
    if (this.#loggedBytes === 0) return [];
    const { entries, bytes } = readRedoLog(this.#sqlite.name, this.#token ?? 0, this.#loggedBytes);
    if (bytes < this.#loggedBytes) throw damagedLog();
    return entries;
  }

  #replay(entries: RedoEntry[]): void {
    const statements = new Map<string, Sqlite.Statement>();
    this.#begin.run();
    try {
      for (const entry of entries) {
        if ('id' in entry) this.#annex?.restore(entry.id, entry.data);
        else {
          if (!statements.has(entry.sql)) statements.set(entry.sql, this.#sqlite.prepare(entry.sql));
          statements.get(entry.sql)?.run(...entry.values);
        }
      }
    } catch (error) {
      if (this.#sqlite.inTransaction) this.#sqlite.exec('ROLLBACK');
      if (isDiskFailure(error)) throw error;
      throw new Sqlite.SqliteError(`the redo log does not fit the database: ${messageOf(error)}`, 'SQLITE_CORRUPT');
    }
  }
}
