import { alignedPieces, isAllZeros, MiB, type Range } from '../../base/bytes.js';
import type { TreeFile } from '../../tree/tree.js';
import { runsOf } from '../sparse.js';

/** Makes the part of the range that the file has read as zeros: by a hole, where the filesystem can. */
export async function zeroRange(file: TreeFile, range: Range): Promise<void> {
  const hole = await file.nextHole?.(range.start);
  if (hole?.start === range.start && hole.end >= range.end) return;
  if (await file.punchHole?.(range)) return;
  for (const { start, end } of alignedPieces(range, MiB)) {
    const found = await file.read(start, end - start);
    if (found.length === 0) return;
    if (!isAllZeros(found)) await file.write(start, Buffer.alloc(found.length));
  }
}

/** Zeros at the end of the data do not make the file longer. */
export async function writeSparsely(file: TreeFile, offset: number, data: Buffer): Promise<void> {
  for (const run of runsOf(offset, data)) await (run.data ? file.write(run.start, run.data) : zeroRange(file, run));
}
