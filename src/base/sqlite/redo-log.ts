/**
 * The redo log: the transactions that a database has accepted since SQLite last committed, as the statements that made
 * them. docs/architecture.md describes the format.
 */
import {
  closeSync,
  constants,
  existsSync,
  openSync,
  readFileSync,
  rmSync,
  truncateSync,
  writeSync,
  writevSync,
} from 'node:fs';
import { KiB, NO_BYTES, Reader, Writer } from '../bytes.js';
import type { Layout } from '../layout.js';
import { crc32 } from '../checksum.js';

export const REDO_SUFFIX = '-redo';

/** A record begins with the CRC-32 of the rest, the length of its entries, and the token. */
const HEADER_BYTES = 16;
/** The file grows by zeros, since syncing an overwrite costs less than syncing a new size. */
const PADDING = Buffer.alloc(128 * KiB);

const EntryKind = { sql: 0, run: 1, blob: 2 } as const;
const ValueKind = { null: 0, number: 1, bigint: 2, text: 3, bytes: 4 } as const;

/** A statement that was run, or a large value that goes to the database's annex. */
export type RedoEntry = { sql: string; values: unknown[] } | { id: number; data: Buffer };

export interface RedoContents {
  entries: RedoEntry[];
  /** Where the sound records end. */
  bytes: number;
  /** Transactions at or behind a damaged record. They build on what that held, so they cannot be used. */
  lost: number;
  /** A mark shows that the damaged record had been synced, so no power cut has torn it. */
  hasLostSynced: boolean;
}

function writeValue(writer: Writer, value: unknown): void {
  if (typeof value === 'number') writer.u8(ValueKind.number).f64(value);
  else if (typeof value === 'string') writeBytes(writer.u8(ValueKind.text), Buffer.from(value));
  else if (typeof value === 'bigint') writer.u8(ValueKind.bigint).i64(value);
  else if (Buffer.isBuffer(value)) writeBytes(writer.u8(ValueKind.bytes), value);
  else if (value === null || value === undefined) writer.u8(ValueKind.null);
  else throw new TypeError('the redo log cannot hold this kind of value');
}

const writeBytes = (writer: Writer, bytes: Buffer): Writer => writer.u32(bytes.length).bytes(bytes);

function readValue(reader: Reader): unknown {
  const kind = reader.u8();
  if (kind === ValueKind.null) return null;
  if (kind === ValueKind.number) return reader.f64();
  if (kind === ValueKind.bigint) return reader.i64();
  const bytes = reader.bytes(reader.u32());
  return kind === ValueKind.text ? bytes.toString() : bytes;
}

export const sqlValueLayout: Layout<unknown> = { read: readValue, write: writeValue };

/** The record at that offset, if its entries are sound and it has the token. Its blobs follow it. */
function recordAt(file: Buffer, at: number, token: Buffer): Buffer | undefined {
  if (at < 0 || !token.equals(file.subarray(at + 8, at + HEADER_BYTES))) return undefined;
  const end = at + HEADER_BYTES + file.readUInt32LE(at + 4);
  const isSound = end <= file.length && crc32(file.subarray(at + 4, end)) === file.readUInt32LE(at);
  return isSound ? file.subarray(at, end) : undefined;
}

/** Adds the texts of new statements to `statements`. Undefined if a blob is torn. */
function parseRecord(
  record: Buffer,
  rest: Buffer,
  statements: string[],
): { entries: RedoEntry[]; bytes: number } | undefined {
  const entries: RedoEntry[] = [];
  let blobBytes = 0;
  for (const reader = new Reader(record, HEADER_BYTES); reader.left > 0;) {
    const kind = reader.u8();
    if (kind === EntryKind.sql) statements.push(reader.bytes(reader.u32()).toString());
    else if (kind === EntryKind.run) {
      const sql = statements[reader.u32()] as string;
      entries.push({ sql, values: Array.from({ length: reader.u16() }, () => readValue(reader)) });
    } else {
      const [id, length, crc] = [reader.u53(), reader.u32(), reader.u32()];
      const data = rest.subarray(blobBytes, (blobBytes += length));
      if (data.length < length || crc32(data) !== crc) return undefined;
      entries.push({ id, data });
    }
  }
  return { entries, bytes: record.length + blobBytes };
}

/** Reads the records that follow the commit with this token, up to `limit` bytes into the file. */
export function readRedoLog(databasePath: string, token: number, limit = Infinity): RedoContents {
  const path = databasePath + REDO_SUFFIX;
  const file = (existsSync(path) ? readFileSync(path) : NO_BYTES).subarray(0, limit);
  const tokenBytes = new Writer(8).u53(token).finish();
  const [entries, statements]: [RedoEntry[], string[]] = [[], []];
  let bytes = 0;
  for (let record; token !== 0 && (record = recordAt(file, bytes, tokenBytes));) {
    const parsed = parseRecord(record, file.subarray(bytes + record.length), statements);
    if (!parsed) break;
    for (const entry of parsed.entries) entries.push(entry);
    bytes += parsed.bytes;
  }
  let [later, hasLostSynced] = [0, false];
  for (let at = bytes + 8; token !== 0 && (at = file.indexOf(tokenBytes, at + 1)) >= 0;) {
    const record = recordAt(file, at - 8, tokenBytes);
    if (record?.length === HEADER_BYTES) hasLostSynced = true;
    else if (record) later++;
  }
  return { entries, bytes, lost: later > 0 || hasLostSynced ? later + 1 : 0, hasLostSynced };
}

