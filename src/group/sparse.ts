/** Goes through a file in a time that depends on its data, and not on the size of its holes. */
import { alignedPieces, isAllZeros, MiB, type Range } from '../base/bytes.js';
import { type Clock, sleep } from '../base/clock.js';
import type { TreeFile } from '../tree/tree.js';

/** The unit in which filesystems allocate. */
export const BLOCK_BYTES = 4096;

export type Readable = Pick<TreeFile, 'read' | 'nextHole'>;

/** Splits bytes that belong at the offset into runs of zeros, which have no `data`, and the rest, at the boundaries of blocks. */
export function runsOf(offset: number, data: Buffer): (Range & { data?: Buffer })[] {
  const bytesOf = ({ start, end }: Range): Buffer => data.subarray(start - offset, end - offset);
  const runs: (Range & { isZeros: boolean })[] = [];
  for (const block of alignedPieces({ start: offset, end: offset + data.length }, BLOCK_BYTES)) {
    const isZeros = data.length >= BLOCK_BYTES && data[block.start - offset] === 0 && isAllZeros(bytesOf(block));
    const last = runs.at(-1);
    if (last?.isZeros === isZeros) last.end = block.end;
    else runs.push({ ...block, isZeros });
  }
  return runs.map(({ isZeros, ...range }) => (isZeros ? range : { ...range, data: bytesOf(range) }));
}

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
  const copy = async (offset: number, data: Buffer): Promise<void> => {
    for (const run of runsOf(offset, data)) if (run.data) await to.write(run.start, run.data);
  };
  await to.truncate(await forEachBlock(from, clock, copy));
}
