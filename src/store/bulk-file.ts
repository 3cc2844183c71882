import { closeSync, fdatasync, openSync } from 'node:fs';
import { dirname } from 'node:path';
import Sqlite from 'better-sqlite3';
import { KiB, MiB } from '../base/bytes.js';
import { hasNative, native } from '../base/native.js';
import { claim, createPrivately, type DatabaseFormat, disk, migrate, pragma } from '../base/sqlite/files.js';

export const BULK_SUFFIX = '-bulk';

export const BULK_FORMAT: DatabaseFormat = {
  title: 'bulk file',
  applicationId: 0x6a636662,
  pageBytes: 32 * KiB,
  migrations: ['CREATE TABLE bulk (id INTEGER PRIMARY KEY, data BLOB NOT NULL)'],
};

const JOURNAL_BYTES = 4 * MiB;
const SHRINK_STEP_BYTES = 2 * MiB;

/** The connection to a bulk file, which it creates if that is missing. See bulk-blocks.ts. */
export class BulkFile {
  readonly sqlite: Sqlite.Database;
  readonly get: Sqlite.Statement<[number], Buffer>;
  readonly put: Sqlite.Statement<[number, Buffer]>;
  readonly remove: Sqlite.Statement<[number]>;
  readonly pages: Sqlite.Statement<[], number>;
  readonly freePages: Sqlite.Statement<[], number>;
  readonly #fd: number;
  #isSyncing = false;

  constructor(path: string) {
    createPrivately(path);
    const sqlite = (this.sqlite = new Sqlite(path, { timeout: 0 }));
    try {
      const version = claim(sqlite, BULK_FORMAT);
      pragma(sqlite, 'journal_mode = PERSIST');
      pragma(sqlite, `journal_size_limit = ${JOURNAL_BYTES}`);
      pragma(sqlite, 'cache_size = 64');
      migrate(sqlite, BULK_FORMAT, version);
      if (version === 0) disk.syncFolder(dirname(path));
      this.get = sqlite.prepare<[number], Buffer>('SELECT data FROM bulk WHERE id = ?').pluck();
      this.put = sqlite.prepare('REPLACE INTO bulk VALUES (?, ?)');
      this.remove = sqlite.prepare('DELETE FROM bulk WHERE id = ?');
      this.pages = sqlite.prepare<[], number>('PRAGMA page_count').pluck();
      this.freePages = sqlite.prepare<[], number>('PRAGMA freelist_count').pluck();
      this.#fd = openSync(path, 'r');
    } catch (error) {
      sqlite.close();
      throw error;
    }
  }

  /**
   * Syncs in the background, so that the commit, which syncs on the event loop, finds little left to write. An error can
   * be ignored: SQLite has its own descriptor, so the commit gets it too.
   */
  syncAhead(): void {
    if (this.#isSyncing) return;
    this.#isSyncing = true;
    const end = (): void => {
      this.#isSyncing = false;
      if (!this.sqlite.open) closeSync(this.#fd);
    };
    // The kernel has a stream's bytes as pages of the mount too, and reusing memory costs less than taking more.
    fdatasync(this.#fd, () => (hasNative() ? void native().pool.dropPages(this.#fd).then(end) : end()));
  }

  /** Returns some free pages to the filesystem, and the journal's space too. */
  shrink(): void {
    pragma(this.sqlite, 'journal_size_limit = 0');
    try {
      this.sqlite.exec(`PRAGMA incremental_vacuum(${SHRINK_STEP_BYTES / BULK_FORMAT.pageBytes})`);
    } finally {
      pragma(this.sqlite, `journal_size_limit = ${JOURNAL_BYTES}`);
    }
  }

  close(): void {
    this.sqlite.close();
    if (!this.#isSyncing) closeSync(this.#fd);
  }
}
