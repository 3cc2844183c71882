import { KiB } from '../../base/bytes.js';
import type { HoleMap } from '../../journal/holes.js';
import type { TreeFile } from '../../tree/tree.js';

/** A smaller hole is sent as zeros, since it would split a read in two. */
const MIN_HOLE_BYTES = 16 * KiB;
const MAX_HOLES = 1024;

export async function mapHoles(file: TreeFile, offset: number, size: number): Promise<HoleMap> {
  const map: HoleMap = { holes: [], end: offset };
  for (let count = 0; count < MAX_HOLES && map.end < size; count++) {
    const hole = await file.nextHole?.(map.end);
    map.end = Math.min(size, hole?.end ?? size);
    if (hole && map.end - hole.start >= MIN_HOLE_BYTES) map.holes.push({ start: hole.start, end: map.end });
  }
  return map;
}
