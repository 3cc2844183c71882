import { alignedPieces, isAllZeros, MiB, type Range } from '../../base/bytes.js';
import type { TreeFile } from '../../tree/tree.js';

/** Makes the part of the range that the file has read as zeros: by a hole, where the filesystem can. */
export async function zeroRange(file: TreeFile, range: Range): Promise<void> {
  if (await file.punchHole?.(range)) return;
  for (const { start, end } of alignedPieces(range, MiB)) {
    const found = await file.read(start, end - start);
    if (found.length === 0) return;
    if (!isAllZeros(found)) await file.write(start, Buffer.alloc(found.length));
  }
}
