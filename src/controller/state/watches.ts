import type { Database } from '../../base/database.js';
import { type Name, nameToBytes, NO_NAME } from '../../base/names.js';

/** The paths that someone watches, below which the controller follows everything. */
export class WatchTable {
  readonly #database: Database;

  constructor(database: Database) {
    this.#database = database;
  }

  /** The offset from which all changes below the name are in the journal. No name stands for the whole folder. */
  since(id: number, name = NO_NAME): number | undefined {
    const sql = `SELECT min(since) FROM watches WHERE id = ? AND name IN (?, x'')`;
    return this.#database.prepareColumn<number | null>(sql).get(id, nameToBytes(name)) ?? undefined;
  }

  /** `since` counts only for a watch that is new. */
  touch(id: number, name: Name | undefined, since: number, nowMs: number): void {
    this.#database
      .prepare('INSERT INTO watches VALUES (?, ?, ?, ?) ON CONFLICT DO UPDATE SET last_seen_ms = excluded.last_seen_ms')
      .run(id, nameToBytes(name ?? NO_NAME), since, nowMs);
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
