import { FsError } from '../../base/errors.js';
import type { LeaseReply } from '../../journal/leases.js';
import type { Session } from '../../remote/session.js';
import { WHOLE_FILE } from '../../store/extents.js';
import { type Context, Offline } from '../context.js';
import type { Caller, Lock, Locks } from '../filesystem.js';
import type { Lease } from './lease.js';

interface Holder {
  ino: number;
  handle: number | undefined;
  owner: bigint;
  isFlock: boolean;
  session: Session;
}

/** Locks that the controller keeps, so that they hold across machines. They end with the connection. */
export class SharedLocks implements Locks {
  readonly #context: Context;
  readonly #lease: Lease;
  /** Those who may hold a lock on some part of a file. */
  readonly #holders = new Set<Holder>();

  constructor(context: Context, lease: Lease) {
    this.#context = context;
    this.#lease = lease;
  }

  /** A program that believes in a lock which has lapsed could ruin the file for the next holder. */
  checkNotLost(ino: number): void {
    for (const holder of this.#holders) {
      if (holder.ino === ino && holder.session !== this.#context.link.session) {
        throw new FsError('EIO', 'a lock on the file was lost with the connection');
      }
    }
  }

  async find(ino: number, lock: Lock): Promise<Lock | undefined> {
    return (await this.#ask(ino, lock, 'test')).blocker;
  }

  async set(ino: number, lock: Lock, mayWait: boolean, caller: Caller): Promise<void> {
    const { owner, isFlock } = lock;
    const own = [...this.#holders].filter(
      (holder) => holder.ino === ino && holder.owner === owner && holder.isFlock === isFlock,
    );
    const { session } = this.#context.link;
    if (lock.type === 'unlock') {
      if (lock.start === 0 && lock.end >= WHOLE_FILE.end) for (const holder of own) this.#holders.delete(holder);
      if (own.some((holder) => holder.session === session)) await this.#ask(ino, lock, 'set');
      return;
    }
    this.checkNotLost(ino);
    if (!session) throw new Offline(this.#context.link);
    // Noted first, since a caller that is killed while it waits may be given the lock all the same.
    const holder = { ino, handle: caller.handle, owner, isFlock, session };
    if (own.length === 0) this.#holders.add(holder);
    const { blocker } = await this.#ask(
      ino,
      lock,
      mayWait ? 'wait' : 'set',
      mayWait ? caller.abortSignal?.() : undefined,
    );
    if (blocker && own.length === 0) this.#holders.delete(holder);
    if (blocker) throw new FsError('EAGAIN');
  }

  releaseOwner(ino: number, owner: bigint): Promise<void> {
    return this.#release((holder) => holder.ino === ino && holder.owner === owner && !holder.isFlock);
  }

  releaseHandle(handle: number): Promise<void> {
    return this.#release((holder) => holder.handle === handle);
  }

  async #release(matches: (holder: Holder) => boolean): Promise<void> {
    for (const { ino, owner, isFlock } of [...this.#holders].filter(matches)) {
      const unlocking = this.set(ino, { ...WHOLE_FILE, type: 'unlock', owner, isFlock, pid: 0 }, false, {
        uid: 0,
        gid: 0,
      });
      // Without a connection the lock is gone anyway.
      await unlocking.catch((error: unknown) =>
        error instanceof Offline ? undefined : Promise.reject(error as Error),
      );
    }
  }

  #ask(ino: number, lock: Lock, how: 'test' | 'set' | 'wait', signal?: AbortSignal): Promise<LeaseReply> {
    const { link, store } = this.#context;
    if (!link.session) throw new Offline(link);
    return this.#lease.ask(link.session, { kind: 'lock', id: store.nodes.get(ino).id, lock, how }, signal);
  }
}
