/**
 * The tree and the state cannot commit together. So the state commits before each change to the tree, naming the
 * operation that is about to run: after a crash, that one alone is in doubt.
 */
import { crc32 } from 'node:zlib';
import type { Attributes } from '../../base/attributes.js';
import { alignedPieces, NO_BYTES, type Range } from '../../base/bytes.js';
import { decode, encode, i64, list, struct, u16, u32, u53, type ValueOf } from '../../base/layout.js';
import { type OperationOf, type Shipment, shipmentLayout, timeOf } from '../../journal/operations.js';
import { isMarkedBy } from '../../journal/progress-mark.js';
import type { TreeNode } from '../../tree/tree.js';
import type { Context } from '../context.js';

/** A write that is killed stops at the end of a page. */
const PAGE_BYTES = 4096;
/** A change that is later than this is someone else's, whatever it looks like. */
const LONGEST_OPERATION_NS = 5_000_000_000n;

const intentLayout = struct({ cache: u53, startedAt: i64, shipment: shipmentLayout, pageCrcs: list(u16, u32) });
export type Intent = ValueOf<typeof intentLayout>;

const pagesOf = ({ offset, length }: OperationOf<'write'>): Range[] => [
  ...alignedPieces({ start: offset, end: offset + length }, PAGE_BYTES),
];

const crcOf = (data: Buffer, dataOffset: number, { start, end }: Range): number =>
  crc32(data.subarray(start - dataOffset, end - dataOffset));

export function recordIntent({ state, clock }: Context, cache: number, shipment: Shipment): void {
  const { operation, data } = shipment;
  const pages = operation.kind === 'write' ? pagesOf({ ...operation, length: data.length }) : [];
  const pageCrcs = pages.map((page) => crcOf(data, pages[0]?.start ?? 0, page));
  state.setIntent(
    encode(intentLayout, {
      cache,
      startedAt: clock.stamp(),
      shipment: { ...shipment, data: NO_BYTES },
      pageCrcs,
    }),
  );
  state.commit();
  state.begin();
}

export function unfinishedIntent({ state }: Context): Intent | undefined {
  return state.intent && decode(intentLayout, state.intent);
}

/** Whether the operation, whole or cut short, accounts for how an object that it acts on has changed. */
export async function explains(intent: Intent, before: Attributes, node: TreeNode): Promise<boolean> {
  const { operation } = intent.shipment;
  const { attributes } = await node.stat();
  const { size, mtime, ctime } = attributes;
  if (operation.kind === 'copy') return size === operation.length;
  if (ctime > intent.startedAt + LONGEST_OPERATION_NS) return false;
  const time = timeOf(operation);
  if (time !== undefined && isMarkedBy(time, attributes) && mtime === before.mtime && size === before.size) return true;
  if (operation.kind === 'write')
    return explainsWrite(operation, intent.pageCrcs, { before: before.size, now: size }, node);
  const changes = operation.kind === 'change' ? operation.changes : {};
  const isTimeExpected = mtime === before.mtime || mtime === changes.mtime;
  if (changes.size === undefined) return size === before.size && isTimeExpected;
  // Between the truncation and the setting of the time, only the size tells.
  return size === changes.size && (isTimeExpected || size !== before.size || size === 0);
}

/** The first page must be ours, and so must all by which the file has grown. */
async function explainsWrite(
  write: OperationOf<'write'>,
  crcs: number[],
  size: { before: number; now: number },
  node: TreeNode,
): Promise<boolean> {
  const pages = pagesOf(write);
  if (size.now !== size.before && (size.now < size.before || !pages.some(({ end }) => end === size.now))) return false;
  // If the power fails before the write is repeated, the cache will need the mark in the access time.
  const file = await node.open({ read: true, asOwner: true, keepAtime: true });
  const data = await file.read(write.offset, write.length).finally(() => file.close());
  const mustMatch = (page: Range, index: number): boolean =>
    index === 0 || (page.end > size.before && page.end <= size.now);
  return pages.every((page, index) => !mustMatch(page, index) || crcOf(data, write.offset, page) === crcs[index]);
}
