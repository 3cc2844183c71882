import { FsError, hasCode, isExpected } from '../../base/errors.js';
import { Signal } from '../../base/waiting.js';
import { type Claim, type LeaseReply, MAX_CLAIMS } from '../../journal/leases.js';
import { LockTable, overlap } from '../../journal/lock-table.js';
import type { Session } from '../../remote/session.js';
import { WHOLE_FILE } from '../../store/extents.js';
import { type Context, Offline } from '../cache/context.js';
import type { Caller, Lock, Locks } from '../filesystem.js';
import type { Lease } from './lease.js';
import type { Holdings, LeaseRequests } from './lease-requests.js';
import { acrossMoves, rideOut } from './moves.js';

/** An owner that holds locks on a file, and the session in which they were granted or claimed. */
interface Holder {
  ino: number;
  handle: number | undefined;
  owner: bigint;
  isFlock: boolean;
  /** Undefined while only this mount knows of the locks. */
  session: Session | undefined;
  /** What the controller knows the locks by. The node can lose its id before they are released. */
  id: number;
  isLost?: boolean;
}

/** A request for a lock that has yet to be answered. */
interface Request {
  ino: number;
  lock: Lock;
  /** The owner has claimed less than it held, since the last leader may have acted on this request. */
  hasWeakenedClaim: boolean;
}

interface Answer {
  blocker: Lock | undefined;
  session: Session | undefined;
}

/** A flock is released before its owner waits for the exclusive one. */
const isFlockUpgrade = (held: Lock, asked: Lock): boolean =>
  asked.isFlock && held.type === 'read' && asked.type === 'write';

const isDowngrade = (held: Lock, asked: Lock): boolean =>
  held.type === 'write' && asked.type === 'read' && overlap(held, asked);

/** What is sure to be left of a lock, whether or not the owner's request has taken effect. */
function remainsOf(held: Lock, asked: Lock): Lock[] {
  if (isFlockUpgrade(held, asked)) return [];
  if (!isDowngrade(held, asked)) return [held];
  const [start, end] = [Math.max(held.start, asked.start), Math.min(held.end, asked.end)];
  const parts: Lock[] = [
    { ...held, end: start },
    { ...held, type: 'read', start, end },
    { ...held, start: end },
  ];
  return parts.filter((part) => part.start < part.end);
}

/**
 * fcntl and flock locks that the controller keeps, so that they hold across machines. They end with the session, unless a
 * group's next leader grants them again.
 *
 * The locks of a file that the controller does not know, such as an unnamed one, are kept here until it does.
 */
export class SharedLocks implements Locks {
  readonly #context: Context;
  readonly #lease: Lease;
  readonly #requests: LeaseRequests;
  /** The ranges that this mount has been granted, by inode and owner. */
  readonly #granted = new LockTable<null>();
  readonly #holders = new Set<Holder>();
  readonly #unanswered = new Set<Request>();
  /** By inode: the calls of `share` that are under way. */
  readonly #sharing = new Map<number, Promise<void>>();
  readonly #changed = new Signal();

  constructor(context: Context, lease: Lease, requests: LeaseRequests) {
    this.#context = context;
    this.#lease = lease;
    this.#requests = requests;
  }

  get isAnyHeld(): boolean {
    return this.#holders.size > 0;
  }

