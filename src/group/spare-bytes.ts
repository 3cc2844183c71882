import type { DiskSpace } from '../base/attributes.js';
import { MiB } from '../base/bytes.js';

/** A member needs some room to delete anything, since its state and its log may be on the same disk as its folder. */
const RESERVE = { mostBytes: 64 * MiB, shareOfDisk: 1 / 6 };

/** How much of a member's disk clients may still fill. */
export function spareBytesOf({ blockSize, blocks, availableBlocks }: DiskSpace): number {
  const reserve = Math.min(RESERVE.mostBytes, Math.ceil(Number(blocks) * blockSize * RESERVE.shareOfDisk));
  return Math.min(Number.MAX_SAFE_INTEGER, Math.max(0, Number(availableBlocks) * blockSize - reserve));
}
