import type { Cancel } from '../../base/clock.js';
import { FsError } from '../../base/errors.js';
import { Signal } from '../../base/waiting.js';
import { LEASE_MS, type LeaseReply, type LeaseRequest } from '../../journal/leases.js';
import { type Context, sessionEnded } from '../context.js';
import { FileLocks } from './file-locks.js';
import { Neighbors } from './neighbors.js';
import type { StrictSession } from './strict-session.js';

interface Lease {
  session: StrictSession;
  /** The journal offset that the cache has stored. */
  stored: number;
  endsMs: number;
  cancelExpiry: Cancel;
}

/**
 * Orders the writes of strict caches: they take turns, and a turn ends only when every other strict cache has stored
 * the news or has lost its lease. None of it is on disk, so after a restart the first turn waits out one lease.
 * The turn and the news extend to the strict caches of other controllers that serve the same files.
 */
export class Leases {
  readonly #context: Context;
  readonly #endSession: (session: StrictSession) => void;
  /** By the UUID of the cache. A lease outlives a broken connection, since its holder may not have noticed. */
  readonly #leases = new Map<string, Lease>();
  readonly #locks: FileLocks;
  readonly #neighbors: Neighbors;
  /** The first has its turn. */
  #writeQueue: Lease[] = [];
  readonly #changed = new Signal();
  readonly #cancelRestartWait: Cancel;
  #isAfterRestart: boolean;

  constructor(context: Context, endSession: (session: StrictSession) => void) {
    this.#context = context;
    this.#endSession = endSession;
    this.#locks = new FileLocks(context);
    this.#neighbors = new Neighbors(context, () => this.#untilAllAcknowledged());
    context.outside.exemptFromOverlap((id, writer) => this.#isCoordinated(id, writer));
    context.outside.respectReservations((id, cache, range) => this.#locks.isReserved(id, cache, range));
    this.#isAfterRestart = !context.state.isNew;
    this.#cancelRestartWait = context.clock.after(LEASE_MS, () => {
      this.#isAfterRestart = false;
      this.#changed.notify();
    });
  }

  /** Whether the session is strict, and so is another cache of this controller or of a neighbor. */
  isSharing(session: StrictSession): boolean {
    return this.#leases.get(session.uuid)?.session === session && (this.#leases.size > 1 || this.#neighbors.exist);
  }

