import { crc32 } from 'node:zlib';
import { LRUCache } from 'lru-cache';
import { MiB } from '../base/bytes.js';
import type { Database, Statement } from '../base/database.js';

/** Allocates outside Node's buffer pool, where a few cached bytes would keep a whole slab alive. */
function copyOf(data: Buffer): Buffer {
  const copy = Buffer.allocUnsafeSlow(data.length);
  data.copy(copy);
  return copy;
}

/** The table `blocks`: the checksummed bytes behind extents. A block is added or removed, and never changed. */
export class Blocks {
  readonly #recent = new LRUCache<number, Buffer>({ maxSize: 8 * MiB, sizeCalculation: (data) => data.length + 256 });
  readonly #get: Statement<[crc: number, data: Buffer]>;
  readonly #add: Statement;
  readonly #remove: Statement;
  readonly #database: Database;
  #unsyncedBytes = 0;

  constructor(database: Database) {
    this.#database = database;
    database.onRollback(() => this.#recent.clear());
    this.#get = database.prepareRows('SELECT crc, data FROM blocks WHERE id = ?');
    this.#add = database.prepare('INSERT INTO blocks VALUES (NULL, ?, ?)');
    this.#remove = database.prepare('DELETE FROM blocks WHERE id = ?');
  }

  /** Undefined if the block is missing or fails its checksum. The caller must not change the bytes. */
  get(id: number): Buffer | undefined {
    let data = this.#recent.get(id);
    if (!data) this.#recent.set(id, (data = this.readFromDisk(id)));
    return data;
  }

  readFromDisk(id: number): Buffer | undefined {
    const [crc, data] = this.#get.get(id) ?? [];
    return Buffer.isBuffer(data) && crc32(data) === crc ? data : undefined;
  }

  add(data: Buffer): number {
    this.#unsyncedBytes += data.length;
    if (this.#unsyncedBytes >= MiB) this.#database.syncAhead();
    this.#unsyncedBytes %= MiB;
    return Number(this.#add.run(crc32(data), data).lastInsertRowid);
  }

  /** Like `add`, but also keeps a copy in memory. Writeback will soon read written bytes again, to ship them. */
  addAndKeep(data: Buffer): number {
    const id = this.add(data);
    this.#recent.set(id, copyOf(data));
    return id;
  }

  remove(id: number): void {
    this.#remove.run(id);
    this.#recent.delete(id);
  }
}
