/**
 * The intent: a stored note of the operation that is about to change the tree.
 *
 * The tree and the controller's state cannot commit together. So the state commits before each change to the tree, with
 * an intent that names the operation. Each cache has one at most. After a crash of the controller, those operations alone
 * may or may not have taken effect, and `explains` tells its changes from an outside edit. An intent holds checksums of a write's bytes, not the
 * bytes.
 */
import { crc32 } from 'node:zlib';
import type { Attributes } from '../../base/attributes.js';
import { alignedPieces, isAllZeros, MiB, NO_BYTES, type Range } from '../../base/bytes.js';
import { crc32OfPieces } from '../../base/checksum.js';
import { decode, encode, flag, i64, list, struct, trailing, u16, u32, u53, type ValueOf } from '../../base/layout.js';
import { changesContent, type OperationOf, type Shipment, shipmentLayout, timeOf } from '../../journal/operations.js';
import { isMarkedBy, MARK_WINDOW_NS } from '../../journal/progress-mark.js';
import { xattrsLayout } from '../../journal/records.js';
import type { TreeFile, TreeNode } from '../../tree/tree.js';
import type { Context } from '../context.js';

/** A write that is interrupted by a kill stops at a page boundary. */
const PAGE_BYTES = 4096;
/** A change made more than this long after the intent is another writer's, whatever it looks like. */
const LONGEST_OPERATION_NS = 5_000_000_000n;

const intentLayout = struct({
  cache: u53,
  startedAt: i64,
  shipment: shipmentLayout,
  pageCrcs: list(u16, u32),
  /** The operation is a write with an `append` condition. Its offset here is where the file ended. */
  isAppend: trailing(flag),
  /** See `Work`. */
  isExchange: trailing(flag),
  /** Those of a creation's `inherits` condition. */
  acls: trailing(xattrsLayout),
});
export type Intent = ValueOf<typeof intentLayout>;

/** With `isExchange`, the operation is a rename that gives its own entry to the object that it replaces. */
export type Work = Shipment & { isExchange?: boolean | undefined };

const pagesOf = ({ offset, length }: OperationOf<'write'>): Range[] => [
  ...alignedPieces({ start: offset, end: offset + length }, PAGE_BYTES),
];

const crcOf = (data: Buffer, dataOffset: number, { start, end }: Range): number =>
  crc32(data.subarray(start - dataOffset, end - dataOffset));

/** Call it within a job. It commits the job's transaction so far, and begins a new one. */
export function recordIntent(
  { state, clock }: Context,
  cache: number,
  shipment: Work,
  { isAppend, acls }: Pick<Intent, 'isAppend' | 'acls'> = {},
): void {
  const { operation, data, isExchange } = shipment;
  const pageCrcs = operation.kind === 'write' ? crc32OfPieces(data, operation.offset, PAGE_BYTES) : [];
  state.caches.setIntent(
    cache,
    encode(intentLayout, {
      cache,
      startedAt: clock.stamp(),
      shipment: { ...shipment, data: NO_BYTES },
      pageCrcs,
      // A trailing field cannot be left out ahead of another.
      isAppend: isAppend || (isExchange || acls ? false : undefined),
      isExchange: isExchange ?? (acls && false),
      acls,
    }),
  );
  state.commit();
  state.begin();
}

export const decodeIntent = (stored: Buffer): Intent => decode(intentLayout, stored);

/**
 * Whether the operation, complete or partial, accounts for the difference between `before` and the object in the tree.
 */
