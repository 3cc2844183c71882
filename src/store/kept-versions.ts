import { crc32 } from 'node:zlib';
import { alignedPieces, isAllZeros, KiB, NO_BYTES, type Range } from '../base/bytes.js';
import type { Database, Statement } from '../base/database.js';
import { flag, list, oneOf, string, struct, trailing, u16, u32, type ValueOf } from '../base/layout.js';
import { tally } from '../base/maps.js';
import { metadataLayout, xattrsLayout } from '../journal/records.js';
import { Damage, seal, unseal } from './damage.js';

export const PIECE_BYTES = 128 * KiB;
/** How long a discarded version is kept, if there is room. */
export const KEEP_DISCARDED_MS = 30 * 86_400_000;

/** Bounds the work of one call of `dropSome`. */
const PIECES_PER_DROP = 32;

const accessLayout = struct({ mode: u32, uid: u32, gid: u32 });
/** Who may use an object. The ids are the server's. */
export type Access = ValueOf<typeof accessLayout>;

/** The column `body`. It is a stored format: a new field goes at the end, as `trailing`. */
const originLayout = struct({
  /** The path that the version had or was meant to have, relative to the root of the export. */
  path: string,
  side: oneOf(['mine', 'theirs']),
  metadata: metadataLayout,
  /** The folders that the version was in, from the root down. */
  folders: list(u16, accessLayout),
  /** Some of its bytes are stand-ins for bytes that were never cached. */
  isPartial: flag,
  /** It is a SQLite database, or one of its journals. */
  isOfDatabase: flag,
  /** The ACLs of each of `folders`. */
  folderAcls: trailing(list(u16, xattrsLayout)),
});
export type Origin = ValueOf<typeof originLayout>;

export interface DiscardedVersion extends Origin {
  number: number;
  /** When it was discarded. All versions of one resolution have the same time. */
  timeMs: number;
}

type Row = [number: number, timeMs: number, body: Buffer];

/** Undefined if the row is damaged, which costs only this version and not the cache. */
function fromRow([number, timeMs, body]: Row): DiscardedVersion | undefined {
  try {
    return { number, timeMs, ...unseal(originLayout, body) };
  } catch (error) {
    if (error instanceof Damage) return undefined;
    throw error;
  }
}

export const piecesOf = (size: number): Generator<Range> => alignedPieces({ start: 0, end: size }, PIECE_BYTES);

/**
 * The tables `versions` and `version_pieces`: contents that belong to no file. They are the versions that resolutions
 * have discarded, and the bases of open conflicts. vfs/cache/evictor.ts decides when they must make room.
 */
export class KeptVersions {
  readonly #database: Database;
  readonly #add: Statement;
  readonly #addPiece: Statement;
  readonly #piece: Statement<[crc: number, data: Buffer]>;
  readonly #keptSize: Statement<number>;
  readonly #setState: Statement;
  readonly #nextToDrop: Statement<number>;
  readonly #abandoned: Statement<number>;
  readonly #dropPieces: Statement;
  readonly #drop: Statement;
  /** The versions that this process is filling. Any other that is not `kept` is garbage. */
  readonly #filling = new Set<number>();
  readonly #spared = new Map<number, number>();
  #admitsBase: (bytes: number) => boolean = () => true;

