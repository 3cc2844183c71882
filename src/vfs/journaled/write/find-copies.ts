/** Finds the parts of a write that a source has too. Both are at hand, so bytes are compared, and no hashes. */
import { KiB } from '../../../base/bytes.js';
import type { Copy } from '../../../journal/delta-writes.js';

/** Bytes of a source, from the offset `start`. */
export interface Run {
  start: number;
  bytes: Buffer;
}

/** The length of the samples that are searched for, and so of the shortest copy. */
const ANCHOR_BYTES = 128;
/** The distance between samples doubles with each that is not found, up to this. */
const MAX_STEP_BYTES = 32 * KiB;
/** Most changes are small, so a sample is looked for this near to where it was expected, before anywhere else. */
const NEAR_BYTES = 4 * KiB;
const MAX_FAR_SEARCHES = 16;
const COMPARED_BYTES = 4 * KiB;

interface Place {
  run: Run;
  index: number;
}

/** `expected` is the offset in the source at which the write most likely begins. */
export function findCopies(data: Buffer, runs: Run[], expected: number): Copy[] {
  const copies: Copy[] = [];
  const lastAt = data.length - ANCHOR_BYTES;
  let [covered, step, farSearches] = [0, ANCHOR_BYTES, 0];
  for (let at = 0; at <= lastAt;) {
    const anchor = data.subarray(at, at + ANCHOR_BYTES);
    const mayBeFar = (at === 0 || at - covered > NEAR_BYTES) && farSearches++ < MAX_FAR_SEARCHES;
    const place =
      search(runs, anchor, expected + at, 0) ??
      search(runs, anchor, expected + at, NEAR_BYTES) ??
      (mayBeFar ? search(runs, anchor, expected + at, Infinity) : undefined);
    if (place) {
      const copy = widen(data, at, covered, place);
      copies.push(copy);
      expected = copy.offset - copy.at;
      at = covered = copy.at + copy.length;
      step = ANCHOR_BYTES;
    } else {
      at = at < lastAt ? Math.min(at + step, lastAt) : Infinity;
      step = Math.min(2 * step, MAX_STEP_BYTES);
    }
  }
  return copies;
}

function search(runs: Run[], anchor: Buffer, offset: number, reach: number): Place | undefined {
  for (const run of runs) {
    const [from, to] = [Math.max(0, offset - reach - run.start), offset + reach + anchor.length - run.start];
    const found = to > from ? run.bytes.subarray(from, to).indexOf(anchor) : -1;
    if (found >= 0) return { run, index: from + found };
  }
  return undefined;
}

/** Extends a match at `at` in both directions, but not back before `leastAt`. */
function widen(data: Buffer, at: number, leastAt: number, { run: { start, bytes }, index }: Place): Copy {
  while (at > leastAt && index > 0 && data[at - 1] === bytes[index - 1]) [at, index] = [at - 1, index - 1];
  const most = Math.min(data.length - at, bytes.length - index);
  let length = 0;
  const matchesNext = (count: number): boolean =>
    data.compare(bytes, index + length, index + length + count, at + length, at + length + count) === 0;
  while (length + COMPARED_BYTES <= most && matchesNext(COMPARED_BYTES)) length += COMPARED_BYTES;
  while (length < most && data[at + length] === bytes[index + length]) length++;
  return { at, offset: start + index, length };
}
