import { type Cancel, every } from '../../base/clock.js';
import { FsError, toFsError } from '../../base/errors.js';
import { LEASE_MS } from '../../journal/leases.js';
import type { Session } from '../../remote/session.js';
import { type Context, Offline } from '../cache/context.js';
import type { JournaledParts } from '../journaled/wiring.js';
import { Confirmations } from './confirmations.js';
import { GRANT_MS, type KernelGrants } from './kernel-grants.js';
import type { LeaseRequests } from './lease-requests.js';
import { acrossMoves } from './moves.js';
import { WriteLease } from './write-lease.js';

/** The cache ends its lease earlier than the controller does, in case their clocks run at different rates. */
const SAFE_MS = 0.9 * LEASE_MS;
const RENEWAL_MS = LEASE_MS / 4;

/**
 * A strict cache's lease. While the cache holds it, no write on another strict mount returns before this cache has stored
 * its records. It ends with the session.
 */
export class Lease {
  readonly writing: WriteLease;

  readonly #context: Context;
  readonly #parts: JournaledParts;
  readonly #grants: KernelGrants;
  readonly #requests: LeaseRequests;
  /** The lease is timed from when it was requested, which is before the controller granted it. */
  #granted: { session: Session; fromMs: number } | undefined;
  #stopRenewing: Cancel | undefined;
  #cancelExpiry: Cancel | undefined;
  #isShippingLeftovers = false;
  #confirmations: Confirmations | undefined;

  constructor(context: Context, parts: JournaledParts, grants: KernelGrants, requests: LeaseRequests) {
    this.#context = context;
    this.#parts = parts;
    this.#grants = grants;
    this.#requests = requests;
    this.writing = new WriteLease(context, parts, requests, {
      shownOffset: () => this.#shownOffset,
      catchUp: (session, offset) => this.#catchUp(session, offset),
    });
  }

  start(): void {
    this.#stopRenewing = every(this.#context.clock, RENEWAL_MS, () => {
      this.#renew();
      this.#shipLeftovers();
    });
    void this.#acknowledgePages();
  }

  /** From now on, a change is shown only once every strict cache would show it. */
  showOnlyConfirmed(): void {
    this.#confirmations ??= new Confirmations(this.#context, this.#grants, this.#requests);
    this.#parts.setGate(this.#confirmations);
  }

  /** Releases the lease, so that other caches need not wait for it to expire. */
  async release(): Promise<void> {
    const { link, clock } = this.#context;
    this.#stopRenewing?.();
    this.#cancelExpiry?.();
    this.#confirmations?.stop();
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

  untilReadable(): Promise<void> {
    const { link, store } = this.#context;
    return acrossMoves(link, async () => {
      while (!this.mayRead) {
        if (!link.session && !link.isStarting) throw new Offline(link);
        if (store.oplog.parked().length > 0 && this.#parts.writeback.isHeldBack && !this.writing.isInUse) {
          throw new FsError('EIO', 'the server refuses earlier work of this cache: see "jcfs conflicts"');
        }
        await link.changed.next();
      }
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
    if (this.#confirmations?.isConfirmed === false) return false;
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
    if (this.writing.isInUse) return;
    this.#isShippingLeftovers = true;
    // If this fails, the operations stay in the oplog for the next try.
    void Promise.allSettled([this.writing.run(async () => writeback.ship())]).then(
      () => (this.#isShippingLeftovers = false),
    );
  }

  #renew(): void {
    const { link, clock } = this.#context;
    const { session } = link;
    const fromMs = clock.now();
    const renew = async (live: Session): Promise<void> => {
      const { offset } = await this.#requests.ask(live, { kind: 'renew', stored: this.#shownOffset });
      await this.#catchUp(live, offset);
      if (this.#stopRenewing && (this.#granted?.session !== live || this.#granted.fromMs < fromMs)) {
        this.#granted = { session: live, fromMs };
        this.#cancelExpiry?.();
        this.#cancelExpiry = clock.after(fromMs + SAFE_MS + 1 - clock.now(), () => this.#grants.dropAllPages());
      }
      link.changed.notify();
    };
    if (session) renew(session).catch((error: unknown) => session.close(toFsError(error)));
  }

  async #catchUp(session: Session, offset: number): Promise<void> {
    const { link } = this.#context;
    const { follower } = this.#parts;
    await link.changed.until(
      () => link.session !== session || (follower.storedOffset >= offset && follower.isCaughtUp),
    );
    if (link.session !== session) throw new Offline(link);
  }
}
