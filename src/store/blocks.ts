import { crc32 } from 'node:zlib';
import { LRUCache } from 'lru-cache';
import { MiB } from '../base/bytes.js';
import type { Database, Statement } from '../base/database.js';

/** Outside Node's pool, where a few bytes would keep a whole slab alive. */
function copyOf(data: Buffer): Buffer {
  const copy = Buffer.allocUnsafeSlow(data.length);
  data.copy(copy);
  return copy;
}

/** Checksummed runs of bytes. They are never changed, only added and removed. */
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

  /** Undefined if it is damaged. The caller must not change the bytes. */
  get(id: number): Buffer | undefined {
    const data = this.#recent.get(id) ?? this.readFromDisk(id);
    this.#recent.set(id, data);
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

  /** For bytes that will soon be read again, as written ones are when they are shipped. */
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
