/**
 * The progress mark, which the controller puts in a file's atime while it changes the file's content for a cache.
 *
 * The kernel sets the mtime by its own clock, and the controller then replaces that with the operation's time. After a
 * crash between the two, only the mark shows who made the change. The mark's whole milliseconds are the server's time,
 * and the nanoseconds below them are a hash of the operation's time.
 */
import type { Attributes } from '../base/attributes.js';

const MS = 1_000_000n;
/** A ctime further than this from the mark is that of another writer's change, made after the mark was left behind. */
export const MARK_WINDOW_MS = 200;

const hashOf = (time: bigint): bigint => BigInt.asUintN(64, time) % 999_983n;

export const progressMark = (operationTime: bigint, now: bigint): bigint => now - (now % MS) + hashOf(operationTime);

/** Whether the last change to the file was made under the operation's mark. */
export function isMarkedBy(operationTime: bigint, { atime, ctime }: Attributes): boolean {
  return atime % MS === hashOf(operationTime) && Math.abs(Number((ctime - atime) / MS)) < MARK_WINDOW_MS;
}
