/**
 * The operations that one pass over the oplog has found waiting for parked work, and for which other operation each
 * waits. That lets the pass take back a part of its findings, where starting afresh would cost as much as the oplog is long.
 */
import type { OplogRow } from '../../../store/oplog.js';
import type { Nodes } from '../../../store/nodes.js';
import { BlockedOperations } from './blocked-operations.js';
import type { Holds } from './holds.js';
import { builds, type OperationSets } from './operation-sets.js';

/** The parked work that makes an operation wait. */
export interface Obstacle {
  ino: number;
  errno: number;
  holdsItsSet: boolean;
}

export interface Waiter {
  id: number;
  obstacle: Obstacle;
  /** The later operations that were found to wait for this one. */
  dependents: Waiter[];
  isWaiting: boolean;
}

export class WaitingOperations {
  readonly blocked: BlockedOperations<Waiter>;

  readonly #holds: Holds;
  readonly #byId = new Map<number, Waiter>();
  /** In oplog order. Cancelled ones stay in these lists. */
  readonly #inOrder: Waiter[] = [];
  readonly #holders: Waiter[] = [];
  /** The first `count` holders hold nothing from the operation `fromId` on. */
  #spent = { count: 0, fromId: -Infinity };

  constructor(nodes: Nodes, sets: OperationSets, holds: Holds) {
    this.blocked = new BlockedOperations(nodes, sets, ({ isWaiting }) => isWaiting);
    this.#holds = holds;
  }

  get isEmpty(): boolean {
    return this.#byId.size === 0;
  }

  has(id: number): boolean {
    return this.#byId.has(id);
  }

  addParked(row: OplogRow, obstacle: Obstacle): void {
    const waiter = this.#add(row, obstacle);
    if (builds(row.operation)) this.#holders.push(waiter);
  }

  addBehind(row: OplogRow, cause: Waiter): void {
    cause.dependents.push(this.#add(row, cause.obstacle));
  }

  /** The first parked operation whose hold covers a removal with this id. Call it in oplog order. */
  holderOf(id: number): Waiter | undefined {
    for (let holder; (holder = this.#holders[this.#spent.count]);) {
      if (holder.isWaiting && id <= this.#holds.of(holder.obstacle.ino).throughId) return holder;
      this.#spent = { count: this.#spent.count + 1, fromId: id };
    }
    return undefined;
  }

  /** Forgets operations that have left the oplog. Returns the lowest id of those that waited for them, or Infinity. */
  forgetCancelled(ids: number[]): number {
    const cancelled = ids.flatMap((id) => this.#byId.get(id) ?? []);
    for (const waiter of cancelled) this.#forget(waiter);
    return cancelled
      .flatMap(({ dependents }) => dependents)
      .reduce((lowest, { id, isWaiting }) => (isWaiting ? Math.min(lowest, id) : lowest), Infinity);
  }

  /** Forgets the operations from that id on, which are about to be examined again. */
  forgetFrom(id: number): void {
    for (let last; (last = this.#inOrder.at(-1)) && last.id >= id; this.#inOrder.pop()) this.#forget(last);
    while ((this.#holders.at(-1)?.id ?? -Infinity) >= id) this.#holders.pop();
    if (this.#spent.fromId > id) this.#spent = { count: 0, fromId: -Infinity };
  }

  #add({ id, operation }: OplogRow, obstacle: Obstacle): Waiter {
    const waiter = { id, obstacle, dependents: [], isWaiting: true };
    this.#byId.set(id, waiter);
    this.#inOrder.push(waiter);
    this.blocked.add(operation, waiter, obstacle.holdsItsSet);
    return waiter;
  }

  #forget(waiter: Waiter): void {
    waiter.isWaiting = false;
    this.#byId.delete(waiter.id);
  }
}
