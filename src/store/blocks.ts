import { LRUCache } from 'lru-cache';
import { KiB, MiB, NO_BYTES } from '../base/bytes.js';
import { crc32 } from '../base/checksum.js';
import type { Database, Statement } from '../base/database.js';
import type { BulkBlocks } from './bulk/bulk-blocks.js';

/** Allocates outside Node's buffer pool, where a few cached bytes would keep a whole slab alive. */
function copyOf(data: Buffer): Buffer {
  const copy = Buffer.allocUnsafeSlow(data.length);
  data.copy(copy);
  return copy;
}

/** No block is longer, or spans a multiple of this in its file. */
export const BLOCK_BYTES = 128 * KiB;
/** A block of this size or more goes to the bulk file, if that admits it. */
export const MIN_BULK_BYTES = 32 * KiB;

/** A block that is on its way to the bulk file, and has no row yet. */
export interface EarlyBlock {
  id: number;
  crc: number;
}

/**
 * The table `blocks`: the checksummed bytes behind extents. A block is added or removed, and never changed. A row with empty
 * data stands for a block of the bulk file.
 */
export class Blocks {
  readonly #recent = new LRUCache<number, Buffer>({ maxSize: 8 * MiB, sizeCalculation: (data) => data.length + 256 });
  readonly #bulk: BulkBlocks;
  readonly #get: Statement<[crc: number, data: Buffer]>;
  readonly #add: Statement;
  readonly #removeIfInline: Statement;
  readonly #remove: Statement;
  /** Ids only go up, since the bulk file keeps a block for a while after its removal. */
  #lastId: number;

  constructor(database: Database, bulk: BulkBlocks) {
    this.#bulk = bulk;
    bulk.attach(database);
    database.onRollback(() => this.#recent.clear());
    this.#get = database.prepareRows('SELECT crc, data FROM blocks WHERE id = ?');
    this.#add = database.prepare('INSERT INTO blocks VALUES (?, ?, ?)');
    this.#removeIfInline = database.prepare('DELETE FROM blocks WHERE id = ? AND length(data) > 0');
    this.#remove = database.prepare('DELETE FROM blocks WHERE id = ?');
    const lastOf = (table: string): number => database.prepareColumn<number>(`SELECT max(id) FROM ${table}`).get() ?? 0;
    const lastKnown = Math.max(lastOf('blocks'), lastOf('freed_blocks'));
    const orphans = bulk.idsAfter(lastKnown);
    this.#lastId = orphans.at(-1) ?? lastKnown;
    bulk.noteOrphans(orphans);
  }

  /** Undefined if the block is missing or fails its checksum. The caller must not change the bytes. */
  get(id: number): Buffer | undefined {
    let data = this.#recent.get(id);
    if (!data) this.#recent.set(id, (data = this.readFromDisk(id)));
    return data;
  }

  readFromDisk(id: number): Buffer | undefined {
    const [crc, inline] = this.#get.get(id) ?? [];
    const data = inline?.length === 0 ? this.#bulk.get(id) : inline;
    return Buffer.isBuffer(data) && crc32(data) === crc ? data : undefined;
  }

  /** The data must not change afterwards. */
  add(data: Buffer): number {
    const id = ++this.#lastId;
    const isBulk = data.length >= MIN_BULK_BYTES && this.#bulk.isAdmitting;
    const crc = crc32(data);
    this.#add.run(id, crc, isBulk ? NO_BYTES : data);
    if (isBulk) this.#bulk.add(id, data, crc);
    return id;
  }

  /** Like `add`, but copies the data and keeps it in memory. Writeback will soon read written bytes again, to ship them. */
  addAndKeep(data: Buffer): number {
    const copy = copyOf(data);
    const id = this.add(copy);
    this.#recent.set(id, copy);
    return id;
  }

  get canWriteEarly(): boolean {
    return this.#bulk.canWriteEarly;
  }

  /** The data must not change afterwards. Each block must be kept or dropped in the end. */
  writeEarly(datas: Buffer[]): EarlyBlock[] {
    const blobs = datas.map((data) => ({ id: ++this.#lastId, data }));
    this.#bulk.writeEarly(blobs);
    return blobs.map(({ id, data }) => ({ id, crc: crc32(data) }));
  }

  /** Adds the block's row, unless it could not be written. */
  keepEarly({ id, crc }: EarlyBlock): boolean {
    const isKept = this.#bulk.keepEarly(id);
    if (isKept) this.#add.run(id, crc, NO_BYTES);
    return isKept;
  }

  dropEarly({ id }: EarlyBlock): void {
    this.#bulk.dropEarly(id);
  }

  remove(id: number, bytes: number): void {
    this.#recent.delete(id);
    if (this.#removeIfInline.run(id).changes === 0 && this.#remove.run(id).changes > 0) this.#bulk.remove(id, bytes);
  }
}
