/**
 * Reads the pages of an SQLite database without SQLite, as sqlite.org/fileformat2.html describes them.
 *
 * SQLite gives up on a whole file if its header or schema is damaged, and writes to a file that it opens. Its recovery
 * extension is not part of better-sqlite3. This reader never writes, and trusts no field that it can do without.
 */
import { closeSync, existsSync, fstatSync, openSync, readFileSync, readSync } from 'node:fs';
import { GiB } from '../../base/bytes.js';
import { hasCode } from '../../base/errors.js';
import { parseRollbackJournal } from './rollback-journal.js';

const MAGIC = 'SQLite format 3\0';
const WAL_HEADER_BYTES = 32;
const FRAME_HEADER_BYTES = 24;
const POINTER_BYTES = 5;

/** What the pointer map says of a page. `other` is a root, an overflow page or a free page. */
export type PageUse = { kind: 'child'; parent: number } | { kind: 'other' } | { kind: 'unknown' };

type Checksum = [number, number];

function walChecksum(bytes: Buffer, isBigEndian: boolean, [first, second]: Checksum): Checksum {
  const word = (at: number): number => (isBigEndian ? bytes.readUInt32BE(at) : bytes.readUInt32LE(at));
  for (let at = 0; at < bytes.length; at += 8) {
    first = (first + word(at) + second) >>> 0;
    second = (second + word(at + 4) + first) >>> 0;
  }
  return [first, second];
}

interface Wal {
  /** The newest committed content of each page that the WAL holds. */
  pages: Map<number, Buffer>;
  /** The size of the database after the last commit, in pages. 0 if there is no commit. */
  pageCount: number;
  /** Commits at or behind a damaged frame. They build on what that frame held, so they cannot be used. */
  lostCommits: number;
}

function parseWal(bytes: Buffer, pageBytes: number): Wal {
  const wal: Wal = { pages: new Map(), pageCount: 0, lostCommits: 0 };
  const frameBytes = FRAME_HEADER_BYTES + pageBytes;
  if (bytes.length < WAL_HEADER_BYTES + frameBytes) return wal;
  const isBigEndian = (bytes.readUInt32BE() & 1) === 1;
  const matches = ([first, second]: Checksum, at: number): boolean =>
    first === bytes.readUInt32BE(at) && second === bytes.readUInt32BE(at + 4);
  let checksum = walChecksum(bytes.subarray(0, 24), isBigEndian, [0, 0]);
  let isIntact = matches(checksum, 24);
  // The salt tells this WAL's frames from leftovers of an earlier one. The first frame repeats the header's.
  const saltAt = (at: number): bigint => bytes.readBigUInt64BE(at);
  const salt = saltAt(isIntact ? 16 : WAL_HEADER_BYTES + 8);
  const uncommitted: [number, Buffer][] = [];
  for (let at = WAL_HEADER_BYTES; at + frameBytes <= bytes.length; at += frameBytes) {
    const [number, pageCount] = [bytes.readUInt32BE(at), bytes.readUInt32BE(at + 4)];
    const page = bytes.subarray(at + FRAME_HEADER_BYTES, at + frameBytes);
    const isCurrent = saltAt(at + 8) === salt;
    if (isIntact)
      checksum = walChecksum(page, isBigEndian, walChecksum(bytes.subarray(at, at + 8), isBigEndian, checksum));
    isIntact &&= isCurrent && matches(checksum, at + 16);
    if (isIntact) uncommitted.push([number, page]);
    if (pageCount === 0 || !isCurrent) continue;
    if (isIntact) wal.pageCount = pageCount;
    else wal.lostCommits++;
    for (const [committed, content] of isIntact ? uncommitted.splice(0) : []) wal.pages.set(committed, content);
  }
  return wal;
}

/** The pages of a database file and its WAL or rollback journal, as of the last intact commit. Pages are numbered from 1. */
export class Pages {
  readonly fd: number;
  readonly pageBytes: number;
  readonly count: number;
  readonly #wal: Wal;
  #pointerMap: { number: number; page: Buffer | undefined } | undefined;

  /** `beforeReading` gets the descriptor, so that it can lock the file. `usualPageBytes` stands in for a bad header. */
  constructor(path: string, usualPageBytes: number, beforeReading?: (fd: number) => void) {
    this.fd = openSync(path, 'r');
    try {
      beforeReading?.(this.fd);
      const header = this.#read(0, 18);
      const stated = header?.toString('latin1', 0, MAGIC.length) === MAGIC ? header.readUInt16BE(16) : 0;
      this.pageBytes = stated >= 512 && Number.isInteger(Math.log2(stated)) ? stated : usualPageBytes;
      this.#wal = existsSync(`${path}-journal`)
        ? { ...parseRollbackJournal(readFileSync(`${path}-journal`), this.pageBytes), lostCommits: 0 }
        : parseWal(existsSync(`${path}-wal`) ? readFileSync(`${path}-wal`) : Buffer.alloc(0), this.pageBytes);
      this.count = this.#wal.pageCount || Math.floor(fstatSync(this.fd).size / this.pageBytes);
    } catch (error) {
      this.close();
      throw error;
    }
  }

  get lostCommits(): number {
    return this.#wal.lostCommits;
  }

  /** Undefined if the page lies beyond the end of the file, or the disk cannot read it. */
  get(number: number): Buffer | undefined {
    if (number < 1 || number > this.count) return undefined;
    return this.#wal.pages.get(number) ?? this.#read((number - 1) * this.pageBytes, this.pageBytes);
  }

  /** Looks the page up in the pointer map, which SQLite keeps for auto_vacuum. */
  useOf(number: number): PageUse {
    const span = Math.floor(this.pageBytes / POINTER_BYTES) + 1;
    let mapNumber = Math.floor((number - 2) / span) * span + 2;
    // SQLite leaves the page at 1 GiB empty, for its locks.
    if (mapNumber === GiB / this.pageBytes + 1) mapNumber++;
    if (number <= mapNumber || number < 2) return { kind: 'other' };
    if (this.#pointerMap?.number !== mapNumber) this.#pointerMap = { number: mapNumber, page: this.get(mapNumber) };
    const { page } = this.#pointerMap;
    const at = (number - mapNumber - 1) * POINTER_BYTES;
    const type = page?.[at] ?? 0;
    if (page && type === 5) return { kind: 'child', parent: page.readUInt32BE(at + 1) };
    return { kind: type >= 1 && type <= 4 ? 'other' : 'unknown' };
  }

  close(): void {
    closeSync(this.fd);
  }

  #read(offset: number, length: number): Buffer | undefined {
    const bytes = Buffer.allocUnsafe(length);
    try {
      return readSync(this.fd, bytes, 0, length, offset) === length ? bytes : undefined;
    } catch (error) {
      if (hasCode(error, 'EIO')) return undefined;
      throw error;
    }
  }
}
