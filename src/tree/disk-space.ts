import { type PathLike, statfsSync } from 'node:fs';
import type { DiskSpace } from '../base/attributes.js';

export function diskSpaceAt(path: PathLike): DiskSpace {
  const { bsize, blocks, bfree, bavail, files, ffree } = statfsSync(path, { bigint: true });
  return { blockSize: Number(bsize), blocks, freeBlocks: bfree, availableBlocks: bavail, files, freeFiles: ffree };
}
