/** The files of databases: opening and migrating them, and putting them on disk. */
import {
  closeSync,
  existsSync,
  fdatasync,
  fdatasyncSync,
  fsyncSync,
  openSync,
  type PathLike,
  statfsSync,
  statSync,
} from 'node:fs';
import { promisify } from 'node:util';
import type Sqlite from 'better-sqlite3';
import { FsError } from '../errors.js';
import { openSqlite } from './open.js';

const fdatasyncAsync = promisify(fdatasync);

export interface DatabaseFormat {
  /** What error messages call this kind of database. */
  title: string;
  applicationId: number;
  /** The page size of a new file. An existing file keeps its own. */
  pageBytes: number;
  /** SQL scripts, in order. A file's format version is the number of scripts that have run on it. */
  migrations: readonly string[];
  /** Damage to what the redo log had synced then fails the opening. Otherwise it passes for a power cut. */
  marksSyncs?: boolean;
}

/** Creates a missing database file with mode 0600. SQLite gives its WAL or journal the same mode. */
export function createPrivately(path: string): void {
  if (!existsSync(path)) closeSync(openSync(path, 'a', 0o600));
}

function withFile(path: PathLike, use: (fd: number) => void): void {
  const fd = openSync(path, 'r');
  try {
    use(fd);
  } finally {
    closeSync(fd);
  }
}

/** Neither kind of sync is for a file that SQLite has locked, since closing any descriptor of it drops the lock. */
export const disk = {
  syncFolder: (path: PathLike): void => withFile(path, fsyncSync),
  syncNow: (path: PathLike): void => withFile(path, fdatasyncSync),

  async sync(path: string): Promise<void> {
    const fd = openSync(path, 'r');
    try {
      await fdatasyncAsync(fd);
    } finally {
      closeSync(fd);
    }
  },

  availableBytes(path: string): number {
    const { bavail, bsize } = statfsSync(path);
    return bavail * bsize;
  },
};

export const fileBytes = (path: string): number => statSync(path, { throwIfNoEntry: false })?.size ?? 0;

/** @internal The package's types do without those of better-sqlite3. */
export const pragma = (sqlite: Sqlite.Database, command: string): unknown => sqlite.pragma(command, { simple: true });

/** @internal Claims the file for this connection, and sets up a new one. Returns its format version. */
export function claim(sqlite: Sqlite.Database, format: DatabaseFormat): number {
  pragma(sqlite, 'locking_mode = EXCLUSIVE');
  const version = pragma(sqlite, 'user_version') as number;
  if (pragma(sqlite, 'schema_version') !== 0 && pragma(sqlite, 'application_id') !== format.applicationId)
    throw new FsError('EINVAL', `${sqlite.name} is not a jcfs ${format.title}: choose another folder`);
  if (version > format.migrations.length)
    throw new FsError('EINVAL', `${sqlite.name} was written by a newer jcfs (format ${version}): upgrade to use it`);
  if (version === 0) {
    pragma(sqlite, `page_size = ${format.pageBytes}`);
    pragma(sqlite, 'auto_vacuum = INCREMENTAL');
  }
  pragma(sqlite, 'synchronous = NORMAL');
  pragma(sqlite, 'temp_store = MEMORY');
  return version;
}

/** @internal Runs the scripts that the file lacks. A file that is up to date is not written to, so it opens on a full disk. */
export function migrate(sqlite: Sqlite.Database, format: DatabaseFormat, version: number): void {
  if (version === format.migrations.length) return;
  sqlite.exec('BEGIN');
  for (const script of format.migrations.slice(version)) sqlite.exec(script);
  pragma(sqlite, `application_id = ${format.applicationId}`);
  pragma(sqlite, `user_version = ${format.migrations.length}`);
  sqlite.exec('COMMIT');
}

/** @internal A database of the format without rows. An empty path gives a temporary file. */
export function blankDatabase({ migrations }: DatabaseFormat, path = ':memory:'): Sqlite.Database {
  const blank = openSqlite(path);
  blank.pragma('auto_vacuum = INCREMENTAL');
  for (const script of migrations) blank.exec(script);
  return blank;
}

/** The page at which each table and index begins in a file of this format, unless VACUUM has rearranged it. */
export function rootPagesOf(format: DatabaseFormat): Map<string, number> {
  const blank = blankDatabase(format);
  try {
    return new Map(blank.prepare<[], [string, number]>('SELECT name, rootpage FROM sqlite_schema').raw().all());
  } finally {
    blank.close();
  }
}
