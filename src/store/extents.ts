import { alignedPieces, isAllZeros, KiB, type Range } from '../base/bytes.js';
import type { Clock } from '../base/clock.js';
import type { Database, Statement } from '../base/database.js';
import { FsError } from '../base/errors.js';
import { BLOCK_BYTES, type Blocks } from './blocks.js';
import { BAND, fileOf } from './owners.js';
import { StagedWriter } from './staged-writer.js';
import { type Staged, Staging } from './staging.js';

export { BLOCK_BYTES };
export const WHOLE_FILE: Range = { start: 0, end: Number.MAX_SAFE_INTEGER };

/** The `operation` of bytes that were written to an unlinked file. No operation ever ships those bytes. */
export const NEVER_SHIPPED = 0;

/** A small append is joined to the extent before it, up to this size. Each join rewrites the whole block. */
const JOIN_BYTES = 16 * KiB;
/** Fetched bytes count as this old until they are read, so that unused prefetches are evicted before bytes in use. */
const UNREAD_AGE_MS = 5 * 60_000;

/** A cached byte range of a file: a row of the table `extents`, or staged bytes. */
export interface Extent extends Range {
  ino: number;
  /** The id of the block that holds the bytes, or null if they are all zero. */
  block: number | null;
  /** The id of the operation that wrote the bytes, or null if they came from the server. */
  operation: number | null;
  /** Present if the bytes are staged. The extent then has no row, and `block` is a placeholder. */
  staged?: Staged;
}

/** A block fails its checksum. Unlike `Damage`, this leaves the rest of the cache trustworthy. */
export class BlockDamage extends FsError {
  constructor(readonly extent: Extent) {
    super('EIO', `the cache is damaged: the bytes of inode ${extent.ino} at ${extent.start} fail their checksum`);
  }
}

const STAGED_BLOCK = -1;

type Row = [start: number, end: number, block: number | null, operation: number | null];

/**
 * The cached contents of files. An extent can have any offset and length, so a write never has to fetch the bytes
 * around it. The extents of a file never overlap, whether they are stored or staged.
 */
export class Extents {
  readonly stagedWriter: StagedWriter;

  readonly #staging: Staging;
  readonly #used = new Map<number, [usedMs: number, ino: number, start: number]>();
  readonly #blocks: Blocks;
  readonly #clock: Clock;
  readonly #overlapping: Statement<Row>;
  readonly #firstAfter: Statement<Row>;
  readonly #firstZerosAfter: Statement<Row>;
  readonly #ownersBetween: Statement<number>;
  readonly #insert: Statement;
  readonly #delete: Statement;
  readonly #saveUse: Statement;
  readonly #setOperation: Statement;
  readonly #changeOperation: Statement;
  readonly #move: Statement;
  readonly #lastEnd: Statement<number>;
  readonly #isInOplog: Statement<number>;