/** Writes the log. Entries gather in memory, and `append` writes them as one record with one system call. */
export class RedoLog {
  readonly #path: string;
  /** The number of each statement whose text the log holds. */
  readonly #statements = new Map<string, number>();
  #newStatements: string[] = [];
  #writer = new Writer(64 * KiB).zeros(HEADER_BYTES);
  #blobs: Buffer[] = [];
  #fd: number | undefined;
  #token = 0;
  #bytes = 0;
  #fileBytes = 0;

  constructor(databasePath: string) {
    this.#path = databasePath + REDO_SUFFIX;
  }

  get path(): string {
    return this.#path;
  }

  /** The length of the records that have been appended. */
  get bytes(): number {
    return this.#bytes;
  }

  /** The length of the statements that have gathered for the next record. */
  get gatheredBytes(): number {
    return this.#writer.length - HEADER_BYTES;
  }

  /** Creates the file if it is missing. The caller must sync its folder. */
  open(): void {
    this.#fd ??= openSync(this.#path, constants.O_WRONLY | constants.O_CREAT, 0o600);
  }

  /** Begins again at the front. The commit with this token must be on disk before `append` overwrites the old records. */
  restart(token: number): void {
    [this.#token, this.#bytes] = [token, 0];
    this.#statements.clear();
    this.discard();
  }

  noteRun(sql: string, values: unknown[]): void {
    const writer = this.#writer;
    let number = this.#statements.get(sql);
    if (number === undefined) {
      this.#statements.set(sql, (number = this.#statements.size));
      this.#newStatements.push(sql);
      writeBytes(writer.u8(EntryKind.sql), Buffer.from(sql));
    }
    writer.u8(EntryKind.run).u32(number).u16(values.length);
    for (const value of values) writeValue(writer, value);
  }

  /** The data is not copied, so it must not change before `append`. */
  noteBlob(id: number, data: Buffer, crc: number): void {
    this.#writer.u8(EntryKind.blob).u53(id).u32(data.length).u32(crc);
    this.#blobs.push(data);
  }

  append(): void {
    // A record without entries would pass for a mark.
    if (this.gatheredBytes === 0) return;
    const head = this.#writer.finish();
    const length = this.#blobs.reduce((sum, blob) => sum + blob.length, head.length);
    this.#seal(head);
    const parts = [head, ...this.#blobs];
    if (this.#bytes + length > this.#fileBytes && length < PADDING.length) parts.push(PADDING);
    const fd = this.#fd as number;
    const written =
      parts.length === 1 ? writeSync(fd, head, 0, length, this.#bytes) : writevSync(fd, parts, this.#bytes);
    if (written < length) throw new Error('a record of the redo log was cut short');
    this.#fileBytes = Math.max(this.#fileBytes, this.#bytes + written);
    this.#bytes += length;
    this.#newStatements = [];
    this.discard();
  }

  /** Appends a record without entries, which says that all before it is on disk. */
  markSynced(): void {
    const mark = Buffer.alloc(HEADER_BYTES);
    this.#seal(mark);
    try {
      if (writeSync(this.#fd as number, mark, 0, HEADER_BYTES, this.#bytes) === HEADER_BYTES)
        this.#bytes += HEADER_BYTES;
    } catch {
      // The mark holds no transaction, and the next record takes its place.
    }
  }

  /** Forgets the entries that have gathered. */
  discard(): void {
    for (const sql of this.#newStatements.splice(0)) this.#statements.delete(sql);
    if (this.#writer.length > 256 * KiB) this.#writer = new Writer(64 * KiB).zeros(HEADER_BYTES);
    else this.#writer.cutTo(HEADER_BYTES);
    if (this.#blobs.length > 0) this.#blobs = [];
  }

  /** Frees the file's space. SQLite must have all of its records on disk. */
  empty(): void {
    try {
      truncateSync(this.#path, (this.#fileBytes = 0));
    } catch {
      // The file is missing, or only goes on taking room.
    }
  }

  close(isObsolete: boolean): void {
    if (this.#fd !== undefined) closeSync(this.#fd);
    this.#fd = undefined;
    if (isObsolete) rmSync(this.#path, { force: true });
  }

  #seal(head: Buffer): void {
    head.writeUInt32LE(head.length - HEADER_BYTES, 4);
    head.writeUInt32LE(this.#token % 2 ** 32, 8);
    head.writeUInt32LE(Math.floor(this.#token / 2 ** 32), 12);
    head.writeUInt32LE(crc32(head.subarray(4)));
  }
}
