import type { Database, Statement } from '../base/database.js';
import { type Name, nameFromBytes, nameToBytes } from '../base/names.js';
import type { Entry } from '../journal/operations.js';

export const MISSING = 0;

export interface CachedEntry {
  name: Name;
  ino: number;
  /** Where a listing goes on after this entry. */
  hash: number;
}

/** Offsets below this are left for "." and "..". */
const LOWEST_HASH = 3;

/** 52 bits from two multiplicative hashes. It is part of the stored format. */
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

export class Entries {
  readonly #get: Statement<number>;
  readonly #set: Statement;
  readonly #forget: Statement;
  readonly #after: Statement<[name: Buffer, ino: number, hash: number]>;
  readonly #entriesOf: Statement<[folder: number, name: Buffer]>;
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
    this.#forgetMissing = database.prepare('DELETE FROM entries WHERE ino = 0 AND folder = ?');
    this.#forgetAll = database.prepare('DELETE FROM entries WHERE folder = ?');
  }

  /** Undefined if there is no row, which in a complete listing means `MISSING`. */
  get({ folder, name }: Entry): number | undefined {
    return this.#get.get(folder, hashOfName(name), nameToBytes(name));
  }

  set({ folder, name }: Entry, ino: number): void {
    this.#set.run(folder, hashOfName(name), nameToBytes(name), ino);
  }

  forget({ folder, name }: Entry): void {
    this.#forget.run(folder, hashOfName(name), nameToBytes(name));
  }

  list(folder: number, afterHash = 0, limit = -1): CachedEntry[] {
    return this.#after
      .all(folder, afterHash, limit)
      .map(([name, ino, hash]) => ({ name: nameFromBytes(name), ino, hash }));
  }

  hasAny(folder: number): boolean {
    return this.#after.get(folder, 0, 1) !== undefined;
  }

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
