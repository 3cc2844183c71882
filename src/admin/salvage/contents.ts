/** Decides which bytes of a salvaged file can be trusted. */
import type { Range } from '../../base/bytes.js';
import type { Extent } from '../../store/extents.js';
import type { UnsentObject } from './plan.js';

export interface Contents {
  size: number;
  /** Unsent bytes that damage has destroyed, or may have. */
  lost: Range[];
  /** Bytes that were not changed here and are not in the cache. The server's file has them. */
  uncached: Range[];
}

/** Sorts the ranges, and joins those that touch. */
function joined(ranges: Range[]): Range[] {
  const result: Range[] = [];
  for (const { start, end } of [...ranges].sort((one, other) => one.start - other.start)) {
    const last = result.at(-1);
    if (last && start <= last.end) last.end = Math.max(last.end, end);
    else if (start < end) result.push({ start, end });
  }
  return result;
}

/** What the ranges leave out of the first `size` bytes. */
function complement(ranges: Range[], size: number): Range[] {
  const all = joined([...ranges, { start: size, end: Infinity }]);
  return joined(all.map(({ start }, index) => ({ start: all[index - 1]?.end ?? 0, end: start })));
}

/** Rows of extents have no checksum. One that overlaps another, or passes the end of the file, has been damaged. */
function soundExtents(extents: Extent[], size: number): Extent[] {
  const sorted = extents.filter(({ end }) => end <= size).sort((one, other) => one.start - other.start);
  let reach = 0;
  return sorted.filter(({ start, end }, index) => {
    const isApart = start >= reach && end <= (sorted[index + 1]?.start ?? size);
    reach = Math.max(reach, end);
    return isApart;
  });
}

/** Hands each sound piece of the file to `write`, and says what is missing. Runs of zeros are left as holes. */
export function copyContents(
  { node, extents, written }: UnsentObject,
  readBlock: (id: number) => Buffer | undefined,
  write: (data: Buffer, offset: number) => void,
): Contents {
  const size = node?.metadata.attributes.size ?? extents.reduce((most, { end }) => Math.max(most, end), 0);
  const sound = soundExtents(extents, size);
  const recovered = sound.filter(({ start, end, block }) => {
    const data = block === null ? undefined : readBlock(block);
    if (data?.length === end - start) write(data, start);
    return block === null || data?.length === end - start;
  });
  const unchanged = sound.length === extents.length ? complement(written, size) : [];
  const lost = complement([...recovered, ...unchanged], size);
  return { size, lost, uncached: complement([...recovered, ...lost], size) };
}
