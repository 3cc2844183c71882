import type { Database } from '../../base/database.js';
import { type Name, nameToBytes, NO_NAME } from '../../base/names.js';

/** The paths that clients watch. The controller tracks everything below them, whether or not a cache holds it. */
export class WatchTable {
  readonly #database: Database;

  constructor(database: Database) {
    this.#database = database;
  }

  /**
   * The offset after which the journal has every change below the name, or below the whole folder if no name is given.
   * Undefined if no watch covers the path.
   */
  since(id: number, name = NO_NAME): number | undefined {
    const sql = `SELECT min(since) FROM watches WHERE id = ? AND name IN (?, x'')`;
    return this.#database.prepareColumn<number | null>(sql).get(id, nameToBytes(name)) ?? undefined;
  }

  /** Adds a watch, or notes that it is still in use. An existing watch keeps its `since`. */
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

  /** Moves every watch up to the offset, so that the journal before it can be discarded. */
  advance(offset: number): void {
    this.#database.prepare('UPDATE watches SET since = max(since, ?)').run(offset);
  }

  /** The watched folders, and every object of the catalog below them. */
  idsBelow(): number[] {
    const sql = `
      WITH RECURSIVE below (id) AS (SELECT id FROM watches UNION SELECT entries.id FROM entries JOIN below ON folder = below.id)
      SELECT id FROM below`;
    return this.#database.prepareColumn<number>(sql).all();
  }
}
