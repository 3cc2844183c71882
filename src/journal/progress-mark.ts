/**
 * The progress mark, which the controller puts in a file's atime while it changes the file's content for a cache.
 *
 * The kernel sets the mtime by its own clock, and the controller then replaces that with the operation's time. After a
 * crash between the two, only the mark shows who made the change. The mark's whole milliseconds are the end of its
 * window, by the server's clock, and the nanoseconds below them are a hash of the operation's time. The mark is thus later
 * than the change, and under `relatime` no reader replaces it.
 */
import type { Attributes } from '../base/attributes.js';

const MS = 1_000_000n;
/** A ctime further than this from the making of the mark is that of another writer, who came after it was left behind. */
export const MARK_WINDOW_MS = 200;
export const MARK_WINDOW_NS = BigInt(MARK_WINDOW_MS) * MS;

const hashOf = (time: bigint): bigint => BigInt.asUintN(64, time) % 999_983n;

export const progressMark = (operationTime: bigint, now: bigint): bigint =>
  now - (now % MS) + MARK_WINDOW_NS + hashOf(operationTime);

/** Whether the last change to the file was made under the operation's mark. */
export function isMarkedBy(operationTime: bigint, { atime, ctime }: Attributes): boolean {
  return (
    atime % MS === hashOf(operationTime) && Math.abs(Number((ctime - atime + MARK_WINDOW_NS) / MS)) < MARK_WINDOW_MS
  );
}
