/** Lets a call wait for a group's next leader, where with a lone controller it would fail. */
import { FsError } from '../../base/errors.js';
import { MAX_MOVES } from '../../remote/group/leader-finder.js';
import type { Link } from '../../remote/link.js';
import { Offline } from '../cache/context.js';

/** Resolves once a call that has failed `moves` times before may be made again. Throws the error if it may not. */
export async function rideOut(link: Link, error: unknown, moves: number, signal?: AbortSignal): Promise<void> {
  if (!(error instanceof Offline) || !link.group || moves >= MAX_MOVES) throw error;
  let interrupt = (): void => undefined;
  const interrupted = new Promise<undefined>((resolve) => (interrupt = () => resolve(undefined)));
  signal?.addEventListener('abort', interrupt);
  const session = signal?.aborted ? undefined : await Promise.race([link.untilMoved(), interrupted]);
  signal?.removeEventListener('abort', interrupt);
  if (signal?.aborted) throw new FsError('EINTR');
  if (!session) throw new Offline(link);
}

/** Repeats the work with each new leader. */
export async function acrossMoves<T>(link: Link, work: () => Promise<T>): Promise<T> {
  for (let moves = 0; ; moves++) {
    try {
      return await work();
    } catch (error) {
      await rideOut(link, error, moves);
    }
  }
}
