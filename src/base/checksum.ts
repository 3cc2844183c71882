import { crc32 as zlibCrc32 } from 'node:zlib';
import { alignedPieces, KiB } from './bytes.js';
import { hasNative, native } from './native.js';

/** Below this, the call to the addon costs more than it saves. */
const MIN_ADDON_BYTES = 4 * KiB;

/** zlib's CRC-32. The addon computes that of a long buffer, if the processor can do so faster. */
export function crc32(data: Buffer): number {
  const fast = data.length >= MIN_ADDON_BYTES && hasNative() ? native().crc32(data) : -1;
  return fast < 0 ? zlibCrc32(data) : fast;
}

/** The CRC-32 of each piece of the data, when it lies at `offset` in a file that is cut at multiples of `pieceBytes`. */
export function crc32OfPieces(data: Buffer, offset: number, pieceBytes: number): number[] {
  const lead = offset % pieceBytes;
  if (data.length >= MIN_ADDON_BYTES && hasNative()) {
    const crcs = new Uint32Array(Math.ceil((lead + data.length) / pieceBytes));
    if (native().crc32OfPieces(data, lead, pieceBytes, Buffer.from(crcs.buffer)) === 0) return [...crcs];
  }
  const pieces = alignedPieces({ start: lead, end: lead + data.length }, pieceBytes);
  return Array.from(pieces, ({ start, end }) => zlibCrc32(data.subarray(start - lead, end - lead)));
}