export async function explains(context: Context, intent: Intent, before: Attributes, node: TreeNode): Promise<boolean> {
  const { operation } = intent.shipment;
  const { attributes } = await node.stat();
  const { size, mtime, ctime } = attributes;
  if (operation.kind === 'copy') {
    const source = await context.locator.find(operation.sourceId, intent.cache);
    // A copy can take any time, so only its bytes can tell. Without the source, only a change at its very start is ours.
    const isEarly = ctime <= intent.startedAt + MARK_WINDOW_NS;
    return size === operation.length && ((!source && isEarly) || isPartlyCopied(source?.node, node, size));
  }
  if (ctime > intent.startedAt + LONGEST_OPERATION_NS) return false;
  const time = timeOf(operation);
  if (time !== undefined && isMarkedBy(time, attributes) && mtime === before.mtime && size === before.size) return true;
  // At every step of a change to its content, a file has either the mark or the operation's own time.
  const isTimed = time === undefined || mtime === time || isMarkedBy(time, attributes);
  if (changesContent(operation) && !isTimed && keepsTimes(context, before, attributes)) return false;
  if (operation.kind === 'write')
    return explainsWrite(operation, intent.pageCrcs, { before: before.size, now: size }, node);
  const changes = operation.kind === 'change' ? operation.changes : {};
  const isTimeExpected = mtime === before.mtime || mtime === changes.mtime;
  if (changes.size === undefined) return size === before.size && isTimeExpected;
  // After a crash between the truncation and the setting of the mtime, the size is the only evidence.
  return size === changes.size && (isTimeExpected || size !== before.size || size === 0);
}

/** Whether the file ends with some pages of the intent's write, but not with all of them. */
export async function endsWithPartOf({ shipment: { operation }, ...intent }: Intent, node: TreeNode): Promise<boolean> {
  if (operation.kind !== 'write') return false;
  const { size, ctime } = (await node.stat()).attributes;
  const isPartial = size > operation.offset && size < operation.offset + operation.length;
  if (!isPartial || ctime > intent.startedAt + LONGEST_OPERATION_NS) return false;
  return explainsWrite(operation, intent.pageCrcs, { before: operation.offset, now: size }, node);
}

/** Whether each page of the file is the source's, or still a hole. */
async function isPartlyCopied(original: TreeNode | undefined, node: TreeNode, length: number): Promise<boolean> {
  const source = await original?.open({ read: true, asOwner: true, keepAtime: true });
  let copy: TreeFile | undefined;
  try {
    copy = await node.open({ read: true, asOwner: true, keepAtime: true });
    for (const { start, end } of alignedPieces({ start: 0, end: length }, MiB)) {
      const [found, wanted] = [await copy.read(start, end - start), await source?.read(start, end - start)];
      for (const page of alignedPieces({ start: 0, end: found.length }, PAGE_BYTES)) {
        const bytes = found.subarray(page.start, page.end);
        const known = wanted?.subarray(page.start, page.end) ?? NO_BYTES;
        const isCopied = bytes.subarray(0, known.length).equals(known) && isAllZeros(bytes.subarray(known.length));
        if (!isCopied && !isAllZeros(bytes)) return false;
      }
    }
    return true;
  } finally {
    copy?.close();
    source?.close();
  }
}

/** Whether the controller may set the file's times, and its filesystem stores them to the nanosecond. */
function keepsTimes({ tree, identity }: Context, before: Attributes, now: Attributes): boolean {
  const isPrecise = [before.ctime, now.ctime].some((time) => time % 100n !== 0n);
  return tree.sync !== undefined && isPrecise && [0, now.uid].includes(identity.uid);
}

/** The write's first page must match its checksum, and so must every page by which the file has grown. */
async function explainsWrite(
  write: OperationOf<'write'>,
  crcs: number[],
  size: { before: number; now: number },
  node: TreeNode,
): Promise<boolean> {
  const pages = pagesOf(write);
  if (size.now !== size.before && (size.now < size.before || !pages.some(({ end }) => end === size.now))) return false;
  // The atime is kept: if the power fails before the write is repeated, the cache's recovery needs the progress mark.
  const file = await node.open({ read: true, asOwner: true, keepAtime: true });
  const data = await file.read(write.offset, write.length).finally(() => file.close());
  const mustMatch = (page: Range, index: number): boolean =>
    index === 0 || (page.end > size.before && page.end <= size.now);
  return pages.every((page, index) => !mustMatch(page, index) || crcOf(data, write.offset, page) === crcs[index]);
}
