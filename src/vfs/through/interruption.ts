import { type Clock, sleep } from '../../base/clock.js';
import type { ForeignServer } from '../../remote/foreign.js';
import type { Caller } from '../filesystem.js';

/** How long a request may stay unanswered, by a server that answers others, before its file is taken for a device. */
const GRACE_MS = 1000;

/**
 * Runs a request on a file that may be a device, and so may block forever. A signal that the caller handles must end a
 * wait for a device, but must not fail a call on an ordinary empty file, which looks the same. So a signal aborts the
 * request only once the server has answered later probes and not the request, and never because the link is slow or
 * silent.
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
  // The probe's error can be ignored: if the link fails, the request fails too.
  const roundTrip = (): Promise<unknown> => server.stat([]).catch(() => undefined);
  const abortIfBlocked = async (): Promise<void> => {
    for (let round = 0; round < 2 && isWaiting(); round++) {
      await sleep(clock, GRACE_MS / 2);
      if (isWaiting()) await roundTrip();
    }
    // A stall of the server or link delays both the probe and the request, whose reply may come just after the probe's.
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