  constructor(database: Database, blocks: Blocks, clock: Clock) {
    this.#staging = new Staging(database);
    this.stagedWriter = new StagedWriter(this.#staging, blocks);
    this.#blocks = blocks;
    this.#clock = clock;
    const overlapping = `
      SELECT start, end, block, operation FROM extents WHERE ino = ? AND end > ? AND start < ?
        AND start >= coalesce((SELECT max(start) FROM extents WHERE ino = ? AND start <= ?), 0)`;
    this.#overlapping = database.prepareRows(`${overlapping} ORDER BY start`);
    this.#firstAfter = database.prepareRows(`${overlapping} ORDER BY start LIMIT 1`);
    this.#firstZerosAfter = database.prepareRows(`${overlapping} AND block IS NULL ORDER BY start LIMIT 1`);
    this.#ownersBetween = database.prepareColumn('SELECT DISTINCT ino FROM extents WHERE ino > ? AND ino < ?');
    this.#insert = database.prepare('INSERT INTO extents VALUES (?, ?, ?, ?, ?, ?)');
    this.#delete = database.prepare('DELETE FROM extents WHERE ino = ? AND start = ?');
    this.#saveUse = database.prepare('UPDATE extents SET used_ms = max(used_ms, ?) WHERE ino = ? AND start = ?');
    this.#setOperation = database.prepare(
      'UPDATE extents SET operation = ? WHERE ino = ? AND start >= ? AND start < ?',
    );
    this.#changeOperation = database.prepare('UPDATE extents SET operation = ? WHERE ino = ? AND operation = ?');
    this.#move = database.prepare(
      'UPDATE extents SET ino = ?, operation = NULL, used_ms = ? WHERE ino = ? AND start = ?',
    );
    this.#lastEnd = database.prepareColumn('SELECT end FROM extents WHERE ino = ? ORDER BY start DESC LIMIT 1');
    this.#isInOplog = database.prepareColumn('SELECT 1 FROM operations WHERE id = ?');
  }

  get stagedBytes(): number {
    return this.#staging.bytes;
  }

  overlapping(ino: number, range: Range): Extent[] {
    const { start, end } = range;
    if (start >= end) return [];
    if (this.#staging.bytes === 0) return this.#select(this.#overlapping, ino, range);
    const staged = this.#staging
      .overlapping(ino, range)
      .map((piece) => ({ ...piece, block: STAGED_BLOCK, operation: null, staged: piece }));
    const [first] = staged;
    if (first && first.start <= start && first.end >= end) return [first];
    const stored = this.#select(this.#overlapping, ino, range);
    return first ? [...stored, ...staged].sort((one, other) => one.start - other.start) : stored;
  }

  /** The first stored extent that ends after the offset. */
  firstStoredAfter(ino: number, offset: number): Extent | undefined {
    return this.#select(this.#firstAfter, ino, { ...WHOLE_FILE, start: offset })[0];
  }

  firstZerosAfter(ino: number, offset: number): Extent | undefined {
    return this.#select(this.#firstZerosAfter, ino, { ...WHOLE_FILE, start: offset })[0];
  }

  /** The files that have stored extents in one band of owners. */
  filesIn(ownerOf: (ino: number) => number): number[] {
    return this.#ownersBetween.all(ownerOf(BAND), ownerOf(0)).map(fileOf);
  }

  /** Where the last extent ends, or 0 if there is none. */
  endOf(ino: number): number {
    const staged = this.#staging.overlapping(ino, WHOLE_FILE);
    return staged.reduce((most, { end }) => Math.max(most, end), this.#lastEnd.get(ino) ?? 0);
  }

  /** The parts of the range that are not cached. */
  gaps(ino: number, range: Range, held: Range[] = this.overlapping(ino, range)): Range[] {
    const gaps: Range[] = [];
    let at = range.start;
    for (const { start, end } of held) {
      if (start > at) gaps.push({ start: at, end: start });
      at = end;
    }
    if (range.end > at) gaps.push({ start: at, end: range.end });
    return gaps;
  }

  holdsAll(ino: number, range: Range): boolean {
    return range.start >= range.end || this.gaps(ino, range).length === 0;
  }

  /** Gaps read as zeros. The caller must not change the bytes. */
  read(ino: number, range: Range, held = this.overlapping(ino, range)): Buffer {
    const [first] = held;
    if (first?.block && first.start <= range.start && first.end >= range.end) return this.#slice(first, range);
    const isAllStored = held.every(({ block }) => block !== null) && this.gaps(ino, range, held).length === 0;
    const length = range.end - range.start;
    const data = isAllStored ? Buffer.allocUnsafe(length) : Buffer.alloc(length);
    for (const extent of held) {
      if (extent.block !== null) this.#slice(extent, range).copy(data, Math.max(0, extent.start - range.start));
    }
    return data;
  }

  /** Undefined unless the whole range is cached and undamaged. */
  readWhole(ino: number, range: Range): Buffer | undefined {
    const held = this.overlapping(ino, range);
    const isWhole = this.gaps(ino, range, held).length === 0 && held.every((extent) => this.isIntact(extent));
    return isWhole ? this.read(ino, range, held) : undefined;
  }

  /** Copies the bytes, so the caller may reuse them. */
  write(ino: number, offset: number, data: Buffer, operation: number): void {
    const range = { start: offset, end: offset + data.length };
    this.cut(ino, range);
    this.#add(ino, range, data, offset, operation);
  }

  /** Stores bytes from the server in the gaps only, so that they never replace a local write. The caller must not change them. */
  fill(ino: number, offset: number, data: Buffer): void {
    for (const gap of this.gaps(ino, { start: offset, end: offset + data.length }))
      this.#add(ino, gap, data, offset, null, this.#clock.now() - UNREAD_AGE_MS);
  }

  /** Like `fill`, but the bytes stay in memory until `storeStaged`. The caller must not change them. */
  stage(ino: number, offset: number, data: Buffer): void {
    for (const { start, end } of this.gaps(ino, { start: offset, end: offset + data.length })) {
      this.#staging.add({
        ino,
        start,
        end,
        data: data.subarray(start - offset, end - offset),
        usedMs: this.#clock.now(),
      });
    }
  }

  /** Moves staged bytes into SQLite, oldest first, until at most `leftBytes` are still staged. */
  storeStaged(leftBytes: number): void {
    for (let piece = this.#staging.oldest; piece && this.#staging.bytes > leftBytes; piece = this.#staging.oldest)
      this.#store(piece);
  }

  dropStaged(isKept: (piece: Staged) => boolean): void {
    for (const piece of this.#staging) if (!isKept(piece)) this.#staging.remove(piece);
  }

  /** Records a run of zeros, which takes no block. The range must be a gap. */
  addZeros(ino: number, range: Range, operation: number | null): void {
    if (range.start >= range.end) return;
    const before = this.#endingAt(ino, range.start);
    const joins = before?.block === null;
    if (joins) this.remove(before);
    this.#insert.run(ino, joins ? before.start : range.start, range.end, null, operation, this.#clock.now());
  }

  /**
   * Removes the range from the cache, and returns the extents that overlapped it. The parts of an extent outside the
   * range stay, unless its block is damaged: they then go too, or if they are unsent, `BlockDamage` is thrown.
   */
  cut(ino: number, range: Range): Extent[] {
    const held = this.overlapping(ino, range);
    for (const extent of held) {
      const remains = [
        { start: extent.start, end: range.start },
        { start: range.end, end: extent.end },
      ].filter(({ start, end }) => start < end && (this.isIntact(extent) || this.isUnsent(extent)));
      if (extent.staged) {
        this.remove(extent);
        for (const rest of remains) this.#staging.add({ ...extent.staged, ...rest, data: this.#slice(extent, rest) });
        continue;
      }
      const kept = remains.map((rest) => ({ ...rest, data: extent.block === null ? null : this.#slice(extent, rest) }));
      this.remove(extent);
      for (const { start, end, data } of kept) {
        this.#insert.run(
          ino,
          start,
          end,
          data && this.#blocks.add(data),
          extent.operation,
          ino < 0 ? 0 : this.#clock.now(),
        );
      }
    }
    return held;
  }

  /**
   * Hands those of `held` that lie wholly within the range to another inode, in place of what that has there.
   * They count as never used, so that they are evicted first.
   */
  move(ino: number, range: Range, toIno: number, held = this.overlapping(ino, range)): void {
    const isEmpty = this.endOf(toIno) === 0;
    for (const extent of held) {
      if (extent.start < range.start || extent.end > range.end) continue;
      if (!isEmpty) this.cut(toIno, extent);
      if (extent.staged) {
        this.#staging.remove(extent.staged);
        this.#staging.add({ ...extent.staged, ino: toIno, usedMs: 0 });
      } else this.#move.run(toIno, 0, ino, extent.start);
    }
  }

  /**
   * Stores the undamaged bytes of the range under another owner, which must have none there. Extents that lie wholly
   * within the range are moved, unless `mustCopy`.
   */
  transfer(ino: number, range: Range, toIno: number, mustCopy = false): void {
    for (const piece of this.#staging.overlapping(ino, range)) this.#store(piece);
    for (const extent of this.overlapping(ino, range)) {
      const part = { start: Math.max(range.start, extent.start), end: Math.min(range.end, extent.end) };
      const usedMs = this.#clock.now();
      if (!mustCopy && part.start === extent.start && part.end === extent.end)
        this.#move.run(toIno, usedMs, ino, extent.start);
      else if (this.isIntact(extent)) {
        const block = extent.block === null ? null : this.#blocks.add(this.#slice(extent, part));
        this.#insert.run(toIno, part.start, part.end, block, null, usedMs);
      }
    }
  }

  remove({ ino, start, end, block, staged }: Extent): void {
    if (staged) return this.#staging.remove(staged);
    this.#delete.run(ino, start);
    if (block !== null) this.#blocks.remove(block, end - start);
  }

  /** Ties the extents that start in the range to an operation, so that they stay until the operation is durable. Null unties them. */
  assign(ino: number, { start, end }: Range, operation: number | null): void {
    for (const piece of this.#staging.overlapping(ino, { start, end })) this.#store(piece);
    this.#setOperation.run(operation, ino, start, end);
  }

  /** For an operation whose id has changed. */
  reassign(ino: number, from: number, to: number): void {
    this.#changeOperation.run(to, ino, from);
  }

  isIntact({ start, end, block, staged }: Extent): boolean {
    return block === null || staged !== undefined || this.#blocks.get(block)?.length === end - start;
  }

  isUnsent({ operation }: Extent): boolean {
    return operation !== null && this.#isInOplog.get(operation) !== undefined;
  }

  /** Records a use, for the order of eviction. The time stays in memory until `saveUse`, so a read writes nothing. */
  noteUse(extents: Extent[]): void {
    for (const { block, ino, start, staged } of extents) {
      if (staged) staged.usedMs = this.#clock.now();
      else if (block !== null) this.#used.set(block, [this.#clock.now(), ino, start]);
    }
  }

  saveUse(): void {
    for (const use of this.#used.values()) this.#saveUse.run(...use);
    this.#used.clear();
  }

  /** Named parameters, and rows as objects, would take longer than the query itself. */
  #select(statement: Statement<Row>, ino: number, { start, end }: Range): Extent[] {
    const rows = statement.all(ino, start, end, ino, start);
    return rows.map((row) => ({ ino, start: row[0], end: row[1], block: row[2], operation: row[3] }));
  }

  #store(piece: Staged): void {
    const { ino, data, start, usedMs } = piece;
    const parts = Array.from(alignedPieces(piece, BLOCK_BYTES), (part) => ({
      part,
      block: this.stagedWriter.keep(piece, part.start),
    }));
    this.#staging.remove(piece);
    for (const { part, block } of parts) {
      if (block === undefined) this.#add(ino, part, data, start, null, usedMs);
      else this.#insert.run(ino, part.start, part.end, block, null, usedMs);
    }
  }

  #add(
    ino: number,
    range: Range,
    data: Buffer,
    dataOffset: number,
    operation: number | null,
    usedMs = this.#clock.now(),
  ): void {
    for (const piece of alignedPieces(range, BLOCK_BYTES)) {
      let bytes = data.subarray(piece.start - dataOffset, piece.end - dataOffset);
      if (bytes.length >= JOIN_BYTES && isAllZeros(bytes)) {
        this.addZeros(ino, piece, operation);
        continue;
      }
      const before =
        operation !== null && bytes.length < JOIN_BYTES ? this.#joinable(ino, piece, operation) : undefined;
      if (before) {
        bytes = Buffer.concat([this.#slice(before, before), bytes]);
        this.remove(before);
      }
      const block = operation === null ? this.#blocks.add(bytes) : this.#blocks.addAndKeep(bytes);
      this.#insert.run(ino, piece.end - bytes.length, piece.end, block, operation, usedMs);
    }
  }

  #joinable(ino: number, piece: Range, operation: number): Extent | undefined {
    const before = piece.start % BLOCK_BYTES === 0 ? undefined : this.#endingAt(ino, piece.start);
    if (!before?.block || piece.end - before.start > JOIN_BYTES || !this.isIntact(before)) return undefined;
    return before.operation === operation || !this.isUnsent(before) ? before : undefined;
  }

  #endingAt(ino: number, end: number): Extent | undefined {
    return end === 0 ? undefined : this.overlapping(ino, { start: end - 1, end })[0];
  }

  #slice(extent: Extent, { start, end }: Range): Buffer {
    const data = extent.staged?.data ?? this.#blocks.get(extent.block as number);
    if (data?.length !== extent.end - extent.start) throw new BlockDamage(extent);
    return data.subarray(Math.max(0, start - extent.start), end - extent.start);
  }
}
