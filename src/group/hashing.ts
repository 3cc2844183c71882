import { createHash } from 'node:crypto';
import type { Clock } from '../base/clock.js';
import { unless } from '../base/errors.js';
import type { TreeFile } from '../tree/tree.js';
import { forEachBlock, type Readable } from './sparse.js';

/** Resolves to an empty string if the disk cannot read the file. */
export async function hashOpenFile(file: Readable, clock: Clock): Promise<string> {
  const hash = createHash('sha256');
  const size = await unless(
    ['EIO'],
    forEachBlock(file, clock, (offset, data) => hash.update(`${offset},${data.length}:`).update(data)),
  );
  return size === undefined ? '' : hash.update(String(size)).digest('hex');
}

/** The same, and closes the file. */
export const hashFile = (file: TreeFile, clock: Clock): Promise<string> =>
  hashOpenFile(file, clock).finally(() => file.close());
