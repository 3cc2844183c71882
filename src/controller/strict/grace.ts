/**
 * The time after a controller's start in which it grants no write lease and no lock, since strict caches may still rely
 * on those of the controller before it. It lasts `LEASE_MS`, by when their leases have run out.
 *
 * A group's leader stores who holds a lease. As in NFS, its successor ends the grace once all of them are back, and until
 * then lets them reclaim their locks and the write lease. A lease has a token, which is stored for only as long as nothing
 * that the lease held can have gone to another cache.
 *
 * A lone controller stores nothing: while it is down, neighbors and programs on the server go on.
 */
import type { Cancel } from '../../base/clock.js';
import { LEASE_MS } from '../../journal/leases.js';
import type { Context } from '../context.js';
import type { Holders } from '../state/lease-holders.js';

export class Grace {
  readonly isOfGroup: boolean;

  readonly #context: Context;
  readonly #onChange: () => void;
  readonly #cancelTimer: Cancel;
  /** The earlier holders that may reclaim. Undefined if nothing tells who they are. */
  #earlier: Map<string, number> | undefined;
  readonly #awaited: Set<string>;
  #hasTimeLeft = true;
  #reclaimsUnderWay = 0;

  constructor(context: Context, onChange: () => void) {
    const { state, durability, identity, clock } = (this.#context = context);
    this.#onChange = onChange;
    this.isOfGroup = identity.capabilities?.includes('group') === true;
    const stored = this.isOfGroup ? state.leaseHolders.read(durability.verifier) : undefined;
    this.#earlier = stored || state.isNew ? new Map(stored) : undefined;
    this.#awaited = new Set(stored?.keys());
    this.#cancelTimer = clock.after(LEASE_MS, () => {
      this.#hasTimeLeft = false;
      onChange();
    });
  }

  /** A reclaim that came in time is waited for. It can take as long as the controller's first scan. */
  get isOver(): boolean {
    const areAllBack = this.#earlier !== undefined && this.#awaited.size === 0;
    return this.#reclaimsUnderWay === 0 && (areAllBack || !this.#hasTimeLeft);
  }

  /** Whether a lock that looks free may yet be reclaimed. */
  get expectsReclaims(): boolean {
    return !this.isOver && this.#earlier !== undefined;
  }

  mayReclaim(uuid: string, token: number): boolean {
    return this.#hasTimeLeft && !this.isOver && this.#earlier?.get(uuid) === token;
  }

  /** If the work fails, the cache is still awaited, and may try again. */
  async whileReclaiming<T>(uuid: string, work: () => Promise<T>): Promise<T> {
    this.#awaited.add(uuid);
    this.#reclaimsUnderWay++;
    try {
      const result = await work();
      this.#awaited.delete(uuid);
      return result;
    } finally {
      this.#reclaimsUnderWay--;
      this.#onChange();
    }
  }

  /** The cache no longer relies on its earlier lease. */
  forget(uuid: string): void {
    this.#earlier?.delete(uuid);
    if (this.#awaited.delete(uuid)) this.#onChange();
  }

  /** For a state that turns out to have gone back in time, so that its holders are not the latest. */
  distrust(): void {
    this.#earlier = undefined;
    this.#onChange();
  }

  /** Stores the holders for the next leader. Call it within a job. */
  store(current: Holders): void {
    const { state, durability } = this.#context;
    const all = this.isOver ? current : this.#earlier && new Map([...this.#earlier, ...current]);
    state.leaseHolders.write(durability.verifier, this.isOfGroup ? all : undefined);
  }

  close(): void {
    this.#cancelTimer();
  }
}
