/** Byte ranges, and the reading and writing of little-endian binary data. */
import { FsError } from './errors.js';
import { type Name, nameFromBytes } from './names.js';

export const KiB = 1024;
export const MiB = 1024 * KiB;
export const GiB = 1024 * MiB;
export const NO_BYTES: Buffer = Buffer.alloc(0);

/** Bytes of a file, from `start` up to but not including `end`. */
export interface Range {
  start: number;
  end: number;
}

/** Cuts a range at each multiple of the step. */
export function* alignedPieces({ start, end }: Range, step: number): Generator<Range> {
  for (let at = start; at < end; at += step - (at % step))
    yield { start: at, end: Math.min(end, at + step - (at % step)) };
}

const ZEROS = Buffer.alloc(128 * KiB);

export const totalLength = (parts: Buffer[]): number => parts.reduce((bytes, part) => bytes + part.length, 0);

export function isAllZeros(data: Buffer): boolean {
  for (let at = 0; at < data.length; at += ZEROS.length) {
    const length = Math.min(ZEROS.length, data.length - at);
    if (data.compare(ZEROS, 0, length, at, at + length) !== 0) return false;
  }
  return true;
}

const TWO_TO_32 = 2 ** 32;

export function malformed(why: string): FsError {
  return new FsError('EPROTO', `malformed message: ${why}`);
}

/** Reads little-endian values. Running past the end is an EPROTO error, never a RangeError. */
export class Reader {
  readonly #buffer: Buffer;
  #at: number;

  constructor(buffer: Buffer, at = 0) {
    this.#buffer = buffer;
    this.#at = at;
  }

  get left(): number {
    return this.#buffer.length - this.#at;
  }

  skip(count: number): this {
    this.#take(count);
    return this;
  }

  u8(): number {
    return this.#buffer.readUInt8(this.#take(1));
  }

  u16(): number {
    return this.#buffer.readUInt16LE(this.#take(2));
  }

  u32(): number {
    const buffer = this.#buffer;
    const at = this.#take(4);
    // `#take` has checked the bounds, and Buffer's own checks would take longer than the read.
    const low = (buffer[at] as number) | ((buffer[at + 1] as number) << 8) | ((buffer[at + 2] as number) << 16);
    return low + (buffer[at + 3] as number) * 2 ** 24;
  }

  /** Reads eight bytes as a number. Throws EFBIG if the value is too large for a number to hold exactly. */
  u53(): number {
    const value = this.u32() + this.u32() * TWO_TO_32;
    if (value > Number.MAX_SAFE_INTEGER) throw new FsError('EFBIG', 'a size or offset is beyond 2^53');
    return value;
  }

  u64(): bigint {
    return this.#buffer.readBigUInt64LE(this.#take(8));
  }

  i64(): bigint {
    return this.#buffer.readBigInt64LE(this.#take(8));
  }

  f64(): number {
    return this.#buffer.readDoubleLE(this.#take(8));
  }

  /** Returns a view of the buffer, not a copy. */
  bytes(count: number): Buffer {
    return this.#buffer.subarray(this.#take(count), this.#at);
  }

  name(length: number): Name {
    return nameFromBytes(this.#buffer, this.#take(length), this.#at);
  }

  /** Reads a NUL-terminated name. */
  cString(): Name {
    const end = this.#buffer.indexOf(0, this.#at);
    if (end < 0) throw malformed('a name has no end');
    const name = this.name(end - this.#at);
    this.#at++;
    return name;
  }

  #take(count: number): number {
    if (count > this.#buffer.length - this.#at) throw malformed('it ends too early');
    this.#at += count;
    return this.#at - count;
  }
}

/** Builds a buffer of little-endian values, growing as needed. */
export class Writer {
  #buffer: Buffer;
  #length = 0;

  constructor(expectedBytes = 256) {
    this.#buffer = Buffer.allocUnsafe(expectedBytes);
  }

  get length(): number {
    return this.#length;
  }

  u8(value: number): this {
    this.#length = this.#reserve(1).writeUInt8(value, this.#length);
    return this;
  }

  u16(value: number): this {
    this.#length = this.#reserve(2).writeUInt16LE(value, this.#length);
    return this;
  }

  u32(value: number): this {
    const buffer = this.#reserve(4);
    const at = this.#length;
    // Buffer's own method is slow for its checks, so it gets only the values that it may reject.
    if (value >>> 0 !== value) buffer.writeUInt32LE(value, at);
    buffer[at] = value;
    buffer[at + 1] = value >>> 8;
    buffer[at + 2] = value >>> 16;
    buffer[at + 3] = value >>> 24;
    this.#length = at + 4;
    return this;
  }

  u53(value: number): this {
    return this.u32(value % TWO_TO_32).u32(Math.floor(value / TWO_TO_32));
  }

  u64(value: bigint): this {
    this.#length = this.#reserve(8).writeBigUInt64LE(value, this.#length);
    return this;
  }

  i64(value: bigint): this {
    this.#length = this.#reserve(8).writeBigInt64LE(value, this.#length);
    return this;
  }

  f64(value: number): this {
    this.#length = this.#reserve(8).writeDoubleLE(value, this.#length);
    return this;
  }

  bytes(bytes: Buffer): this {
    this.#length += bytes.copy(this.#reserve(bytes.length), this.#length);
    return this;
  }

  name(name: Name): this {
    this.#length += this.#reserve(name.length).write(name, this.#length, 'latin1');
    return this;
  }

  zeros(count: number): this {
    this.#reserve(count).fill(0, this.#length, this.#length + count);
    this.#length += count;
    return this;
  }

  /** Writes a four-byte length, followed by the bytes that `fill` writes. */
  sized(fill: () => void): this {
    const at = this.#length;
    this.u32(0);
    fill();
    this.#buffer.writeUInt32LE(this.#length - at - 4, at);
    return this;
  }

  /** Takes back all but the first bytes, so that the buffer can be used again. */
  cutTo(length: number): void {
    this.#length = length;
  }

  finish(): Buffer {
    return this.#buffer.subarray(0, this.#length);
  }

  #reserve(count: number): Buffer {
    if (this.#length + count > this.#buffer.length) {
      const larger = Buffer.allocUnsafe(Math.max(this.#length + count + 256, this.#buffer.length * 2));
      this.#buffer.copy(larger, 0, 0, this.#length);
      this.#buffer = larger;
    }
    return this.#buffer;
  }
}
