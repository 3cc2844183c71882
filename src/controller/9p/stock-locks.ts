import { FsError } from '../../base/errors.js';
import type { LockHandle } from '../../styx/server/service.js';
import type { Context } from '../context.js';
import type { Peer } from '../peer.js';
import { AT_ONCE, FileLocks } from '../strict/file-locks.js';
import type { Leases } from '../strict/leases.js';
import { NO_CACHE } from '../tracking/versions.js';

/**
 * The locks of stock 9P clients. They have a table of their own, since they take no part in leases. Strict caches meet
 * them as real locks, like those of any program on the server.
 */
export class StockLocks {
  readonly #locks: FileLocks;
  readonly #leases: Leases;

  constructor(context: Context, leases: Leases) {
    this.#leases = leases;
    this.#locks = new FileLocks(context);
  }

  open(id: number, context: Context, peer: Peer): LockHandle {
    const holder = {
      uuid: '',
      cache: NO_CACHE,
      peer,
      context,
      isOver: false,
      continues: false,
      sendPosition: () => undefined,
    };
    const checkInScope = async (): Promise<unknown> => context.scope && context.jobs.run(() => context.locator.get(id));
    return {
      set: async (lock) => {
        if (lock.type === 'write' && peer.readOnly) throw new FsError('EROFS');
        if (lock.type !== 'unlock') await checkInScope();
        if (lock.type !== 'unlock' && this.#leases.expectsReclaims) return false;
        return (await this.#locks.set(id, holder, { ...lock, owner: 0n, pid: 0 }, AT_ONCE)) === undefined;
      },
      blocker: (lock) => checkInScope().then(() => this.#locks.blocker(id, holder, { ...lock, owner: 0n, pid: 0 })),
      close: async () => this.#locks.releaseAll(holder),
    };
  }
}
