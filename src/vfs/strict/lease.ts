import { type Cancel, every } from '../../base/clock.js';
import { FsError, toFsError } from '../../base/errors.js';
import { Mutex } from '../../base/waiting.js';
import { LEASE_MS, type LeaseReply, type LeaseRequest } from '../../journal/leases.js';
import type { Session } from '../../remote/session.js';
import { type Context, Offline } from '../cache/context.js';
import type { JournaledParts } from '../journaled/wiring.js';
import { GRANT_MS, type KernelGrants } from './kernel-grants.js';

/** The cache ends its lease earlier than the controller does, in case their clocks run at different rates. */
const SAFE_MS = 0.9 * LEASE_MS;
const RENEWAL_MS = LEASE_MS / 4;

/**
 * A strict cache's lease and write lease.
 *
 * While the cache holds the lease, no write on another strict mount returns before this cache has stored its records.
 * The cache ships operations only under the write lease, which one cache has at a time. Both leases end with the
 * session.
 */
export class Lease {
  readonly #context: Context;
  readonly #parts: JournaledParts;
  readonly #grants: KernelGrants;
  readonly #writeLeaseMutex = new Mutex();
  /** The lease is timed from when it was requested, which is before the controller granted it. */
  #granted: { session: Session; fromMs: number } | undefined;
  #stopRenewing: Cancel | undefined;
  #cancelExpiry: Cancel | undefined;
  #isShippingLeftovers = false;

  constructor(context: Context, parts: JournaledParts, grants: KernelGrants) {
    this.#context = context;
    this.#parts = parts;
    this.#grants = grants;
    parts.writeback.holdBack();
  }

  start(): void {
    this.#stopRenewing = every(this.#context.clock, RENEWAL_MS, () => {
      this.#renew();
      this.#shipLeftovers();
    });
    void this.#acknowledgePages();
  }

  /** Releases the lease, so that other caches need not wait for it to expire. */
  async release(): Promise<void> {
    const { link, clock } = this.#context;
    this.#stopRenewing?.();
    this.#cancelExpiry?.();
    this.#stopRenewing = this.#granted = undefined;
    const released = link.session?.lease({ kind: 'release' }).catch(() => undefined);
    await new Promise((resolve) => {
      const cancel = clock.after(RENEWAL_MS, () => resolve(undefined));
      void Promise.resolve(released).then(resolve).finally(cancel);
    });
  }

  /** Whether the lease is valid, nothing is stale, and the cache holds no change that the server might yet refuse. */
  get mayRead(): boolean {
    return this.#mayReadFor(0);
  }

  /** Whether the lease outlasts a grant to the kernel. */
  get mayGrant(): boolean {
    return this.#mayReadFor(GRANT_MS);
  }

  async untilReadable(): Promise<void> {
    const { link, store } = this.#context;
    while (!this.mayRead) {
      if (!link.session && !link.isStarting) throw new Offline(link);
      if (store.oplog.parked().length > 0 && this.#parts.writeback.isHeldBack) {
        throw new FsError('EIO', 'the server refuses earlier work of this cache: see "jcfs conflicts"');
      }
      await link.changed.next();
    }
  }

  /** Runs a change on an up-to-date cache, and resolves once every other strict cache has stored its records. */
  withWriteLease<T>(change: () => Promise<T>): Promise<T> {
    const { link } = this.#context;
    const { writeback, revalidator } = this.#parts;
    return this.#writeLeaseMutex.run(async () => {
      const { session } = link;
      if (!session) throw new Offline(link);
      await this.#catchUp(session, await this.ask(session, { kind: 'acquireWriteLease', stored: this.#shownOffset }));
      writeback.allowShipping();
      try {
        await this.#until(session, () => revalidator.isIdle && !writeback.isDraining);
        return await change().finally(() => writeback.drained());
      } finally {
        writeback.holdBack();
        link.changed.notify();
        await this.ask(session, { kind: 'releaseWriteLease' });
      }
    });
  }

  ask(session: Session, request: LeaseRequest, signal?: AbortSignal): Promise<LeaseReply> {
    return session.lease(request, signal).catch((error: unknown) => {
      throw session.isOpen ? error : new Offline(this.#context.link);
    });
  }

  /** The journal offset to acknowledge. The controller keeps the highest that it has been told. */
  get #shownOffset(): number {
    return this.#grants.areSettled ? this.#parts.follower.storedOffset : 0;
  }

  #mayReadFor(durationMs: number): boolean {
    const { store, link, clock } = this.#context;
    const ageMs = clock.now() - (this.#granted?.fromMs ?? -Infinity);
    const isValid = this.#granted?.session === link.session && ageMs >= 0 && ageMs + durationMs < SAFE_MS;
    return isValid && !store.oplog.index.isAhead && this.#parts.revalidator.isIdle && this.#grants.areExpired;
  }

  /** Renews the lease whenever pages have been stored. A renewal carries the offset that other writers wait for. */
  async #acknowledgePages(): Promise<void> {
    const { link } = this.#context;
    const { follower } = this.#parts;
    for (let reported: [Session | undefined, number] = [undefined, 0]; this.#stopRenewing; await link.changed.next()) {
      const { session } = link;
      if (reported[0] && reported[0] !== session) {
        this.#grants.dropAllPages();
        reported = [undefined, 0];
      }
      if (!session || (reported[0] === session && reported[1] === follower.storedOffset)) continue;
      if (reported[0] !== session) this.#shipLeftovers();
      else if (!this.#grants.areSettled) continue;
      reported = [session, this.#shownOffset];
      this.#renew();
    }
  }

  /** Ships operations that an earlier session left unsent, or that the server refused. Reads wait for them. */
  #shipLeftovers(): void {
    const { writeback } = this.#parts;
    if (!this.#context.store.oplog.index.isAhead || !writeback.isHeldBack || this.#isShippingLeftovers) return;
    this.#isShippingLeftovers = true;
    // If this fails, the operations stay in the oplog for the next try.
    void Promise.allSettled([this.withWriteLease(async () => writeback.ship())]).then(
      () => (this.#isShippingLeftovers = false),
    );
  }

  #renew(): void {
    const { link, clock } = this.#context;
    const { session } = link;
    const fromMs = clock.now();
    const renew = async (live: Session): Promise<void> => {
      await this.#catchUp(live, await this.ask(live, { kind: 'renew', stored: this.#shownOffset }));
      if (this.#stopRenewing && (this.#granted?.session !== live || this.#granted.fromMs < fromMs)) {
        this.#granted = { session: live, fromMs };
        this.#cancelExpiry?.();
        this.#cancelExpiry = clock.after(fromMs + SAFE_MS + 1 - clock.now(), () => this.#grants.dropAllPages());
      }
      link.changed.notify();
    };
    if (session) renew(session).catch((error: unknown) => session.close(toFsError(error)));
  }

  #catchUp(session: Session, { offset }: LeaseReply): Promise<void> {
    const { follower } = this.#parts;
    return this.#until(session, () => follower.storedOffset >= offset && follower.isCaughtUp);
  }

  async #until(session: Session, condition: () => boolean): Promise<void> {
    const { link } = this.#context;
    await link.changed.until(() => link.session !== session || condition());
    if (link.session !== session) throw new Offline(link);
  }
}