  async answer(session: StrictSession, request: LeaseRequest, signal: AbortSignal): Promise<LeaseReply> {
    if (request.kind === 'release') {
      this.#end(this.#leases.get(session.uuid));
      return { offset: 0 };
    }
    const lease = this.#leaseOf(session);
    if (request.kind === 'renew' || request.kind === 'acquireWriteLease')
      lease.stored = Math.max(lease.stored, request.stored);
    if (request.kind === 'renew') this.#extend(lease);
    // Before the news is gathered, so that a neighbor's write is either in the news or waits for this cache.
    await this.#neighbors.announce(lease.endsMs);
    this.#checkWanted(lease, signal);
    if (request.kind === 'lock') return this.#lock(lease, request, signal);
    if (request.kind === 'releaseWriteLease') return this.#releaseWriteLease(lease).then(() => ({ offset: 0 }));
    if (request.kind === 'acquireWriteLease') await this.#acquireWriteLease(lease, signal);
    return { offset: await this.#lastOffsetFor(lease) };
  }

  /** Its operations have stopped, so the next in line need not wait. */
  sessionClosed(session: StrictSession): void {
    this.#leaveWriteQueue(session);
  }

  close(): void {
    this.#neighbors.close();
    this.#cancelRestartWait();
    for (const lease of this.#leases.values()) this.#end(lease);
  }

  #leaseOf(session: StrictSession): Lease {
    let lease = this.#leases.get(session.uuid);
    if (lease?.session === session) return lease;
    if (session.isOver) throw sessionEnded();
    // A cache that has a new connection knows that what it held on the last is gone.
    this.#end(lease);
    this.#leases.set(session.uuid, (lease = { session, stored: 0, endsMs: 0, cancelExpiry: () => undefined }));
    this.#extend(lease);
    this.#neighbors.reopen();
    // The newcomer must not read what the others wrote unflushed. A failure of the flush ends the sessions.
    if (this.#leases.size > 1)
      this.#context.jobs.run(() => this.#context.durability.flushBeforeReply()).catch(() => undefined);
    return lease;
  }

  #extend(lease: Lease): void {
    const { clock } = this.#context;
    lease.cancelExpiry();
    lease.endsMs = clock.now() + LEASE_MS;
    lease.cancelExpiry = clock.after(LEASE_MS, () => {
      // Its turn and its locks go to others, so it must do nothing more in the belief that it has them.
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
  }

  async #acquireWriteLease(lease: Lease, signal: AbortSignal): Promise<void> {
    // A cache that can change nothing must not be able to hold up those that can.
    if (lease.session.peer.readOnly) return;
    if (!this.#writeQueue.includes(lease)) this.#writeQueue.push(lease);
    await this.#waitUntil(lease, signal, () => this.#writeQueue[0] === lease && !this.#isAfterRestart);
    await this.#neighbors.acquireWriteLease(() => this.#writeQueue[0] === lease && !signal.aborted);
    this.#checkWanted(lease, signal);
  }

  async #releaseWriteLease(lease: Lease): Promise<void> {
    if (this.#writeQueue[0] !== lease) return;
    try {
      await this.#locks.distrustSharedFiles(lease.session);
      await Promise.all([this.#untilAllAcknowledged(lease), this.#neighbors.untilAcknowledged()]);
    } finally {
      this.#leaveWriteQueue(lease.session);
    }
  }

  #leaveWriteQueue(session: StrictSession): void {
    if (this.#writeQueue[0]?.session === session) this.#neighbors.releaseWriteLease();
    this.#writeQueue = this.#writeQueue.filter((lease) => lease.session !== session);
    this.#changed.notify();
  }

  async #untilAllAcknowledged(except?: Lease): Promise<void> {
    const others = [...this.#leases.values()].filter((lease) => lease !== except);
    await Promise.all(others.map((lease) => this.#untilAcknowledged(lease)));
  }

  /** Resolves once the cache has stored the news of every change so far, or its present lease is over. */
  async #untilAcknowledged(lease: Lease): Promise<void> {
    const { clock } = this.#context;
    const offset = await this.#lastOffsetFor(lease);
    // Any later lease counts only once its cache has come this far.
    const { endsMs } = lease;
    const isWaiting = (): boolean =>
      lease.stored < offset && this.#leases.get(lease.session.uuid) === lease && clock.now() < endsMs;
    while (isWaiting()) await this.#changed.nextWithin(clock, endsMs - clock.now());
  }

  /** The offset of the last change that the cache has to hear of. */
  async #lastOffsetFor({ session, stored }: Lease): Promise<number> {
    const offset = await this.#context.jobs.run(() => this.#context.state.lastChangeFor(session.cache, stored));
    if (offset > stored) session.sendPosition();
    return offset;
  }

  async #lock(
    lease: Lease,
    { id, lock, how }: Extract<LeaseRequest, { kind: 'lock' }>,
    signal: AbortSignal,
  ): Promise<LeaseReply> {
    if (lock.type === 'write' && how !== 'test' && lease.session.peer.readOnly) throw new FsError('EROFS');
    // Whoever held a lock before a restart may still believe in it.
    await this.#waitUntil(lease, signal, () => !this.#isAfterRestart);
    const { session } = lease;
    if (how === 'test') return { offset: 0, blocker: await this.#locks.blocker(id, session, lock) };
    const onGranted = (): Promise<void> => this.#untilAcknowledged(lease);
    return {
      offset: 0,
      blocker: await this.#locks.set(id, session, lock, { mayWait: how === 'wait', signal, onGranted }),
    };
  }

  /** Locks keep writers apart, and so do turns. A neighbor closes its locked files without waiting for a turn. */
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

  /** Nothing would ever release a turn or a lock that was given to a lease after its end. */
  #checkWanted(lease: Lease, signal: AbortSignal): void {
    if (lease.session.isOver || this.#leases.get(lease.session.uuid) !== lease) throw sessionEnded();
    if (signal.aborted) throw new FsError('EINTR');
  }
}
