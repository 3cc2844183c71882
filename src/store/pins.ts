import type { Database } from '../base/database.js';
import { type Name, nameFromBytes, nameToBytes } from '../base/names.js';

export interface Pin {
  /** From the root of the export, without a leading slash. */
  path: Name;
  ino: number;
}

/** The table `pins`: the paths that the user wants kept in the cache. */
export class Pins {
  readonly #database: Database;

  constructor(database: Database) {
    this.#database = database;
  }

  all(): Pin[] {
    const rows = this.#database.prepareRows<[Buffer, number]>('SELECT path, ino FROM pins ORDER BY path').all();
    return rows.map(([path, ino]) => ({ path: nameFromBytes(path), ino }));
  }

  has(path: Name): boolean {
    return this.#database.prepareColumn('SELECT 1 FROM pins WHERE path = ?').get(nameToBytes(path)) !== undefined;
  }

  set({ path, ino }: Pin): void {
    this.#database.prepare('REPLACE INTO pins VALUES (?, ?)').run(nameToBytes(path), ino);
  }

  /** Returns false if the path was not pinned. */
  remove(path: Name): boolean {
    return this.#database.prepare('DELETE FROM pins WHERE path = ?').run(nameToBytes(path)).changes > 0;
  }
}
