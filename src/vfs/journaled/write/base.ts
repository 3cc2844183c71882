/**
 * The base of a file: the content that its unsent work builds on. The cache knows it in part or whole, from the file's
 * bytes that the server has too, and from its originals (store/originals.ts).
 */
import { alignedPieces, MiB, type Range } from '../../../base/bytes.js';
import { MAX_PAYLOAD_BYTES } from '../../../journal/control-tree.js';
import type { Extent } from '../../../store/extents.js';
import { serverSizeOf } from '../../../store/nodes.js';
import { BEFORE_ALL } from '../../../store/oplog.js';
import { basisOf, originalsOf } from '../../../store/owners.js';
import type { Store } from '../../../store/store.js';
import { LaterTruncations } from './later-truncations.js';

/** A longer run of zeros counts as unknown, since hashing a huge hole would hold up all unsent work. */
const MAX_ZEROS_BYTES = 256 * MiB;
/** A larger base is not read into memory. */
const MAX_READ_BYTES = 4 * MiB;

export const isHugeHole = ({ block, start, end }: Extent): boolean => block === null && end - start > MAX_ZEROS_BYTES;

export interface Run extends Range {
  /** Undefined if they are damaged. */
  bytes: Buffer | undefined;
}

/** How many bytes the runs cover. They may overlap. */
export function bytesCovered(runs: Range[]): number {
  let [count, at] = [0, 0];
  for (const { start, end } of runs.toSorted((one, other) => one.start - other.start)) {
    count += Math.max(0, end - Math.max(at, start));
    at = Math.max(at, end);
  }
  return count;
}

export class Base {
  readonly size: number;

  readonly #store: Store;
  readonly #ino: number;
  readonly #truncations: LaterTruncations;

  constructor(store: Store, ino: number) {
    this.#store = store;
    this.#ino = ino;
    this.#truncations = new LaterTruncations(store.oplog);
    this.size = serverSizeOf(store.nodes.get(ino));
  }

  /** Undefined unless all of it is known, and it is small. */
  read(): Buffer | undefined {
    if (this.size > MAX_READ_BYTES) return undefined;
    const runs = this.runsIn({ start: 0, end: this.size }).filter(({ bytes }) => bytes);
    if (bytesCovered(runs) < this.size) return undefined;
    const whole = Buffer.alloc(this.size);
    for (const { start, bytes } of runs) bytes?.copy(whole, start);
    return whole;
  }

  /** The parts of which something may be known. Each fits one query. */
  *pieces(): Generator<Range, undefined> {
    const { extents } = this.#store;
    for (let at = 0; ;) {
      const next = this.#owners().flatMap((owner) => extents.firstStoredAfter(owner, at) ?? []);
      const start = Math.max(at, Math.min(...next.map((extent) => (isHugeHole(extent) ? extent.end : extent.start))));
      if (start >= this.size) return;
      const [piece] = alignedPieces({ start, end: this.size }, MAX_PAYLOAD_BYTES);
      at = (piece as Range).end;
      yield piece as Range;
    }
  }

  /** What is known of the range at this moment. Programs may write on, which moves bytes to the originals. */
  runsIn(range: Range): Run[] {
    return this.#owners().flatMap((owner) =>
      this.#rangesOf(owner, range).map((run) => ({ ...run, bytes: this.#store.extents.readWhole(owner, run) })),
    );
  }

  #owners(): number[] {
    const { ino, isBasisOriginal } = this.#store.nodes.get(this.#ino);
    return [ino, originalsOf(ino), ...(isBasisOriginal ? [basisOf(ino)] : [])];
  }

  #rangesOf(owner: number, range: Range): Range[] {
    const { extents, originals } = this.#store;
    const uncut = owner === this.#ino ? this.#truncations.leastSizeAfter(owner, { id: BEFORE_ALL }) : Infinity;
    const limit = Math.min(range.end, uncut);
    const runs: Range[] = [];
    for (const extent of extents.overlapping(owner, { start: range.start, end: limit })) {
      const [start, end] = [Math.max(range.start, extent.start), Math.min(limit, originals.sentPartOf(extent).end)];
      if (start >= end || isHugeHole(extent)) continue;
      const last = runs.at(-1);
      if (last?.end === start) last.end = end;
      else runs.push({ start, end });
    }
    return runs;
  }
}