  constructor(database: Database) {
    this.#database = database;
    this.#add = database.prepare('INSERT INTO versions VALUES (?, ?, ?, ?, ?)');
    this.#addPiece = database.prepare('INSERT INTO version_pieces VALUES (?, ?, ?, ?)');
    this.#piece = database.prepareRows('SELECT crc, data FROM version_pieces WHERE version = ? AND start = ?');
    this.#keptSize = database.prepareColumn('SELECT size FROM versions WHERE number = ? AND kept');
    this.#setState = database.prepare('UPDATE versions SET kept = ? WHERE number = ?');
    this.#nextToDrop = database.prepareColumn('SELECT number FROM versions ORDER BY kept, number LIMIT +?');
    this.#abandoned = database.prepareColumn('SELECT number FROM versions WHERE kept = 0 LIMIT +?');
    this.#dropPieces = database.prepare(`DELETE FROM version_pieces
      WHERE rowid IN (SELECT rowid FROM version_pieces WHERE version = ? LIMIT ${PIECES_PER_DROP})`);
    this.#drop = database.prepare('DELETE FROM versions WHERE number = ?');
  }

  /** `admits` decides whether a base may be added. The evictor gives it, since the store does not know the limit. */
  limitBases(admits: (bytes: number) => boolean): void {
    this.#admitsBase = admits;
  }

  addBase(conflict: number, content: Buffer, timeMs: number): void {
    if (!this.#admitsBase(content.length)) return;
    this.#add.run(-conflict, 1, timeMs, content.length, NO_BYTES);
    for (const { start, end } of piecesOf(content.length)) this.#store(-conflict, start, content.subarray(start, end));
  }

  hasBase(conflict: number): boolean {
    return this.has(-conflict);
  }

  /** Undefined if the base is not kept, or is damaged. */
  base(conflict: number): Buffer | undefined {
    const size = this.#keptSize.get(-conflict);
    const pieces = [...piecesOf(size ?? 0)].map((range) => this.piece(-conflict, range));
    return size !== undefined && pieces.every((piece) => piece !== undefined) ? Buffer.concat(pieces) : undefined;
  }

  dropBase(conflict: number): void {
    if (this.hasBase(conflict)) while (!this.#dropPart(-conflict));
  }

  /** Starts a discarded version, and returns its number. `finish` or `abandon` must follow. */
  begin(origin: Origin, timeMs: number): number {
    const { size } = origin.metadata.attributes;
    const number = Number(this.#add.run(null, 0, timeMs, size, seal(originLayout, origin)).lastInsertRowid);
    this.#filling.add(number);
    return number;
  }

  /** Returns false if the version has been dropped to make room. */
  addPiece(number: number, start: number, data: Buffer): boolean {
    if (this.#filling.has(number)) this.#store(number, start, data);
    return this.#filling.has(number);
  }

  /** `origin` replaces the one given to `begin`. Does nothing if the version has been dropped to make room. */
  finish(number: number, origin: Origin): void {
    if (!this.#filling.delete(number)) return;
    const sql = 'UPDATE versions SET kept = 1, body = ? WHERE number = ?';
    this.#database.prepare(sql).run(seal(originLayout, origin), number);
  }

  /** The version is gone from now on. `dropAbandoned` or `dropSome` frees its space. */
  abandon(number: number): void {
    this.#filling.delete(number);
    this.#setState.run(0, number);
  }

  has(number: number): boolean {
    return this.#keptSize.get(number) !== undefined;
  }

  /** Oldest first. */
  discarded(): DiscardedVersion[] {
    return this.#discardedWhere('1');
  }

  find(number: number): DiscardedVersion | undefined {
    return this.#discardedWhere('number = ?', number)[0];
  }

  /** `range` is one of `piecesOf` the version's size. Undefined if the piece is missing or fails its checksum. */
  piece(number: number, { start, end }: Range): Buffer | undefined {
    const [crc, stored] = this.#piece.get(number, start) ?? [];
    if (!Buffer.isBuffer(stored)) return undefined;
    const data = stored.length === 0 ? Buffer.alloc(end - start) : stored;
    return data.length === end - start && crc32(data) === crc ? data : undefined;
  }

  /** The space that dropping every version would free. */
  get bytes(): number {
    return this.#database.prepareColumn<number>('SELECT total(length(data)) FROM version_pieces').get() ?? 0;
  }

  /** Protects a version from `dropSome` until the result is called. */
  spare(number: number): () => void {
    tally(this.#spared, number, 1);
    return () => tally(this.#spared, number, -1);
  }

  /** Abandons the versions that were discarded before that time. */
  expire(beforeMs: number): void {
    const sql = 'SELECT number FROM versions WHERE time_ms < ? AND number > 0 AND +kept';
    for (const number of this.#database.prepareColumn<number>(sql).all(beforeMs))
      if (!this.#spared.has(number)) this.abandon(number);
  }

  /** Frees some space of the versions that are gone already. Returns false if there are none. */
  dropAbandoned(): boolean {
    const number = this.#abandoned.all(this.#filling.size + 1).find((each) => !this.#filling.has(each));
    if (number !== undefined) this.#dropPart(number);
    return number !== undefined;
  }

  /**
   * Frees some space: that of abandoned versions, then of bases, then of discarded versions from the oldest on. Returns
   * false if nothing is left to drop.
   */
  dropSome(): boolean {
    if (this.dropAbandoned()) return true;
    const next = this.#nextToDrop.all(this.#filling.size + this.#spared.size + 1);
    const [filling] = this.#filling;
    const number = next.find((each) => !this.#filling.has(each) && !this.#spared.has(each)) ?? filling;
    if (number !== undefined) this.#dropPart(number);
    return number !== undefined;
  }

  /** Reads every version, and abandons those that are damaged. Returns how many of these were discarded versions. */
  abandonDamaged(): number {
    const rows = this.#database.prepareRows<[number, number]>('SELECT number, size FROM versions WHERE kept').all();
    const isSound = (number: number, size: number): boolean => {
      for (const range of piecesOf(size)) if (!this.piece(number, range)) return false;
      return number < 0 || this.find(number) !== undefined;
    };
    const damaged = rows.filter(([number, size]) => !isSound(number, size));
    for (const [number] of damaged) this.abandon(number);
    return damaged.filter(([number]) => number > 0).length;
  }

  #store(number: number, start: number, data: Buffer): void {
    this.#addPiece.run(number, start, crc32(data), isAllZeros(data) ? NO_BYTES : data);
  }

  /** Returns true once nothing is left of the version. */
  #dropPart(number: number): boolean {
    return this.#database.transaction(() => {
      this.abandon(number);
      const isLast = this.#dropPieces.run(number).changes < PIECES_PER_DROP;
      if (isLast) this.#drop.run(number);
      return isLast;
    });
  }

  #discardedWhere(condition: string, ...values: unknown[]): DiscardedVersion[] {
    const sql = `SELECT number, time_ms, body FROM versions WHERE kept AND number > 0 AND ${condition} ORDER BY number`;
    return this.#database
      .prepareRows<Row>(sql)
      .all(...values)
      .flatMap((row) => fromRow(row) ?? []);
  }
}
