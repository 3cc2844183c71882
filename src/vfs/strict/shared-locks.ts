import { FsError } from '../../base/errors.js';
import type { LeaseReply } from '../../journal/leases.js';
import { LockTable } from '../../journal/lock-table.js';
import type { Session } from '../../remote/session.js';
import { WHOLE_FILE } from '../../store/extents.js';
import { type Context, Offline } from '../cache/context.js';
import type { Caller, Lock, Locks } from '../filesystem.js';
import type { Lease } from './lease.js';

/** An owner that holds locks on a file, and the session in which they were granted. */
interface Holder {
  ino: number;
  handle: number | undefined;
  owner: bigint;
  isFlock: boolean;
  session: Session;
}

/** fcntl and flock locks that the controller keeps, so that they hold across machines. They end with the session. */
export class SharedLocks implements Locks {
  readonly #context: Context;
  readonly #lease: Lease;
  /** The ranges that this mount has been granted, by inode and owner. */
  readonly #granted = new LockTable<null>();
  readonly #holders = new Set<Holder>();

  constructor(context: Context, lease: Lease) {
    this.#context = context;
    this.#lease = lease;
  }

  /**
   * Throws if a lock on the file ended with an earlier session. A program that still relies on that lock could corrupt
   * the file for the next holder.
   */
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
    const { session } = this.#context.link;
    if (lock.type === 'unlock') {
      const isHeldOnServer = session !== undefined && this.#holderOf(ino, lock)?.session === session;
      this.#record(ino, lock);
      if (isHeldOnServer) await this.#ask(ino, lock, 'set');
      return;
    }
    this.checkNotLost(ino);
    const { blocker } = await this.#ask(
      ino,
      lock,
      mayWait ? 'wait' : 'set',
      mayWait ? caller.abortSignal?.() : undefined,
    );
    // A flock that cannot be converted is given up, as on a local disk.
    if (blocker && lock.isFlock) this.#record(ino, { ...lock, type: 'unlock' });
    if (blocker) throw new FsError('EAGAIN');
    if (!this.#holderOf(ino, lock))
      this.#holders.add({ ...lock, ino, handle: caller.handle, session: session as Session });
    this.#record(ino, lock);
    // A caller that was killed while waiting has closed the file already, so nothing else would release this lock.
    if (caller.interrupted) await this.set(ino, { ...lock, type: 'unlock' }, false, caller);
  }

  releaseOwner(ino: number, owner: bigint): Promise<void> {
    return this.#release((holder) => holder.ino === ino && holder.owner === owner && !holder.isFlock);
  }

  releaseHandle(handle: number): Promise<void> {
    return this.#release((holder) => holder.handle === handle);
  }

  #holderOf(ino: number, { owner, isFlock }: Lock): Holder | undefined {
    return [...this.#holders].find(
      (holder) => holder.ino === ino && holder.owner === owner && holder.isFlock === isFlock,
    );
  }

  #record(ino: number, lock: Lock): void {
    this.#granted.set(ino, null, lock);
    const holder = this.#holderOf(ino, lock);
    if (holder && !this.#granted.holdsAny(ino, null, lock)) this.#holders.delete(holder);
  }

  async #release(matches: (holder: Holder) => boolean): Promise<void> {
    for (const { ino, owner, isFlock } of [...this.#holders].filter(matches)) {
      const unlocking = this.set(ino, { ...WHOLE_FILE, type: 'unlock', owner, isFlock, pid: 0 }, false, {
        uid: 0,
        gid: 0,
      });
      // Without a session, the lock has ended anyway.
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
