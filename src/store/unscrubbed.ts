import type { Database, Statement } from '../base/database.js';

/** A file whose cached bytes, from the offset `start` on, have yet to be compared with the server's. */
export interface UnscrubbedFile {
  ino: number;
  start: number;
}

/** The table `unscrubbed`. */
export class Unscrubbed {
  readonly #database: Database;
  readonly #after: Statement<UnscrubbedFile>;
  readonly #advance: Statement;
  readonly #remove: Statement;

  constructor(database: Database) {
    this.#database = database;
    this.#after = database.prepare('SELECT ino, start FROM unscrubbed WHERE ino > ? ORDER BY ino LIMIT 1');
    this.#advance = database.prepare('UPDATE unscrubbed SET start = ? WHERE ino = ?');
    this.#remove = database.prepare('DELETE FROM unscrubbed WHERE ino = ?');
  }

  get isEmpty(): boolean {
    return this.after(0) === undefined;
  }

  get count(): number {
    return this.isEmpty ? 0 : (this.#database.prepareColumn<number>('SELECT count(*) FROM unscrubbed').get() ?? 0);
  }

  /** The file with the next higher inode number. */
  after(ino: number): UnscrubbedFile | undefined {
    return this.#after.get(ino);
  }

  /** Adds every file that has a stored extent. */
  addAll(): void {
    this.#database.prepare('REPLACE INTO unscrubbed SELECT DISTINCT ino, 0 FROM extents WHERE ino > 0').run();
  }

  advance({ ino, start }: UnscrubbedFile): void {
    this.#advance.run(start, ino);
  }

  remove(ino: number): void {
    this.#remove.run(ino);
  }
}
