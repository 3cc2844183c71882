import type { Database } from '../base/database.js';

/** The folders that someone watches, below which the controller follows everything. */
export class WatchTable {
  readonly #database: Database;

  constructor(database: Database) {
    this.#database = database;
  }

  /** The offset from which all changes below the folder are in the journal. */
  since(id: number): number | undefined {
    return this.#database.prepareColumn<number>('SELECT since FROM watches WHERE id = ?').get(id);
  }

  touch(id: number, head: number, nowMs: number): void {
    this.#database
      .prepare('INSERT INTO watches VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET last_seen_ms = excluded.last_seen_ms')
      .run(id, head, nowMs);
  }

  get oldestOffset(): number | undefined {
    return this.#database.prepareColumn<number | null>('SELECT min(since) FROM watches').get() ?? undefined;
  }

  expire(seenBeforeMs: number): void {
    this.#database.prepare('DELETE FROM watches WHERE last_seen_ms < ?').run(seenBeforeMs);
  }

  /** Lets the journal before the offset go. */
  advance(offset: number): void {
    this.#database.prepare('UPDATE watches SET since = max(since, ?)').run(offset);
  }

  idsBelow(): number[] {
    const sql = `
      WITH RECURSIVE below (id) AS (SELECT id FROM watches UNION SELECT entries.id FROM entries JOIN below ON folder = below.id)
      SELECT id FROM below`;
    return this.#database.prepareColumn<number>(sql).all();
  }
}
