/** The three-way merge of text, by lines. A line is its bytes with its ending, so no encoding or ending is changed. */
import { diff3MergeRegions } from 'node-diff3';
import { FsError } from '../base/errors.js';

type Sides<T> = [mine: T, base: T, theirs: T];

/** The library takes some seconds for this many steps. */
const MAX_STEPS = 5e9;

const cannotMerge = (why: string): FsError => new FsError('EINVAL', `cannot merge, since ${why}: use --keep`);
const splitLines = (text: string): string[] => text.match(/[^\r\n]*(?:\r\n?|\n)|[^\r\n]+/g) ?? [];
const linesOf = (content: Buffer): string[] => splitLines(content.toString('latin1'));

/** The index of each line, or -1 for a line that occurs more than once. */
function indexesOf(lines: string[]): Map<string, number> {
  const indexes = new Map<string, number>();
  lines.forEach((line, index) => indexes.set(line, indexes.has(line) ? -1 : index));
  return indexes;
}

/**
 * Joins each run of lines that all three versions share into one item, since the library's time grows with the square
 * of the number of items, or faster. A run starts at the top, or at a line that occurs once in each version.
 */
function joinSharedRuns(sides: Sides<string[]>): Sides<string[]> {
  const [, base] = sides;
  const indexes = sides.map(indexesOf);
  const lengths = sides.map(() => new Map<number, number>());
  const isShared = (starts: number[], offset: number): boolean =>
    starts.every((start, side) => {
      const line = sides[side]?.[start + offset];
      return line !== undefined && line === base[(starts[1] as number) + offset];
    });
  const addRun = (starts: number[]): number => {
    let length = 0;
    while (!starts.includes(-1) && isShared(starts, length)) length++;
    if (length > 0) starts.forEach((start, side) => lengths[side]?.set(start, length));
    return length;
  };
  for (let at = addRun([0, 0, 0]); at < base.length;)
    at += addRun(indexes.map((each) => each.get(base[at] as string) ?? -1)) || 1;
  return sides.map((lines, side) => {
    const items: string[] = [];
    for (let at = 0, length = 0; at < lines.length; at += length) {
      length = lengths[side]?.get(at) ?? 1;
      items.push(lines.slice(at, at + length).join(''));
    }
    return items;
  }) as Sides<string[]>;
}

/** For each pair of equal items, the library may search through all the items that it has matched so far. */
function stepsToCompare(base: string[], other: string[]): number {
  const counts = new Map<string, number>();
  for (const item of other) counts.set(item, (counts.get(item) ?? 0) + 1);
  const matched = base.flatMap((item) => counts.get(item) ?? []);
  return (matched.reduce((sum, count) => sum + count, 0) * matched.length) / 2;
}

/** Throws if a version is not text, or if the two sides have changed the same or adjacent lines differently. */
export function mergeText(mine: Buffer, base: Buffer, theirs: Buffer): Buffer {
  if ([mine, base, theirs].some((content) => content.includes(0)))
    throw cannotMerge('it is binary, or text with zero bytes such as UTF-16');
  const sides = joinSharedRuns([linesOf(mine), linesOf(base), linesOf(theirs)]);
  if (stepsToCompare(sides[1], sides[0]) + stepsToCompare(sides[1], sides[2]) > MAX_STEPS)
    throw cannotMerge('too many lines were changed, or are alike');
  const merged = diff3MergeRegions(...sides).map((region) => {
    if (region.stable) return region.bufferContent.join('');
    if (region.aContent.join('') === region.bContent.join('')) return region.aContent.join('');
    const line = splitLines(sides[2].slice(0, region.bStart).join('')).length + 1;
    throw cannotMerge(`the edits overlap at line ${line} of theirs`);
  });
  return Buffer.from(merged.join(''), 'latin1');
}