  /**
   * Throws if a lock on the file ended with an earlier session. A program that still relies on that lock could corrupt
   * the file for the next holder.
   */
  checkNotLost(ino: number): void {
    for (const holder of this.#holders) {
      const hasEnded = holder.isLost || (holder.session && holder.session !== this.#context.link.session);
      if (holder.ino === ino && hasEnded) throw new FsError('EIO', 'a lock on the file was lost');
    }
  }

  async find(ino: number, lock: Lock): Promise<Lock | undefined> {
    while (this.#isInTransit(ino)) await this.#endTransit(ino);
    const id = this.#idOf(ino);
    return id === 0 ? this.#granted.blocker(ino, null, lock) : (await this.#ask(id, lock, 'test')).blocker;
  }

  async set(ino: number, lock: Lock, mayWait: boolean, caller: Caller): Promise<void> {
    if (lock.type === 'unlock') return this.#unlock(ino, lock);
    const signal = mayWait ? caller.abortSignal?.() : undefined;
    for (;;) {
      while (this.#isInTransit(ino)) await this.#endTransit(ino);
      const id = this.#idOf(ino);
      const { blocker, session } =
        id === 0 ? this.#tryHere(ino, lock) : await this.#tryShared(ino, id, lock, mayWait, signal);
      if (!blocker) {
        if (!this.#holderOf(ino, lock)) this.#holders.add({ ...lock, ino, handle: caller.handle, session, id });
        break;
      }
      // A flock that cannot be converted is given up, as on a local disk.
      if (lock.isFlock && this.#holderOf(ino, lock)) this.#record(ino, { ...lock, type: 'unlock' });
      if (!mayWait || id !== 0) throw new FsError('EAGAIN');
      await this.#nextChange(signal);
    }
    this.#record(ino, lock);
    // A caller that was killed while waiting has closed the file already, so nothing else would release this lock.
    if (caller.interrupted) await this.set(ino, { ...lock, type: 'unlock' }, false, caller);
  }

  /** Takes the locks of a file that has just been linked to the controller. One that it does not grant is lost. */
  share(ino: number): Promise<void> {
    const sharing = this.#sharing.get(ino) ?? this.#share(ino).finally(() => this.#sharing.delete(ino));
    this.#sharing.set(ino, sharing);
    return sharing;
  }

  /** The locks to reclaim from a group's leader, at the start of a session. */
  claim(session: Session): Omit<Holdings, 'wasWriting'> {
    const claims: (Claim & { holder: Holder })[] = [];
    for (const holder of this.#holders) {
      if (holder.id === 0 || holder.isLost) continue;
      const locks = this.#surelyHeldBy(holder);
      holder.session = session;
      if (claims.length + locks.length > MAX_CLAIMS) holder.isLost = true;
      else claims.push(...locks.map((lock) => ({ id: holder.id, lock, holder })));
    }
    const onAnswer = (lost: number[]): void => {
      for (const { holder } of lost.flatMap((index) => claims[index] ?? [])) holder.isLost = true;
    };
    return { claims, onAnswer };
  }

  releaseOwner(ino: number, owner: bigint): Promise<void> {
    return this.#release((holder) => holder.ino === ino && holder.owner === owner && !holder.isFlock);
  }

  releaseHandle(handle: number): Promise<void> {
    return this.#release((holder) => holder.handle === handle);
  }

  #surelyHeldBy({ ino, owner, isFlock }: Holder): Lock[] {
    const isOwn = (lock: Lock): boolean => lock.owner === owner && lock.isFlock === isFlock;
    let locks: Lock[] = this.#granted.on(ino).filter(isOwn);
    for (const request of this.#unanswered) {
      const { lock } = request;
      if (request.ino !== ino || !isOwn(lock)) continue;
      request.hasWeakenedClaim ||= locks.some((held) => isFlockUpgrade(held, lock) || isDowngrade(held, lock));
      locks = locks.flatMap((held) => remainsOf(held, lock));
    }
    return locks;
  }

  #tryHere(ino: number, lock: Lock): Answer {
    this.checkNotLost(ino);
    this.#granted.checkRoom(ino, lock);
    return { blocker: this.#granted.blocker(ino, null, lock), session: undefined };
  }

  async #tryShared(ino: number, id: number, lock: Lock, mayWait: boolean, signal?: AbortSignal): Promise<Answer> {
    const request = { ino, lock, hasWeakenedClaim: false };
    const isUpgrade = this.#granted.ofOwner(ino, null, lock).some((held) => isFlockUpgrade(held, lock));
    let isSet = false;
    this.#unanswered.add(request);
    try {
      const answer = await this.#askToSet(ino, id, lock, mayWait, signal);
      isSet = !answer.blocker;
      return answer;
    } catch (error) {
      // The controller may have released the flock already, as Linux would have.
      if (isUpgrade && hasCode(error, 'EINTR')) await this.#unlock(ino, { ...lock, type: 'unlock' });
      throw error;
    } finally {
      this.#unanswered.delete(request);
      const holder = this.#holderOf(ino, lock);
      // After a failure the program relies on what it held before.
      if (holder && request.hasWeakenedClaim && !isSet) holder.isLost = true;
    }
  }

  /** A request that may wait goes on waiting through any number of leaders. */
  async #askToSet(ino: number, id: number, lock: Lock, mayWait: boolean, signal?: AbortSignal): Promise<Answer> {
    const request = { kind: 'lock', id, lock, how: mayWait ? 'wait' : 'set' } as const;
    for (let moves = 0; ; moves += Number(!mayWait)) {
      try {
        const session = await this.#requests.session();
        this.checkNotLost(ino);
        return { blocker: (await this.#requests.ask(session, request, signal)).blocker, session };
      } catch (error) {
        await rideOut(this.#context.link, error, moves, signal);
      }
    }
  }

  async #share(ino: number): Promise<void> {
    const { link, store } = this.#context;
    const { id } = store.nodes.get(ino);
    for (const holder of id === 0 ? [] : this.#holdersOf(ino).filter(({ id }) => id === 0)) {
      Object.assign(holder, { id, session: link.session });
      for (const lock of this.#granted.on(ino).filter((held) => this.#holderOf(ino, held) === holder)) {
        const reply = await this.#ask(id, lock, 'set').catch((error: unknown) => {
          if (!isExpected(error)) this.#context.report(error);
        });
        if (!reply || reply.blocker) holder.isLost = true;
      }
    }
  }

  /** Whether the file has a name, but no id as yet, or locks that the controller has yet to hear of. */
  #isInTransit(ino: number): boolean {
    const { id, liveness } = this.#context.store.nodes.get(ino);
    if (id === 0) return liveness === 'alive' && !this.#lease.mayRead;
    return this.#sharing.has(ino) || this.#holdersOf(ino).some((holder) => holder.id === 0);
  }

  async #endTransit(ino: number): Promise<void> {
    await this.#lease.untilReadable();
    await this.share(ino);
  }

