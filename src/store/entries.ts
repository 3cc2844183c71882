import type { Database, Statement } from '../base/database.js';
import { type Name, nameFromBytes, nameToBytes } from '../base/names.js';
import type { Entry } from '../journal/operations.js';

/** The inode number of a negative entry: a name that is known not to exist. */
export const MISSING = 0;

export interface CachedEntry {
  name: Name;
  ino: number;
  /** The hash of the name, which is also the readdir offset at which a listing resumes after this entry. */
  hash: number;
}

/** Readdir offsets below this are reserved for "." and "..". */
const LOWEST_HASH = 3;
const MAX_SEARCHED_ENTRIES = 2048;

/** 52 bits from two multiplicative hashes. The function is part of the stored format, so it must not change. */
export function hashOfName(name: Name): number {
  let [low, high] = [0x811c9dc5, 0x9e3779b9];
  for (let index = 0; index < name.length; index++) {
    const byte = name.charCodeAt(index);
    low = Math.imul(low ^ byte, 0x01000193);
    high = Math.imul(high ^ byte, 0x85ebca6b);
    high ^= high >>> 15;
  }
  return (Math.imul(high, 0xc2b2ae35) >>> 12) * 2 ** 32 + (low >>> 0) + LOWEST_HASH;
}

/** The table `entries`: the cached names of each folder, negative entries included. */
export class Entries {
  readonly #get: Statement<number>;
  readonly #set: Statement;
  readonly #forget: Statement;
  readonly #after: Statement<[name: Buffer, ino: number, hash: number]>;
  readonly #entriesOf: Statement<[folder: number, name: Buffer]>;
  readonly #largeFiles: Statement<[name: Buffer, ino: number]>;
  readonly #forgetMissing: Statement;
  readonly #forgetAll: Statement;

  constructor(database: Database) {
    this.#get = database.prepareColumn('SELECT ino FROM entries WHERE folder = ? AND hash = ? AND name = ?');
    this.#set = database.prepare('REPLACE INTO entries VALUES (?, ?, ?, ?)');
    this.#forget = database.prepare('DELETE FROM entries WHERE folder = ? AND hash = ? AND name = ?');
    this.#after = database.prepareRows(
      'SELECT name, ino, hash FROM entries WHERE folder = ? AND hash > ? AND ino != 0 ORDER BY hash LIMIT +?',
    );
    this.#entriesOf = database.prepareRows('SELECT folder, name FROM entries WHERE ino = ?');
    this.#largeFiles = database.prepareRows(`
      SELECT name, ino FROM (
        SELECT name, ino, (SELECT used_ms FROM extents WHERE extents.ino = some.ino AND start >= ? LIMIT 1) AS used_ms
        FROM (SELECT name, ino FROM entries WHERE folder = ? AND ino != 0 LIMIT ${MAX_SEARCHED_ENTRIES}) AS some
      ) WHERE used_ms IS NOT NULL ORDER BY used_ms DESC, name`);
    this.#forgetMissing = database.prepare('DELETE FROM entries WHERE ino = 0 AND folder = ?');
    this.#forgetAll = database.prepare('DELETE FROM entries WHERE folder = ?');
  }

  /** Undefined if there is no row. If the folder is `listed`, that means the same as `MISSING`. */
  get({ folder, name }: Entry): number | undefined {
    return this.#get.get(folder, hashOfName(name), nameToBytes(name));
  }

  set({ folder, name }: Entry, ino: number): void {
    this.#set.run(folder, hashOfName(name), nameToBytes(name), ino);
  }

  forget({ folder, name }: Entry): void {
    this.#forget.run(folder, hashOfName(name), nameToBytes(name));
  }

  /** The folder's entries in readdir order, without the negative entries. A limit of -1 means no limit. */
  list(folder: number, afterHash = 0, limit = -1): CachedEntry[] {
    return this.#after
      .all(folder, afterHash, limit)
      .map(([name, ino, hash]) => ({ name: nameFromBytes(name), ino, hash }));
  }

  /** Files with cached bytes from `offset` on, most recently used first. Of a huge folder, only a part is searched. */
  largeFilesIn(folder: number, offset: number): { name: Name; ino: number }[] {
    return this.#largeFiles.all(offset, folder).map(([name, ino]) => ({ name: nameFromBytes(name), ino }));
  }

  hasAny(folder: number): boolean {
    return this.#after.get(folder, 0, 1) !== undefined;
  }

  /** The cached names of a node. A hard-linked file can have several. */
  entriesOf(ino: number): Entry[] {
    return this.#entriesOf.all(ino).map(([folder, name]) => ({ folder, name: nameFromBytes(name) }));
  }

  forgetMissing(folder: number): void {
    this.#forgetMissing.run(folder);
  }

  forgetAll(folder: number): void {
    this.#forgetAll.run(folder);
  }
}
