import type { Database, Statement } from '../base/database.js';

/** The table `doubted`: suspect files, whose cached bytes a power cut on the server may have taken back. */
export class Suspects {
  readonly #database: Database;
  readonly #all: Statement<number>;
  readonly #add: Statement;
  readonly #remove: Statement;

  constructor(database: Database) {
    this.#database = database;
    this.#all = database.prepareColumn('SELECT ino FROM doubted');
    this.#add = database.prepare('INSERT OR IGNORE INTO doubted VALUES (?)');
    this.#remove = database.prepare('DELETE FROM doubted WHERE ino = ?');
  }

  /** The files that could become suspect: all that have a stored extent. */
  candidates(): number[] {
    return this.#database.prepareColumn<number>('SELECT DISTINCT ino FROM extents WHERE ino > 0').all();
  }

  all(): number[] {
    return this.#all.all();
  }

  add(ino: number): void {
    this.#add.run(ino);
  }

  remove(ino: number): void {
    this.#remove.run(ino);
  }
}
