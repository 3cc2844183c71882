/** Opens SQLite. Its binding is built for one major version of Node, so a release carries several. */
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { FsError, messageOf } from '../errors.js';
import { PREBUILT_FOLDER, REBUILD_ADVICE } from '../native.js';

const require = createRequire(import.meta.url);

export const PREBUILT_SQLITE = `better_sqlite3-${process.versions.modules}.node`;

export const sqliteBindingPath = (): string =>
  existsSync(PREBUILT_FOLDER)
    ? join(PREBUILT_FOLDER, PREBUILT_SQLITE)
    : join(dirname(require.resolve('better-sqlite3/package.json')), 'build/Release/better_sqlite3.node');

function loadFailure(path: string, cause: unknown): FsError {
  const isForOtherNode = /NODE_MODULE_VERSION|did not self-register|undefined symbol/.test(messageOf(cause));
  let message = `SQLite cannot be loaded: ${messageOf(cause).split('\n')[0]}`;
  if (!existsSync(PREBUILT_FOLDER) && (isForOtherNode || !existsSync(path)))
    message = `jcfs's SQLite is not built for Node ${process.version}: ${REBUILD_ADVICE}`;
  else if (!existsSync(path))
    message = `this jcfs has no SQLite for Node ${process.version}: run it with Node 20, 22, 24 or 26, or use the release archive`;
  return new FsError('ENOSYS', message, { cause });
}

let loadedPath: string | undefined;

function loadBinding(): string {
  const path = sqliteBindingPath();
  try {
    require(path);
  } catch (cause) {
    throw loadFailure(path, cause);
  }
  return path;
}

export function openSqlite(path: string, options: Sqlite.Options = {}): Sqlite.Database {
  return new Sqlite(path, { ...options, nativeBinding: (loadedPath ??= loadBinding()) });
}
