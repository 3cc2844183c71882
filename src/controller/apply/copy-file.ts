import { isAllZeros, MiB } from '../../base/bytes.js';
import { type Clock, sleep } from '../../base/clock.js';
import type { TreeFile } from '../../tree/tree.js';

/** Fills an empty file with the first `length` bytes of another, and leaves holes for zeros. It yields between steps. */
export async function copyFile(
  from: TreeFile,
  to: TreeFile,
  length: number,
  clock: Clock,
  isWanted = (): boolean => true,
): Promise<void> {
  await to.truncate(length);
  for (let offset = 0; offset < length && isWanted(); offset += MiB) {
    const data = await from.read(offset, Math.min(MiB, length - offset));
    if (data.length === 0) break;
    if (!isAllZeros(data)) await to.write(offset, data);
    await sleep(clock, 0);
  }
}
