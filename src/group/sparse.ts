/** Goes through a file in a time that depends on its data, and not on the size of its holes. */
import { isAllZeros, MiB } from '../base/bytes.js';
import { type Clock, sleep } from '../base/clock.js';
import type { TreeFile } from '../tree/tree.js';

export type Readable = Pick<TreeFile, 'read' | 'nextHole'>;

/** Passes on each MiB that is not all zeros, whichever of those the disk stores as holes. Resolves to the file's size. */
export async function forEachBlock(
  file: Readable,
  clock: Clock,
  use: (offset: number, data: Buffer) => unknown,
): Promise<number> {
  for (let offset = 0, nextHoleAt = 0; ; await sleep(clock, 0)) {
    const data = await file.read(offset, MiB);
    const isZeros = isAllZeros(data);
    if (!isZeros) await use(offset, data);
    if (data.length < MiB) return offset + data.length;
    offset += MiB;
    if (!isZeros || offset < nextHoleAt) continue;
    const hole = await file.nextHole?.(offset);
    nextHoleAt = hole?.start ?? Infinity;
    if (hole?.start === offset) offset = hole.end - (hole.end % MiB);
  }
}

/** Fills an empty file. */
export async function copySparsely(from: Readable, to: TreeFile, clock: Clock): Promise<void> {
  await to.truncate(await forEachBlock(from, clock, (offset, data) => to.write(offset, data)));
}
