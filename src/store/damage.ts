/** How corruption of the cache is detected and reported. */
import { crc32 } from 'node:zlib';
import { Writer } from '../base/bytes.js';
import { codeOf, FsError } from '../base/errors.js';
import { decode, type Layout } from '../base/layout.js';

/** The cache is corrupt: what was read from it is not what was written. */
export class Damage extends FsError {
  constructor(readonly reason: string) {
    super('EIO', `the cache is damaged: ${reason}`);
  }
}

export function isDamage(error: unknown): boolean {
  return error instanceof Damage || /^SQLITE_(CORRUPT|NOTADB)/.test(codeOf(error) ?? '');
}

/** Encodes a value behind its CRC-32, since SQLite does not notice a changed byte within a row. */
export function seal<T>(layout: Layout<T>, value: T): Buffer {
  const writer = new Writer().u32(0);
  layout.write(writer, value);
  const body = writer.finish();
  body.writeUInt32LE(crc32(body.subarray(4)));
  return body;
}

/** Decodes what `seal` made. Throws `Damage` if the checksum is wrong. */
export function unseal<T>(layout: Layout<T>, body: Buffer): T {
  if (!Buffer.isBuffer(body) || body.length < 4 || body.readUInt32LE() !== crc32(body.subarray(4))) {
    throw new Damage('a row fails its checksum');
  }
  return decode(layout, body.subarray(4));
}
