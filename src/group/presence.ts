import { type Clock, sleep, steadyNow } from '../base/clock.js';
import { messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { Signal } from '../base/waiting.js';
import type { Presence, Registry } from './registry.js';

const LEASE_SECONDS = 4;
const RENEWAL_MS = 500;
/** A member stops relying on its lease this long before etcd could end it, in case their clocks run at different rates. */
const MARGIN_MS = 500;

/** Keeps a member's lease in etcd, and takes a new one whenever that has ended. */
export class PresenceKeeper {
  readonly #wake = new Signal();
  #presence: Presence | undefined;
  #validUntilMs = -Infinity;
  #isRunning = false;
  #isStopped = false;

  constructor(
    private readonly registry: Registry,
    private readonly member: string,
    private readonly clock: Clock,
    private readonly log: Log,
  ) {}

  /** Undefined unless the lease is sure to be running. */
  get current(): Presence | undefined {
    return steadyNow(this.clock) < this.#validUntilMs ? this.#presence : undefined;
  }

  /**
   * Keeps the member present until `stop`. Resolves to false if another process is present under the name, after waiting for
   * the lease of one that was killed a moment ago to run out.
   */
  async start(): Promise<boolean> {
    const deadlineMs = steadyNow(this.clock) + (LEASE_SECONDS + 3) * 1000;
    while (!this.current && !(await this.#announce())) {
      if (steadyNow(this.clock) > deadlineMs) return false;
      await sleep(this.clock, RENEWAL_MS / 2);
    }
    if (!this.#isRunning) void this.#run();
    this.#isRunning = true;
    return true;
  }

  /** If etcd cannot be told, the lease runs out by itself. */
  async stop(): Promise<void> {
    const presence = this.current;
    this.#isStopped = true;
    this.#presence = undefined;
    this.#wake.notify();
    if (presence) await this.registry.etcd.revoke(presence.lease).catch(() => undefined);
  }

  async #run(): Promise<void> {
    for (let lastFailure = ''; !this.#isStopped; await this.#wake.nextWithin(this.clock, RENEWAL_MS)) {
      const failure = await this.#renew().then(() => '', messageOf);
      if (failure && !lastFailure && !this.#isStopped) this.log.warn({ reason: failure }, "cannot renew etcd's lease");
      lastFailure = failure;
    }
  }

  /** Resolves to false if another process is present under the name. */
  async #announce(): Promise<boolean> {
    const { etcd } = this.registry;
    const startMs = steadyNow(this.clock);
    const presence = { member: this.member, lease: await etcd.grant(LEASE_SECONDS) };
    if (!(await this.registry.announce(presence))) return etcd.revoke(presence.lease).then(() => false);
    this.#presence = presence;
    this.#extend(startMs);
    return true;
  }

  async #renew(): Promise<void> {
    const startMs = steadyNow(this.clock);
    if (this.#presence && (await this.registry.etcd.renew(this.#presence.lease))) return this.#extend(startMs);
    this.#presence = undefined;
    if (!this.#isStopped) await this.#announce();
  }

  #extend(fromMs: number): void {
    this.#validUntilMs = fromMs + LEASE_SECONDS * 1000 - MARGIN_MS;
  }
}
