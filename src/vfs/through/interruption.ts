import { type Clock, sleep } from '../../base/clock.js';
import type { ForeignServer } from '../../remote/foreign.js';
import type { Caller } from '../filesystem.js';

/** How long a request may stay unanswered, by a server that answers others, before its file is taken for a device. */
const GRACE_MS = 1000;

/**
 * Makes a request on a file that may be a device, and so may block for good. A signal that the caller handles must
 * end a wait for a device, but must not fail a call on an ordinary empty file, which looks the same. So such a signal
 * aborts the request only once that is seen to block, and never because the link is slow or silent.
 */
export async function interruptibly<T>(
  clock: Clock,
  server: ForeignServer,
  caller: Caller,
  request: (signal?: AbortSignal) => Promise<T>,
): Promise<T> {
  const signalled = caller.abortSignal?.();
  if (!signalled) return request();
  const blocked = new AbortController();
  let isAnswered = false;
  const isWaiting = (): boolean => !isAnswered && !caller.interrupted;
  // If the link fails, so does the request.
  const roundTrip = (): Promise<unknown> => server.stat([]).catch(() => undefined);
  const abortIfBlocked = async (): Promise<void> => {
    for (let round = 0; round < 2 && isWaiting(); round++) {
      await sleep(clock, GRACE_MS / 2);
      if (isWaiting()) await roundTrip();
    }
    // The server may answer the request just after the probe that was held up with it.
    if (isWaiting()) await sleep(clock, GRACE_MS / 2);
    if (!isAnswered) blocked.abort();
  };
  const onSignal = (): void => void abortIfBlocked();
  if (signalled.aborted) onSignal();
  else signalled.addEventListener('abort', onSignal, { once: true });
  try {
    return await request(blocked.signal);
  } finally {
    isAnswered = true;
    signalled.removeEventListener('abort', onSignal);
  }
}
