/**
 * Grants the leases of strict caches, and orders their writes.
 *
 * - A lease lets a cache answer reads for `LEASE_MS`, once it has stored the journal up to the offset in the reply.
 * - One cache at a time holds the write lease. Its release completes only when every other strict cache has stored the
 *   records of the changes, or its lease has run out. So no strict cache reads old data after a write has returned.
 * - A cache whose lease expires loses its session, its locks and the write lease.
 * - After a restart or a change of leader, the write lease and locks are withheld for a while: see grace.ts.
 *
 * neighbors.ts extends this to the strict caches of other controllers that serve the same files.
 */
import { randomInt } from 'node:crypto';
import type { Cancel } from '../../base/clock.js';
import { FsError, isDefinitive } from '../../base/errors.js';
import { Signal } from '../../base/waiting.js';
import { type Claim, LEASE_MS, type LeaseReply, type LeaseRequest } from '../../journal/leases.js';
import { type Context, sessionEnded } from '../context.js';
import { confirm } from '../durability/confirmation.js';
import { AT_ONCE, FileLocks } from './file-locks.js';
import { Grace } from './grace.js';
import { Neighbors } from './neighbors.js';
import type { StrictSession } from './strict-session.js';

interface Lease {
  session: StrictSession;
  /** With this, the cache reclaims the lease from a group's next leader. */
  token: number;
  /** The journal offset that the cache has stored. */
  stored: number;
  /** The same, as a `confirm` has told it: the cache's kernel may still have older pages, which only mappings read. */
  reached?: number;
  endsMs: number;
  cancelExpiry: Cancel;
}

type Reclaim = Extract<LeaseRequest, { kind: 'reclaim' }>;
type Confirm = Extract<LeaseRequest, { kind: 'confirm' }>;

const newToken = (): number => randomInt(1, 2 ** 48);

export class Leases {
  readonly #context: Context;
  readonly #endSession: (session: StrictSession) => void;
  /** By the UUID of the cache. A lease outlives a broken connection, since its holder may not have noticed. */
  readonly #leases = new Map<string, Lease>();
  readonly #locks: FileLocks;
  readonly #neighbors: Neighbors;
  /** The caches that want the write lease, in order of arrival. The first holds it, or is the next to get it. */
  #writeQueue: Lease[] = [];
  readonly #changed = new Signal();
  readonly #grace: Grace;
  /** The last lease that was granted the write lease or has reclaimed it, until it leaves the queue. */
  #writer: Lease | undefined;
  /** The last such lease, unless its release has been acknowledged by all the others. */
  #unacknowledged: Lease | undefined;
  #isHandingOver = false;

  constructor(context: Context, endSession: (session: StrictSession) => void) {
    this.#context = context;
    this.#endSession = endSession;
    this.#locks = new FileLocks(context);
    this.#neighbors = new Neighbors(context, () => this.#untilAllAcknowledged());
    context.outside.exemptFromOverlap((id, writer) => this.#isCoordinated(id, writer));
    context.outside.respectReservations((id, cache, range) => this.#locks.isReserved(id, cache, range));
    this.#grace = new Grace(context, () => {
      this.#changed.notify();
      void this.#storeHolders();
    });
    void this.#storeHolders();
  }

  /** Whether strict caches may yet reclaim locks that they had of a group's last leader. */
  get expectsReclaims(): boolean {
    return this.#grace.expectsReclaims;
  }

