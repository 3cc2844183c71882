/** Optional compression of answers and batches. Each starts with a byte that says whether the rest is deflated. */
import { deflateRawSync, inflateRawSync } from 'node:zlib';
import { KiB, malformed, MiB, NO_BYTES, Writer } from '../base/bytes.js';
import { blob, decode, type Layout } from '../base/layout.js';
import { type Answer, answerLayout } from './queries.js';

export const MAX_UNPACKED_BYTES = 2 * MiB;

const UNCOPIED_BYTES = 64 * KiB;
const SAMPLE_BYTES = 4 * KiB;
const [PLAIN, DEFLATED] = [0, 1];

const deflate = (bytes: Buffer): Buffer => deflateRawSync(bytes, { level: 1 });

/** Deflating compressed or encrypted files only costs time, so a sample from the middle is tried first. */
function isWorthDeflating(bytes: Buffer): boolean {
  const start = Math.max(0, (bytes.length - SAMPLE_BYTES) >> 1);
  const sample = bytes.subarray(start, start + SAMPLE_BYTES);
  return sample.length > KiB && deflate(sample).length < 0.8 * sample.length;
}

export function pack<T>(layout: Layout<T>, value: T, expectedBytes: number, mayDeflate: boolean): Buffer {
  const writer = new Writer(expectedBytes + 1).u8(PLAIN);
  layout.write(writer, value);
  const plain = writer.finish();
  if (!mayDeflate || !isWorthDeflating(plain)) return plain;
  const deflated = Buffer.concat([Buffer.of(DEFLATED), deflate(plain.subarray(1))]);
  return deflated.length < plain.length ? deflated : plain;
}

/** Like `pack`, but a large answer's data is not copied: it is the middle one of three parts. */
export function packAnswer(answer: Answer, mayDeflate: boolean): Buffer | Buffer[] {
  const { data } = answer;
  if (mayDeflate || answer.below || data.length < UNCOPIED_BYTES)
    return pack(answerLayout, answer, data.length + KiB, mayDeflate);
  // These bytes end with the length of the data, and the byte which says that `below` is absent.
  const around = pack(answerLayout, { ...answer, data: NO_BYTES }, KiB, false);
  around.writeUInt32LE(data.length, around.length - 5);
  return [around.subarray(0, -1), data, around.subarray(-1)];
}

/** Like `pack` with the `blob` layout, but bytes that are not deflated are not copied either. */
export function packBlob(data: Buffer, mayDeflate: boolean): Buffer | Buffer[] {
  return mayDeflate
    ? pack(blob, data, data.length + 4, true)
    : [new Writer(5).u8(PLAIN).u32(data.length).finish(), data];
}

/** Returns the value, and its encoded size before compression. */
export function unpack<T>(layout: Layout<T>, packed: Buffer): [value: T, bytes: number] {
  let bytes = packed.subarray(1);
  if (packed[0] !== PLAIN && packed[0] !== DEFLATED) throw malformed('an unknown packing');
  try {
    if (packed[0] === DEFLATED) bytes = inflateRawSync(bytes, { maxOutputLength: MAX_UNPACKED_BYTES });
  } catch {
    throw malformed(`it does not inflate to ${MAX_UNPACKED_BYTES} bytes or less`);
  }
  return [decode(layout, bytes), bytes.length];
}
