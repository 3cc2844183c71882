/**
 * What a member keeps free on its disk. A follower that cannot apply an entry cannot get to the later one that deletes the file, and
 * its state and its log may be on the same disk as its folder.
 */
import type { DiskSpace } from '../base/attributes.js';
import { MiB } from '../base/bytes.js';
import { diskSpaceAt } from '../tree/disk-space.js';
import { SEGMENT } from './state/log.js';

const RESERVE = { mostBytes: 64 * MiB, mostFiles: 1024, shareOfDisk: 1 / 6 };

/** How much of the reserve each kind of work must leave. So a follower can still repair and delete when clients are refused. */
const LEFT_BY = { clients: 1, fetching: 1 / 2, catchingUp: 1 / 4 };

export interface Spare {
  bytes: number;
  files: number;
}

export const UNLIMITED: Spare = { bytes: Number.MAX_SAFE_INTEGER, files: Number.MAX_SAFE_INTEGER };

export function spareFor(work: keyof typeof LEFT_BY, space: DiskSpace): Spare {
  const beyondReserve = (free: number, total: number, most: number): number => {
    const reserve = Math.ceil(LEFT_BY[work] * Math.min(most, total * RESERVE.shareOfDisk));
    return Math.min(Number.MAX_SAFE_INTEGER, Math.max(0, free - reserve));
  };
  const { blockSize, blocks, availableBlocks, files, freeFiles } = space;
  return {
    bytes: beyondReserve(Number(availableBlocks) * blockSize, Number(blocks) * blockSize, RESERVE.mostBytes),
    // btrfs has no limit on inodes, and reports none.
    files: files === 0n ? UNLIMITED.files : beyondReserve(Number(freeFiles), Number(files), RESERVE.mostFiles),
  };
}

/** How many bytes the disk of the member's state can spare. */
export function spareBesideState(stateDir: string): number {
  return spareFor('fetching', diskSpaceAt(stateDir)).bytes;
}

/** Whether the member's log should keep no entries for members that are away. */
export function isShortOfRoom(folder: DiskSpace, stateDir: string): boolean {
  return Math.min(spareFor('clients', folder).bytes, spareBesideState(stateDir)) < SEGMENT.bytes * SEGMENT.kept;
}
