/** The full consistency check of a cache, as "jcfs check" runs it. */
import type { Database } from '../base/database.js';
import { messageOf } from '../base/errors.js';
import { nameFromBytes } from '../base/names.js';
import type { Blocks } from './blocks.js';
import type { BulkBlocks } from './bulk/bulk-blocks.js';
import { isDamage } from './damage.js';
import { hashOfName } from './entries.js';
import type { Extent } from './extents.js';
import type { Nodes } from './nodes.js';
import { FILE_OF_EXTENT } from './owners.js';

export interface Findings {
  /** Faults after which nothing in the cache can be trusted. */
  faults: string[];
  /** Extents whose blocks are damaged. The rest of the cache is still sound. */
  badExtents: Extent[];
}

const RULES: [fault: string, query: string][] = [
  ['a name leads nowhere', 'SELECT 1 FROM entries WHERE ino != 0 AND ino NOT IN (SELECT ino FROM nodes)'],
  ['a name is in no folder', 'SELECT 1 FROM entries WHERE folder NOT IN (SELECT ino FROM nodes)'],
  ['bytes belong to no file', `SELECT 1 FROM extents WHERE ${FILE_OF_EXTENT} NOT IN (SELECT ino FROM nodes)`],
  [
    'unsent work belongs to no file',
    'SELECT 1 FROM operations WHERE node != 0 AND node NOT IN (SELECT ino FROM nodes)',
  ],
  [
    'parts of a file overlap',
    `SELECT 1 FROM (SELECT start, end, lag(end) OVER (PARTITION BY ino ORDER BY start) AS last FROM extents)
      WHERE last > start OR start >= end`,
  ],
];

/** Reads the whole cache but for the oplog, whose checksums were checked when the store was opened. */
export function verify(database: Database, nodes: Nodes, blocks: Blocks, bulk: BulkBlocks): Findings {
  try {
    // SQLite reports only in text: one row for each fault, or the single row "ok".
    const faults = database
      .prepareColumn<string>('PRAGMA integrity_check(5)')
      .all()
      .concat(bulk.faults())
      .filter((line) => line !== 'ok');
    if (faults.length > 0) return { faults, badExtents: [] };
    for (const [fault, query] of RULES) if (database.prepare(query).get()) faults.push(fault);
    for (const ino of database.prepareColumn<number>('SELECT ino FROM nodes').iterate()) nodes.get(ino);
    for (const [hash, name] of database.prepareRows<[number, Buffer]>('SELECT hash, name FROM entries').iterate()) {
      if (hashOfName(nameFromBytes(name)) !== hash)
        return { faults: [...faults, 'a name fails its hash'], badExtents: [] };
    }
    const badExtents: Extent[] = [];
    for (const extent of database.prepare<Extent>('SELECT * FROM extents WHERE block IS NOT NULL').iterate()) {
      if (blocks.readFromDisk(extent.block as number)?.length !== extent.end - extent.start) badExtents.push(extent);
    }
    return { faults, badExtents };
  } catch (error) {
    if (!isDamage(error)) throw error;
    return { faults: [messageOf(error)], badExtents: [] };
  }
}
