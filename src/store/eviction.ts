import type { Database, Statement } from '../base/database.js';
import type { Extent } from './extents.js';
import type { Header } from './header.js';
import { ROOT_INO } from './nodes.js';
import { FILE_OF_EXTENT, snapshotOf } from './owners.js';
import type { UnflushedOperations } from './unflushed.js';

export type Candidate = Extent & { usedMs: number };

/** A conflict names nodes by inode number, and a node that was created here would come back under another. */
const NODES_OF_CONFLICTS = `
  SELECT folder FROM conflicts UNION SELECT ino FROM conflicts
  UNION SELECT atom FROM conflicts, json_tree(facts) WHERE key = 'folder' OR path = '$.made'`;

/**
 * Finds what may be evicted, least recently used first, and keeps the ids of dropped nodes until they are reported to
 * the controller. vfs/cache/evictor.ts decides when and how much to evict.
 */
export class Eviction {
  readonly #database: Database;
  readonly #header: Header;
  readonly #unflushed: UnflushedOperations;
  readonly #extents: Statement<Candidate>;
  readonly #noteDropped: Statement;
  readonly #clearDropped: Statement;
  readonly #dropped: Statement<number>;

  constructor(database: Database, header: Header, unflushed: UnflushedOperations) {
    this.#database = database;
    this.#header = header;
    this.#unflushed = unflushed;
    // The server has no copy of a lost file, nor of bytes written to an unlinked file, so those are never candidates.
    // What is kept beside a file's own bytes always is one, but for a snapshot.
    this.#extents = database.prepare(`
      SELECT extents.ino, start, end, block, operation, extents.used_ms AS usedMs
      FROM extents INDEXED BY extents_by_use CROSS JOIN nodes ON nodes.ino = ${FILE_OF_EXTENT}
      WHERE block IS NOT NULL AND (extents.used_ms, extents.ino, start) > (?, ?, ?) AND extents.used_ms < ?
        AND +extents.ino > ${snapshotOf(0)}
        AND (extents.ino < 0 OR nodes.id IS NOT NULL AND NOT pinned AND fate != 'lost')
        AND (operation IS NULL OR fate = 'alive' AND operation < ? AND operation NOT IN (SELECT id FROM operations))
      ORDER BY extents.used_ms, extents.ino, start LIMIT 256`);
    this.#noteDropped = database.prepare('INSERT OR IGNORE INTO dropped VALUES (?)');
    this.#clearDropped = database.prepare('DELETE FROM dropped WHERE id = ?');
    this.#dropped = database.prepareColumn('SELECT id FROM dropped LIMIT +?');
  }

  /** Stored extents that are not unsent, unflushed or pinned. The caller may remove extents while it iterates. */
  *extents(usedBeforeMs: number): Generator<Candidate> {
    for (let last: Candidate | undefined; ;) {
      const page: Candidate[] = this.#extents.all(
        last?.usedMs ?? -1,
        last?.ino ?? -Infinity,
        last?.start ?? 0,
        usedBeforeMs,
        this.#unflushed.lowestId,
      );
      last = page.at(-1);
      if (!last) return;
      yield* page;
    }
  }

  /** Nodes that have no cached bytes or children, and that no pin or conflict needs. */
  emptyNodes(): number[] {
    const sql = `
      SELECT ino FROM nodes WHERE ino != ${ROOT_INO} AND id IS NOT NULL AND NOT pinned AND fate = 'alive'
        AND NOT EXISTS (SELECT 1 FROM entries WHERE folder = nodes.ino AND entries.ino != 0)
        AND NOT EXISTS (SELECT 1 FROM extents WHERE extents.ino = nodes.ino AND block IS NOT NULL)
        AND ino NOT IN (${NODES_OF_CONFLICTS} UNION SELECT ino FROM pins)
      ORDER BY used_ms`;
    return this.#database.prepareColumn<number>(sql).all();
  }

  foldersWithMissingNames(): number[] {
    return this.#database.prepareColumn<number>('SELECT DISTINCT folder FROM entries WHERE ino = 0').all();
  }

  /** Queues the id for the report that ends the cache's interest in it. Without a journal there is no such report. */
  noteDropped(id: number): void {
    if (!this.#header.isJournalless) this.#noteDropped.run(id);
  }

  dropped(limit: number): number[] {
    return this.#dropped.all(limit);
  }

  clearDropped(ids: number[]): void {
    for (const id of ids) this.#clearDropped.run(id);
  }
}
