/**
 * While the controller changes a file's content for a cache, the file's access time holds a mark. The kernel sets the
 * mtime by its own clock until the operation's time replaces it, so after a crash in between only the mark shows whose
 * change that was. Its milliseconds are the server's time, and its nanoseconds a hash of the operation's.
 */
import type { Attributes } from '../base/attributes.js';

const MS = 1_000_000n;
/** A change that is further from its mark than this is someone else's, made after the mark was left behind. */
export const MARK_WINDOW_MS = 200;

const hashOf = (time: bigint): bigint => BigInt.asUintN(64, time) % 999_983n;

export const progressMark = (operationTime: bigint, now: bigint): bigint => now - (now % MS) + hashOf(operationTime);

/** Whether the last change to the file was made under the operation's mark. */
export function isMarkedBy(operationTime: bigint, { atime, ctime }: Attributes): boolean {
  return atime % MS === hashOf(operationTime) && Math.abs(Number((ctime - atime) / MS)) < MARK_WINDOW_MS;
}