  noteStateWentBack(): void {
    if (this.#grace.isOfGroup) this.#grace.distrust();
  }

  isStrict(session: StrictSession): boolean {
    return this.#leases.get(session.uuid)?.session === session;
  }

  /** Whether the session is strict, and so is another cache of this controller or of a neighbor. */
  isSharing(session: StrictSession): boolean {
    return this.isStrict(session) && (this.#leases.size > 1 || this.#neighbors.exist);
  }

  async answer(session: StrictSession, request: LeaseRequest, signal: AbortSignal): Promise<LeaseReply> {
    if (request.kind === 'release') {
      this.#end(this.#leases.get(session.uuid));
      this.#grace.forget(session.uuid);
      await this.#storeHolders();
      return { offset: 0 };
    }
    if (request.kind === 'reclaim') return { offset: 0, reclaimed: await this.#reclaim(session, request, signal) };
    const lease = this.#leaseOf(session);
    if (request.kind === 'renew' || request.kind === 'acquireWriteLease')
      lease.stored = Math.max(lease.stored, request.stored);
    if (request.kind === 'renew') this.#extend(lease);
    // The lease is announced before the reply's offset is chosen. A neighbor's write is then either covered by that
    // offset, or waits for this cache.
    await this.#neighbors.announce(lease.endsMs);
    this.#checkWanted(lease, signal);
    if (request.kind === 'lock') return this.#lock(lease, request, signal);
    if (request.kind === 'confirm') return this.#confirm(lease, request, signal).then(() => ({ offset: 0 }));
    if (request.kind === 'releaseWriteLease') return this.#releaseWriteLease(lease).then(() => ({ offset: 0 }));
    if (request.kind === 'acquireWriteLease') await this.#acquireWriteLease(lease, signal);
    return { offset: await this.#lastOffsetFor(lease) };
  }

  /**
   * The session can apply no more operations, so the write lease passes on at once. The read lease runs until it
   * expires. In a group the write lease does too, since the cache could reclaim it from the next leader.
   */
  sessionClosed(session: StrictSession): void {
    if (this.#grace.isOfGroup && this.#writer?.session === session) this.#changed.notify();
    else this.#leaveWriteQueue(session);
  }

  /**
   * Call it as the controller closes its connections. A group's leader then waits for no cache, and lets no lease expire,
   * so that the next leader can soon take them all over.
   */
  handOver(): void {
    if (!this.#grace.isOfGroup) return;
    this.#isHandingOver = true;
    for (const lease of this.#leases.values()) lease.cancelExpiry();
    this.#changed.notify();
  }

  close(): void {
    this.#neighbors.close();
    this.#grace.close();
    for (const lease of this.#leases.values()) this.#end(lease);
  }

  #leaseOf(session: StrictSession): Lease {
    const known = this.#leases.get(session.uuid);
    if (known?.session === session) return known;
    const lease = this.#begin(session, newToken());
    this.#grace.forget(session.uuid);
    return lease;
  }

  #begin(session: StrictSession, token: number): Lease {
    session.peer.onLease?.();
    if (session.isOver) throw sessionEnded();
    // A cache with a new session knows that the lease and the locks of its previous session are gone.
    this.#end(this.#leases.get(session.uuid));
    const lease: Lease = { session, token, stored: 0, endsMs: 0, cancelExpiry: () => undefined };
    this.#leases.set(session.uuid, lease);
    this.#extend(lease);
    this.#neighbors.reopen();
    // The new lease's cache must not read the others' unflushed writes. The error is ignored: a failed flush ends the
    // sessions.
    if (this.#leases.size > 1)
      this.#context.jobs.run(() => this.#context.durability.flushBeforeReply()).catch(() => undefined);
    return lease;
  }

  #extend(lease: Lease): void {
    const { clock } = this.#context;
    lease.cancelExpiry();
    lease.endsMs = clock.now() + LEASE_MS;
    lease.cancelExpiry = clock.after(LEASE_MS, () => {
      // The write lease and the locks pass to other caches, so the session must not go on as if it still held them.
      this.#endSession(lease.session);
      this.#end(lease);
    });
    this.#changed.notify();
  }

  #end(lease: Lease | undefined): void {
    if (!lease) return;
    lease.cancelExpiry();
    this.#leases.delete(lease.session.uuid);
    this.#locks.releaseAll(lease.session);
    this.#leaveWriteQueue(lease.session);
    if (this.#leases.size === 0) this.#neighbors.leave();
    void this.#storeHolders();
  }

  async #reclaim(session: StrictSession, request: Reclaim, signal: AbortSignal): Promise<LeaseReply['reclaimed']> {
    if (this.isStrict(session)) throw new FsError('EINVAL', 'a reclaim is the first request of a session');
    if (!session.continues || !this.#grace.mayReclaim(session.uuid, request.token))
      return { token: this.#leaseOf(session).token, isGranted: false, refused: [] };
    return this.#grace.whileReclaiming(session.uuid, async () => {
      const lease = this.#begin(session, request.token);
      // The cache renews its lease only once it has the reply.
      lease.cancelExpiry();
      const refused: number[] = [];
      try {
        for (const [index, claim] of request.claims.entries())
          if (!(await this.#regain(session, claim))) refused.push(index);
        this.#checkWanted(lease, signal);
      } catch (error) {
        if (this.#leases.get(session.uuid) === lease) this.#end(lease);
        throw error;
      }
      this.#extend(lease);
      // If the reply were lost, the cache would claim the refused locks again, and others may have had them by then.
      if (refused.length > 0) {
        lease.token = newToken();
        this.#grace.forget(session.uuid);
      }
      if (request.wasWriting && !session.peer.readOnly)
        this.#writeQueue.unshift((this.#writer = this.#unacknowledged = lease));
      return { token: lease.token, isGranted: true, refused };
    });
  }

  /** Resolves to false if the lock cannot be had, as when a program on this server has taken it. */
  async #regain(session: StrictSession, { id, lock }: Claim): Promise<boolean> {
    if (lock.type === 'write' && session.peer.readOnly) return false;
    try {
      if (session.context.scope) await this.#checkInScope(id, session);
      return (await this.#locks.set(id, session, lock, AT_ONCE)) === undefined;
    } catch (error) {
      if (session.isOver || !isDefinitive(error)) throw error;
      return false;
    }
  }

  get #holders(): Map<string, number> {
    return new Map([...this.#leases].map(([uuid, { token }]) => [uuid, token]));
  }

  /**
   * A failure is only logged, since each grant stores the holders too. A lone controller just removes those of a group
   * that it has left.
   */
  async #storeHolders(): Promise<void> {
    const { jobs, state, log } = this.#context;
    try {
      if (jobs.isClosed || (!this.#grace.isOfGroup && state.leaseHolders.isEmpty)) return;
      await jobs.runUntrusted(() => this.#grace.store(this.#holders));
    } catch (error) {
      if (!jobs.isClosed) log.error({ err: error }, 'could not store who holds a lease');
    }
  }

  async #acquireWriteLease(lease: Lease, signal: AbortSignal): Promise<void> {
    // A read-only cache must not be able to delay the caches that can write.
    if (lease.session.peer.readOnly) return;
    if (!this.#writeQueue.includes(lease)) this.#writeQueue.push(lease);
    await this.#waitUntil(lease, signal, () => this.#writeQueue[0] === lease && this.#grace.isOver);
    await this.#neighbors.acquireWriteLease(() => this.#writeQueue[0] === lease && !signal.aborted);
    this.#checkWanted(lease, signal);
    this.#writer = this.#unacknowledged = lease;
  }

  async #releaseWriteLease(lease: Lease): Promise<void> {
    if (this.#writeQueue[0] !== lease) return;
    try {
      await this.#locks.distrustSharedFiles(lease.session);
      await Promise.all([this.#untilAllAcknowledged(lease), this.#neighbors.untilAcknowledged()]);
      if (this.#unacknowledged === lease) this.#unacknowledged = undefined;
    } finally {
      this.#leaveWriteQueue(lease.session);
    }
  }

  #leaveWriteQueue(session: StrictSession): void {
    if (this.#writeQueue[0]?.session === session) this.#neighbors.releaseWriteLease();
    if (this.#writer?.session === session) this.#writer = undefined;
    this.#writeQueue = this.#writeQueue.filter((lease) => lease.session !== session);
    this.#changed.notify();
  }

  async #confirm(lease: Lease, { stored, wanted }: Confirm, signal: AbortSignal): Promise<void> {
    lease.reached = Math.max(lease.reached ?? 0, stored);
    this.#changed.notify();
    // A cache may go on reading under the last leader's lease.
    await this.#waitUntil(lease, signal, () => this.#grace.isOver);
    // Only the writes of strict caches are ordered.
    if (!this.#unacknowledged) return;
    const others = [...this.#leases.values()].filter((other) => other !== lease);
    await Promise.all(others.map((other) => this.#untilReached(other, wanted)));
  }

  async #untilReached(lease: Lease, wanted: number): Promise<void> {
    const reached = (): number => Math.max(lease.stored, lease.reached ?? 0);
    if (reached() >= wanted) return;
    const offset = Math.min(wanted, await this.#lastOffsetFor(lease));
    await this.#whileLeased(lease, () => reached() < offset);
  }

  async #untilAllAcknowledged(except?: Lease): Promise<void> {
    const others = [...this.#leases.values()].filter((lease) => lease !== except);
    await Promise.all(others.map((lease) => this.#untilAcknowledged(lease)));
  }

  /** Resolves once the cache has stored the records of every change so far, or its current lease has ended. */
  async #untilAcknowledged(lease: Lease): Promise<void> {
    const offset = await this.#lastOffsetFor(lease);
    await this.#whileLeased(lease, () => lease.stored < offset);
  }

  /** A renewal does not extend the wait, since it is valid only once the cache has stored every change so far. */
  async #whileLeased(lease: Lease, isBehind: () => boolean): Promise<void> {
    const { clock } = this.#context;
    const { endsMs } = lease;
    const isWaiting = (): boolean =>
      isBehind() && this.#leases.get(lease.session.uuid) === lease && clock.now() < endsMs;
    while (isWaiting()) {
      if (this.#isHandingOver) throw sessionEnded();
      await this.#changed.nextWithin(clock, endsMs - clock.now());
    }
  }

  /**
   * The offset of the last change in which the cache has an interest. If the cache is behind that, it is sent a page.
   * Every grant passes through here, so none is answered before the holders are stored.
   */
  async #lastOffsetFor({ session, stored }: Lease): Promise<number> {
    const { jobs, outside, state } = this.#context;
    const checkSettled = outside.newSettledCheck();
    const offset = await jobs.run(() => {
      checkSettled();
      this.#locks.releaseOutOfScope(session);
      // If the batch that follows were lost, an unconfirmed cache could not continue its journal.
      const writer = this.#writer?.session === session && !session.isOver && state.caches.get(session.cache);
      if (writer) confirm(this.#context, writer);
      if (this.#grace.isOfGroup) this.#grace.store(this.#holders);
      return state.lastChangeFor(session.cache, stored);
    });
    if (offset > stored) session.sendPosition();
    return offset;
  }

  async #lock(
    lease: Lease,
    { id, lock, how }: Extract<LeaseRequest, { kind: 'lock' }>,
    signal: AbortSignal,
  ): Promise<LeaseReply> {
    if (lock.type === 'write' && how !== 'test' && lease.session.peer.readOnly) throw new FsError('EROFS');
    // A cache that held a lock before a restart may rely on it until its lease runs out.
    await this.#waitUntil(lease, signal, () => lock.type === 'unlock' || this.#grace.isOver);
    const { session } = lease;
    const isConfined = session.context.scope !== undefined && lock.type !== 'unlock';
    if (isConfined) await this.#checkInScope(id, session);
    if (how === 'test') return { offset: 0, blocker: await this.#locks.blocker(id, session, lock) };
    const onGranted = (): Promise<void> =>
      isConfined
        ? this.#checkInScope(id, session).then(() => this.#untilAcknowledged(lease))
        : this.#untilAcknowledged(lease);
    return {
      offset: 0,
      blocker: await this.#locks.set(id, session, lock, { mayWait: how === 'wait', signal, onGranted }),
    };
  }

  async #checkInScope(id: number, { context, cache }: StrictSession): Promise<void> {
    await context.jobs.run(() => context.locator.get(id, cache));
  }

  /**
   * Whether locks or the write lease keep the file's writers apart, so that a close is no sign of an overlapping write.
   * A neighbor closes its lock descriptors without waiting for the write lease.
   */
  #isCoordinated(id: number, writer: number): boolean {
    const [writeLease] = this.#writeQueue;
    if (this.#locks.isLocked(id) || (writeLease && this.#neighbors.exist)) return true;
    return [...this.#leases.values()].some(
      (lease) => (lease === writeLease || lease.session.cache === writer) && this.#locks.holdsAny(lease.session),
    );
  }

  async #waitUntil(lease: Lease, signal: AbortSignal, isReady: () => boolean): Promise<void> {
    const wake = (): void => this.#changed.notify();
    signal.addEventListener('abort', wake);
    await this.#changed
      .until(() => isReady() || signal.aborted || lease.session.isOver)
      .finally(() => signal.removeEventListener('abort', wake));
    this.#checkWanted(lease, signal);
  }

  /**
   * Throws if the lease or the request has ended. A write lease or a lock granted after that would never be released.
   */
  #checkWanted(lease: Lease, signal: AbortSignal): void {
    if (lease.session.isOver || this.#leases.get(lease.session.uuid) !== lease) throw sessionEnded();
    if (signal.aborted) throw new FsError('EINTR');
  }
}
