/**
 * Delta writes, by which a cache ships only those bytes of a write that the server lacks.
 *
 * A delta changes how one shipment is encoded, and nothing else: the oplog holds the plain write. The controller rebuilds
 * the write's bytes and checks their hash. If that fails, it refuses the write as `mismatch`, and the cache ships it whole.
 */
import { flag, list, struct, u16, u32, u53, union, type ValueOf } from '../base/layout.js';
import { hashLayout } from './deltas.js';

/** The write has the source's bytes from `offset` at its position `at`. Copies are in order, and do not overlap. */
const copyLayout = struct({ at: u32, offset: u53, length: u32 });
export type Copy = ValueOf<typeof copyLayout>;

/** The shipment's `data` holds, in order, the bytes that no copy covers. `hash` is that of the whole write. */
const recipe = { copies: list(u16, copyLayout), hash: hashLayout };

export const writeDeltaLayout = union({
  none: {},
  /** With a truncation: the controller first sets the file's first `length` bytes aside, as its basis. */
  keepBasis: { length: u53 },
  /** The source is the basis that was kept for the file in this session. */
  fromBasis: recipe,
  /** The source is another file, named as in a binding. */
  fromFile: { node: u53, id: u53, ...recipe },
  /** For a controller with the `holes` capability: the write is all zeros, and its shipment holds none. */
  zeros: { isHole: flag },
});
export type WriteDelta = ValueOf<typeof writeDeltaLayout>;

/** Both sides drop the basis of a rewrite once it has gone unused for this long. */
export const KEEP_UNUSED_BASIS_MS = 30_000;

export const NO_DELTA: WriteDelta = { kind: 'none' };

export const copiedBytes = (copies: Copy[]): number => copies.reduce((sum, { length }) => sum + length, 0);

/** The bytes of a write that no copy covers. */
export function literalsOf(data: Buffer, copies: Copy[]): Buffer {
  const starts = [0, ...copies.map(({ at, length }) => at + length)];
  return Buffer.concat(starts.map((start, index) => data.subarray(start, copies[index]?.at)));
}

/** The reverse of `literalsOf`. Returns undefined if the parts do not add up to `length` bytes. */
export async function rebuild(
  literals: Buffer,
  copies: Copy[],
  length: number,
  readSource: (offset: number, length: number) => Promise<Buffer>,
): Promise<Buffer | undefined> {
  if (literals.length + copiedBytes(copies) !== length) return undefined;
  const data = Buffer.alloc(length);
  let [filled, taken] = [0, 0];
  for (const copy of copies) {
    if (copy.at < filled || taken + copy.at - filled > literals.length) return undefined;
    literals.copy(data, filled, taken, (taken += copy.at - filled));
    if ((await readSource(copy.offset, copy.length)).copy(data, copy.at) !== copy.length) return undefined;
    filled = copy.at + copy.length;
  }
  literals.copy(data, filled, taken);
  return data;
}
