/**
 * Puts O_APPEND writes in the oplog as live appends (store/live-appends.ts). Another writer's bytes can land between two
 * operations, so each write(2) is kept within one operation, even across a window's edge.
 */
import { alignedPieces, KiB, type Range } from '../../../base/bytes.js';
import type { Clock } from '../../../base/clock.js';
import type { Context } from '../../cache/context.js';
import { WRITE_WINDOW_BYTES } from './coalescing.js';

/** The longest operation for which a batch always has room. A longer write is split. */
const MAX_WHOLE_BYTES = 2 * WRITE_WINDOW_BYTES;
const PAGE_BYTES = { least: 4 * KiB, most: 64 * KiB };
/** How long a program gets to send the rest of a write(2). It needs only to be scheduled. */
const WAIT_FOR_REST_MS = 250;

/**
 * The kernel sends the first page of a write(2) as a request of its own if it does not have the rest of that page
 * (fuse_fill_write_pages in fs/fuse/file.c). Nothing in the request says that more follows.
 */
function mayBeFirstPart(offset: number, length: number): boolean {
  const isAligned = (position: number): boolean => position % PAGE_BYTES.least === 0;
  return !isAligned(offset) && isAligned(offset + length) && length < PAGE_BYTES.most;
}

/** The time until which the rest of an append's write(2) is awaited, if more of it may follow. */
export function unfinishedUntilMsOf(clock: Clock, kernelOffset: number, length: number): number | undefined {
  return mayBeFirstPart(kernelOffset, length) ? clock.now() + WAIT_FOR_REST_MS : undefined;
}

export function canAppendLive({ store, link }: Context): boolean {
  return (
    store.oplog.appends.isEnabled && (link.session !== undefined || link.isMoving) && store.header.can('conditions')
  );
}

/**
 * Stores the bytes at `start`, which is the file's end, and puts them in the oplog. `kernelOffset` is where the kernel
 * took that end to be. Call within a transaction.
 */
export function appendLive(context: Context, ino: number, start: number, data: Buffer, kernelOffset: number): bigint {
  const { store, clock } = context;
  const range = { start, end: start + data.length };
  const time = clock.stamp();
  const unfinishedUntilMs = unfinishedUntilMsOf(clock, kernelOffset, data.length);
  for (const piece of data.length <= MAX_WHOLE_BYTES ? [range] : alignedPieces(range, WRITE_WINDOW_BYTES)) {
    const id =
      extendLast(context, ino, piece, time) ??
      store.oplog.append({ kind: 'write', node: ino, offset: piece.start, length: piece.end - piece.start, time });
    store.extents.write(ino, piece.start, data.subarray(piece.start - start, piece.end - start), id);
    store.oplog.appends.add(ino, id, unfinishedUntilMs);
  }
  return time;
}

/** Adds the range to the file's last operation, if that is an unshipped live append with room. Returns its id if so. */
function extendLast({ store: { oplog } }: Context, ino: number, range: Range, time: bigint): number | undefined {
  const last = oplog.lastOfNode(ino);
  if (last?.sequence !== null || last.operation.kind !== 'write' || !oplog.appends.has(ino, last.id)) return undefined;
  const { offset, length } = last.operation;
  const maxBytes = oplog.appends.unfinishedUntilMs(ino, last.id) === undefined ? WRITE_WINDOW_BYTES : MAX_WHOLE_BYTES;
  if (offset + length !== range.start || range.end - offset > maxBytes || last.id <= oplog.index.barrierOf(ino))
    return undefined;
  oplog.rewrite(last, { ...last.operation, length: range.end - offset, time });
  return last.id;
}
