import type { Range } from '../../base/bytes.js';
import type { Database, Statement } from '../../base/database.js';

/**
 * Stored if caches were sent different bytes for the same range and version. It equals no CRC-32, so the check fails.
 */
const MISMATCH = -1;

export type Checksum = Range & { crc: number };

/** Checksums of bytes that were sent to caches: see tracking/mapped-writes.ts. */
export class ChecksumTable {
  readonly #add: Statement;
  readonly #ids: Statement<number>;
  readonly #of: Statement<Checksum>;
  readonly #forget: Statement;

  constructor(database: Database) {
    this.#add = database.prepare(
      `INSERT INTO checksums VALUES (?, ?, ?, ?) ON CONFLICT DO UPDATE SET crc = ${MISMATCH} WHERE crc != excluded.crc`,
    );
    this.#ids = database.prepareColumn('SELECT DISTINCT id FROM checksums');
    this.#of = database.prepare('SELECT start, end, crc FROM checksums WHERE id = ? AND start >= ? AND start < ?');
    this.#forget = database.prepare('DELETE FROM checksums WHERE id = ? AND start < ? AND end > ?');
  }

  add(id: number, { start, end, crc }: Checksum): void {
    this.#add.run(id, start, end, crc);
  }

  ids(): number[] {
    return this.#ids.all();
  }

  startingIn(id: number, { start, end }: Range): Checksum[] {
    return this.#of.all(id, start, end);
  }

  /** Deletes the checksums that overlap the range, or by default all those of the file. */
  forget(id: number, { start, end }: Range = { start: 0, end: Infinity }): void {
    this.#forget.run(id, end, start);
  }
}
