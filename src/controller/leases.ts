import type { Cancel } from '../base/clock.js';
import { FsError } from '../base/errors.js';
import { Signal } from '../base/waiting.js';
import { LEASE_MS, type LeaseReply, type LeaseRequest } from '../journal/leases.js';
import { type Core, sessionEnded } from './core.js';
import { LockTable } from '../journal/lock-table.js';
import type { Session } from './sessions.js';

interface Lease {
  session: Session;
  /** The journal offset that the cache has stored. */
  stored: number;
  endsMs: number;
  cancelExpiry: Cancel;
}

/**
 * Orders the writes of strict caches: they take turns, and a turn ends only when every other strict cache has stored
 * the news or has lost its lease. None of it is on disk, so after a restart the first turn waits out one lease.
 */
export class Leases {
  readonly #core: Core;
  readonly #endSession: (session: Session) => void;
  /** By the UUID of the cache. A lease outlives a broken connection, since its holder may not have noticed. */
  readonly #leases = new Map<string, Lease>();
  readonly #locks = new LockTable<Lease>();
  /** The first has its turn. */
  #line: Lease[] = [];
  readonly #changed = new Signal();
  readonly #cancelRestartWait: Cancel;
  #isAfterRestart: boolean;

  constructor(core: Core, endSession: (session: Session) => void) {
    this.#core = core;
    this.#endSession = endSession;
    this.#isAfterRestart = !core.state.isNew;
    this.#cancelRestartWait = core.clock.after(LEASE_MS, () => {
      this.#isAfterRestart = false;
      this.#changed.notify();
    });
  }

  async answer(session: Session, request: LeaseRequest, signal: AbortSignal): Promise<LeaseReply> {
    if (request.kind === 'release') {
      this.#end(this.#leases.get(session.uuid));
      return { offset: 0 };
    }
    const lease = this.#leaseOf(session);
    if (request.kind === 'lock') return this.#lock(lease, request, signal);
    if (request.kind === 'endTurn') return this.#endTurn(lease).then(() => ({ offset: 0 }));
    lease.stored = Math.max(lease.stored, request.stored);
    if (request.kind === 'renew') this.#extend(lease);
    else await this.#beginTurn(lease, signal);
    return { offset: await this.#newsFor(lease) };
  }

  /** Its operations have stopped, so the next in line need not wait. */
  sessionClosed(session: Session): void {
    this.#line = this.#line.filter((lease) => lease.session !== session);
    this.#changed.notify();
  }

  close(): void {
    this.#cancelRestartWait();
    for (const lease of this.#leases.values()) this.#end(lease);
  }

  #leaseOf(session: Session): Lease {
    let lease = this.#leases.get(session.uuid);
    if (lease?.session === session) return lease;
    if (session.isOver) throw sessionEnded();
    // A cache that has a new connection knows that what it held on the last is gone.
    this.#end(lease);
    this.#leases.set(session.uuid, (lease = { session, stored: 0, endsMs: 0, cancelExpiry: () => undefined }));
    this.#extend(lease);
    return lease;
  }

  #extend(lease: Lease): void {
    const { clock } = this.#core;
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
    this.#locks.releaseAll(lease);
    this.sessionClosed(lease.session);
  }

  async #beginTurn(lease: Lease, signal: AbortSignal): Promise<void> {
    // A cache that can change nothing must not be able to hold up those that can.
    if (lease.session.peer.readOnly) return;
    if (!this.#line.includes(lease)) this.#line.push(lease);
    await this.#wait(lease, signal, () => this.#line[0] === lease && !this.#isAfterRestart);
  }

  async #endTurn(lease: Lease): Promise<void> {
    if (this.#line[0] !== lease) return;
    const { clock } = this.#core;
    const hears = async (other: Lease): Promise<void> => {
      const offset = await this.#newsFor(other);
      // Any later lease counts only once its cache has come this far.
      const { endsMs } = other;
      const isWaiting = (): boolean =>
        other.stored < offset && this.#leases.get(other.session.uuid) === other && clock.now() < endsMs;
      while (isWaiting()) await this.#changed.nextWithin(clock, endsMs - clock.now());
    };
    try {
      await Promise.all([...this.#leases.values()].filter((other) => other !== lease).map(hears));
    } finally {
      this.#line = this.#line.filter((other) => other !== lease);
      this.#changed.notify();
    }
  }

  /** The offset of the last change that the cache has to hear of. */
  async #newsFor({ session, stored }: Lease): Promise<number> {
    const offset = await this.#core.run(() => this.#core.state.lastChangeFor(session.cache, stored));
    if (offset > stored) session.feed.sendPosition();
    return offset;
  }

  async #lock(
    lease: Lease,
    { id, lock, how }: Extract<LeaseRequest, { kind: 'lock' }>,
    signal: AbortSignal,
  ): Promise<LeaseReply> {
    if (lock.type === 'write' && how !== 'test' && lease.session.peer.readOnly) throw new FsError('EROFS');
    const isFree = (): boolean => !this.#locks.blocker(id, lease, lock);
    // Whoever held a lock before a restart may still believe in it. And two that convert a flock must not wait for each other.
    await this.#wait(lease, signal, () => !this.#isAfterRestart);
    if (lock.isFlock && how !== 'test' && !isFree()) this.#setLock(id, lease, { ...lock, type: 'unlock' });
    while (how === 'wait' && !isFree()) await this.#wait(lease, signal, isFree);
    const blocker = this.#locks.blocker(id, lease, lock);
    if (!blocker && how !== 'test') this.#setLock(id, lease, lock);
    return { offset: 0, blocker };
  }

  #setLock(...args: Parameters<LockTable<Lease>['set']>): void {
    this.#locks.set(...args);
    this.#changed.notify();
  }

  async #wait({ session }: Lease, signal: AbortSignal, holds: () => boolean): Promise<void> {
    const wake = (): void => this.#changed.notify();
    signal.addEventListener('abort', wake);
    await this.#changed
      .until(() => holds() || signal.aborted || session.isOver)
      .finally(() => signal.removeEventListener('abort', wake));
    if (session.isOver) throw sessionEnded();
    if (signal.aborted) throw new FsError('EINTR');
  }
}