  /** 0 if the file's locks are kept here. */
  #idOf(ino: number): number {
    return this.#context.store.nodes.get(ino).id || (this.#holdersOf(ino)[0]?.id ?? 0);
  }

  async #unlock(ino: number, lock: Lock): Promise<void> {
    while (this.#sharing.has(ino)) await this.#sharing.get(ino);
    const holder = this.#holderOf(ino, lock);
    this.#record(ino, lock);
    const { link } = this.#context;
    if (!holder?.session || holder.session !== link.session) return;
    await this.#requests
      .ask(holder.session, { kind: 'lock', id: holder.id, lock, how: 'set' })
      .catch((error: unknown) => {
        // The next leader will not be asked for this lock.
        if (!(error instanceof Offline && link.group)) throw error;
      });
  }

  async #nextChange(signal: AbortSignal | undefined): Promise<void> {
    const wake = (): void => this.#changed.notify();
    signal?.addEventListener('abort', wake);
    if (!signal?.aborted) await this.#changed.next();
    signal?.removeEventListener('abort', wake);
    if (signal?.aborted) throw new FsError('EINTR');
  }

  #holdersOf(ino: number): Holder[] {
    return [...this.#holders].filter((holder) => holder.ino === ino);
  }

  #holderOf(ino: number, { owner, isFlock }: Lock): Holder | undefined {
    return this.#holdersOf(ino).find((holder) => holder.owner === owner && holder.isFlock === isFlock);
  }

  #record(ino: number, lock: Lock): void {
    this.#granted.set(ino, null, lock);
    const holder = this.#holderOf(ino, lock);
    if (holder && !this.#granted.holdsAny(ino, null, lock)) this.#holders.delete(holder);
    this.#changed.notify();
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

  #ask(id: number, lock: Lock, how: 'test' | 'set'): Promise<LeaseReply> {
    return acrossMoves(this.#context.link, async () =>
      this.#requests.ask(await this.#requests.session(), { kind: 'lock', id, lock, how }),
    );
  }
}
