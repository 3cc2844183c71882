import type { Database, Statement } from '../../base/database.js';

/** Keeps the commit that deletes them short. */
const MAX_DELETIONS = 2048;

/** The table `freed_blocks`: blocks that no extent has, and that the bulk file may hold. */
export class FreedBlocks {
  readonly #add: Statement;
  readonly #remove: Statement;
  readonly #some: Statement<number>;
  readonly #total: Statement<number>;
  #bytes: number | undefined;

  constructor(database: Database) {
    this.#add = database.prepare('INSERT OR IGNORE INTO freed_blocks VALUES (?, ?)');
    this.#remove = database.prepare('DELETE FROM freed_blocks WHERE id = ?');
    this.#some = database.prepareColumn(`SELECT id FROM freed_blocks LIMIT ${MAX_DELETIONS}`);
    this.#total = database.prepareColumn('SELECT total(bytes) FROM freed_blocks');
    database.onRollback(() => (this.#bytes = undefined));
  }

  get bytes(): number {
    return (this.#bytes ??= this.#total.get() as number);
  }

  add(id: number, bytes: number): void {
    this.#add.run(id, bytes);
    if (this.#bytes !== undefined) this.#bytes += bytes;
  }

  remove(id: number, bytes: number): void {
    this.#remove.run(id);
    if (this.#bytes !== undefined) this.#bytes -= bytes;
  }

  some(): number[] {
    return this.#some.all();
  }

  /** `run` is that of `Annex.commit`. */
  forget(ids: number[], run: (sql: string, ...values: unknown[]) => void): void {
    if (ids.length === 0) return;
    this.#bytes = undefined;
    run('DELETE FROM freed_blocks WHERE id IN (SELECT value FROM json_each(?))', JSON.stringify(ids));
  }
}
