import type { Range } from '../../base/bytes.js';
import type { Database, Statement } from '../../base/database.js';

/** Equal to no CRC-32: caches were sent different bytes for one version. */
const MISMATCH = -1;

export type Checksum = Range & { crc: number };

/** Checksums of bytes that were sent to caches: see mapped-writes.ts. */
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

  /** Those that overlap the range, or all of the file's. */
  forget(id: number, { start, end }: Range = { start: 0, end: Infinity }): void {
    this.#forget.run(id, end, start);
  }
}
