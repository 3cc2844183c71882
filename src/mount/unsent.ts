/** Sends a cache's unsent work before a mount or relay ends, and sums up what is left. */
import { every, systemClock } from '../base/clock.js';
import { messageOf } from '../base/errors.js';
import type { ProgressListener } from '../host/calls.js';
import type { Namespace } from './namespace/namespace.js';
import { flushAcross, statusOf } from './namespace/sending.js';

/** How long a mount or relay goes on sending after it is told to stop. */
export const STOP_GRACE_MS = 10_000;
/** The `reason` for work that is still unsent after STOP_GRACE_MS. */
export const STOPPED_REASON = 'it was told to stop';

const PROGRESS_MS = 200;

/** The work that could not be sent before an unmount, and that stays in the cache. */
export interface UnsentSummary {
  pendingOps: number;
  pendingBytes: number;
  conflicts: number;
  /** Why sending stopped early, if it did. */
  reason: string | undefined;
  /** The process that served the mount. */
  pid: number;
}

/** Waits for `work`, and meanwhile reports how many of the unsent bytes have been sent. */
export async function whileDraining<T>(
  namespace: Namespace,
  onProgress: ProgressListener,
  work: Promise<T>,
): Promise<T> {
  let totalBytes = 0;
  const report = (): void => {
    const { pendingBytes } = statusOf(namespace);
    totalBytes = Math.max(totalBytes, pendingBytes);
    onProgress({ doneBytes: totalBytes - pendingBytes, totalBytes });
  };
  report();
  return work.finally(every(systemClock, PROGRESS_MS, report));
}

export function unsentSummaryOf(namespace: Namespace, reason: string | undefined): UnsentSummary {
  const { pendingOps, pendingBytes, conflicts } = statusOf(namespace);
  return { pendingOps, pendingBytes, conflicts, reason, pid: process.pid };
}

/** Resolves to the reason if the unsent work could not all be sent, and otherwise to undefined. */
export const tryToSend = (namespace: Namespace, mayReconnect = true): Promise<string | undefined> =>
  flushAcross(namespace, mayReconnect).then(() => undefined, messageOf);
