import type { Database, Statement } from '../base/database.js';

/** The table `unscrubbed`: the files whose cached bytes have yet to be compared with the server's. */
export class Unscrubbed {
  readonly #database: Database;
  readonly #after: Statement<number>;
  readonly #remove: Statement;

  constructor(database: Database) {
    this.#database = database;
    this.#after = database.prepareColumn('SELECT ino FROM unscrubbed WHERE ino > ? ORDER BY ino LIMIT 1');
    this.#remove = database.prepare('DELETE FROM unscrubbed WHERE ino = ?');
  }

  get isEmpty(): boolean {
    return this.after(0) === undefined;
  }

  /** The file with the next higher inode number. */
  after(ino: number): number | undefined {
    return this.#after.get(ino);
  }

  /** Adds every file that has a stored extent. */
  addAll(): void {
    this.#database.prepare('INSERT OR IGNORE INTO unscrubbed SELECT DISTINCT ino FROM extents WHERE ino > 0').run();
  }

  remove(ino: number): void {
    this.#remove.run(ino);
  }
}
