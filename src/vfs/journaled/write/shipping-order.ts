/**
 * Decides which operation is shipped next. That is oplog order, but for two kinds of operation that others overtake:
 * - A parked operation, and those that are blocked behind it or held for it (holds.ts). They wait for a retry.
 * - The backlog (backlog.ts). It is shipped when nothing else is due, a limited number at a time.
 *
 * Once the first operation on a database is due, chains.ts takes the others out of turn.
 *
 * An operation never overtakes one with which it has a node, an entry or a set of files in common. So the order of the
 * sequence numbers and that of the ids give the same result, which recovery relies on.
 */
import { FsError, hasCode } from '../../../base/errors.js';
import { changesNothing, type Entry } from '../../../journal/operations.js';
import { exchangeAround, exchangeFrom } from '../../../store/exchanges.js';
import { BEFORE_ALL, type OplogRow, subjectOf } from '../../../store/oplog.js';
import type { Context } from '../../cache/context.js';
import { Backlog } from './backlog.js';
import { GrowthFirst } from './growth-first.js';
import type { Holds } from './holds.js';
import { OperationSets, victimOf } from './operation-sets.js';
import { dropRemovedWork } from './removed-work.js';
import { RoundScope } from './round-scope.js';
import { type Obstacle, type Waiter, WaitingOperations } from './waiting.js';

/** The controller gets through this many small operations in about a round trip, and an fsync queues behind them. */
const MAX_BACKLOG_IN_FLIGHT = 256;

interface Dependencies {
  holds: Holds;
  isRetried(id: number): boolean;
  /** For a sync operation: the files that it is for, or undefined if someone needs it to follow everything. */
  filesOfSync(id: number): number[] | undefined;
  /** See `OutcomePolicy.reroute`. */
  reroute(row: OplogRow): boolean;
  /** Asks for another call of `due` soon. */
  wake(): void;
}

/** What one pass over the oplog has found. Every operation up to `cursor` has been shipped, or is in it. */
interface Pass {
  cursor: number;
  sets: OperationSets;
  waiting: WaitingOperations;
  backlog: Backlog;
  /** A backlog cannot take back a part of what it has been given, so such a pass is never rewound. */
  hasUsedBacklog: boolean;
  /** What has happened to the oplog since the pass last went on. */
  revised?: { fromId: number; cancelled: number[] };
  isAbandoned: boolean;
}

export class ShippingOrder {
  readonly #context: Context;
  readonly #parts: Dependencies;
  readonly #growthFirst: GrowthFirst;
  /** The ids of the operations that nobody waits for. */
  readonly #background = new Set<number>();
  readonly #backlogInFlight = new Set<number>();
  /** The removals of files whose parked work was dropped. They may be what frees the room for the rest of their set. */
  readonly #freeRemovals = new Set<number>();
  /** Present while the oplog is being settled. */
  #round: RoundScope | undefined;
  #pass: Pass;

  constructor(context: Context, parts: Dependencies) {
    this.#context = context;
    this.#parts = parts;
    this.#growthFirst = new GrowthFirst(context.store);
    this.#pass = this.#newPass();
    context.store.oplog.onRevised((id, isCancelled) => this.#noteRevised(id, isCancelled));
  }

  get hasBlocked(): boolean {
    return !this.#pass.waiting.isEmpty;
  }

  get hasBacklog(): boolean {
    return this.#round !== undefined || this.#background.size + this.#backlogInFlight.size > 0;
  }

  /** Whether any operation may be waiting only for its turn. */
  get hasUnshipped(): boolean {
    const { oplog } = this.#context.store;
    const { revised, isAbandoned, cursor, backlog } = this.#pass;
    if (revised || isAbandoned) return oplog.unshippedAfter(BEFORE_ALL, 1).length > 0;
    return backlog.first !== undefined || oplog.unshippedAfter(cursor, 1).length > 0;
  }

  obstacleOf(ino: number): Obstacle | undefined {
    return this.#pass.waiting.blocked.causeOfNode(ino)?.obstacle;
  }

  /** Has the oplog examined again from its start. */
  restart(): void {
    this.#pass.isAbandoned = true;
  }

  /** The node's hold has started, or has been released. */
  noteHoldChanged(ino: number): void {
    const first = this.#context.store.oplog.ofNode(ino).find(({ parkedErrno }) => parkedErrno !== null);
    if (this.#round !== undefined) this.restart();
    else if (first) this.#noteRevised(first.id, false);
  }

  /** All that the oplog holds now stays unshipped until `endSettling`, and so does whatever depends on it or may be settled with it. */
  beginSettling(): void {
    this.#round = new RoundScope(this.#context.store);
    this.restart();
  }

  /** While the oplog is being settled, no more work on the entry's database or repository is shipped. */
  holdSet(member: Entry): void {
    this.#round?.addSet(member);
  }

  defer(ids: number[]): void {
    for (const id of ids) this.#background.add(id);
  }

  endSettling(): void {
    this.#round = undefined;
    this.restart();
  }

  /** From now on, the operations that nobody was waiting for are shipped in their turn. */
  endBackground(): void {
    if (this.hasBacklog) this.restart();
    this.#background.clear();
  }

  noteAcknowledged(id: number): void {
    for (const ids of [this.#background, this.#backlogInFlight, this.#freeRemovals]) ids.delete(id);
  }

  noteNoneInFlight(): void {
    this.#backlogInFlight.clear();
  }

  /** Up to `limit` unshipped operations. The caller must ship each one that it takes. Call within a transaction. */
  *due(limit: number): Generator<OplogRow> {
    const { oplog } = this.#context.store;
    const pass = this.#currentPass();
    // After a refusal only a few operations may go, and the rest of a long page would be read in vain.
    const nextPage = (): OplogRow[] => oplog.unshippedAfter(pass.cursor, limit < 8 ? 8 : 32);
    for (let page = nextPage(); page.length > 0; page = nextPage()) {
      for (const row of page) {
        const own = this.#ownObstacleOf(row);
        // An exchange waits as a whole for whatever any of its renames would wait for.
        const whole = exchangeFrom(oplog, row) ?? [row];
        const cause = own ? undefined : whole.map((each) => this.#causeFor(each)).find(Boolean);
        const obstacle = own ?? cause?.obstacle;
        if (obstacle && this.#getAround(row, obstacle)) return this.#parts.wake();
        const isDue = !obstacle && !whole.some((each) => this.#belongsInBacklog(each));
        if (isDue && (limit-- <= 0 || this.#mustAwaitRest(row))) return;
        if (isDue && this.#round === undefined && this.#growthFirst.reorder(row)) return this.#parts.wake();
        pass.cursor = row.id;
        if (!isDue) this.#round?.add(row.operation);
        if (isDue) yield row;
        else if (own) pass.waiting.addParked(row, own);
        else if (cause) pass.waiting.addBehind(row, cause);
        else {
          pass.backlog.add(row, this.#background.has(row.id));
          pass.hasUsedBacklog = true;
        }
      }
    }
    if (this.#round === undefined) yield* this.#dueInBacklog(limit);
  }

  *#dueInBacklog(limit: number): Generator<OplogRow> {
    const { store } = this.#context;
    const { backlog, sets } = this.#pass;
    for (let id = backlog.first; id !== undefined; id = backlog.first) {
      const row = store.oplog.get(id);
      // A chain has taken it out of turn.
      if (row?.sequence !== null) {
        backlog.removeFirst();
        continue;
      }
      if (limit-- <= 0 || this.#backlogInFlight.size >= MAX_BACKLOG_IN_FLIGHT || this.#mustAwaitRest(row)) return;
      backlog.removeFirst();
      if (backlog.first === undefined) this.#pass.backlog = new Backlog(store.nodes, sets);
      this.#backlogInFlight.add(id);
      yield row;
    }
  }

  /** After a revision of the oplog, the pass goes back to the first operation that this can have affected. */
  #currentPass(): Pass {
    const pass = this.#pass;
    // Settling rewrites only what is in the backlog already, so one pass lasts for all of it.
    const revised = this.#round === undefined ? pass.revised : undefined;
    const mustRestart = revised && (revised.fromId === BEFORE_ALL || pass.hasUsedBacklog || this.#background.size > 0);
    if (pass.isAbandoned || mustRestart) {
      for (const id of this.#background) if (!this.#context.store.oplog.has(id)) this.#background.delete(id);
      return (this.#pass = this.#newPass());
    }
    if (!revised) return pass;
    const fromId = Math.min(revised.fromId, pass.waiting.forgetCancelled(revised.cancelled));
    pass.waiting.forgetFrom(fromId);
    pass.sets.forgetPlaces();
    pass.cursor = Math.min(pass.cursor, fromId - 1);
    pass.revised = undefined;
    return pass;
  }

  #noteRevised(id: number, isCancelled: boolean): void {
    const revised = (this.#pass.revised ??= { fromId: Infinity, cancelled: [] });
    if (!isCancelled) revised.fromId = Math.min(revised.fromId, id);
    else if (this.#pass.waiting.has(id)) revised.cancelled.push(id);
  }

  #ownObstacleOf({ id, operation, parkedErrno }: OplogRow): Obstacle | undefined {
    if (parkedErrno === null || this.#parts.isRetried(id)) return undefined;
    const ino = subjectOf(operation);
    return { ino, errno: parkedErrno, holdsItsSet: this.#parts.holds.of(ino).holdsItsSet };
  }

  /** The waiting operation that this one must not overtake, if any. */
  #causeFor({ id, operation }: OplogRow): Waiter | undefined {
    const { waiting, sets } = this.#pass;
    if (waiting.isEmpty) return undefined;
    return (
      waiting.blocked.directCauseFor(operation) ??
      (this.#freeRemovals.has(id) ? undefined : waiting.blocked.causeInSetFor(operation)) ??
      (sets.isDestructive(operation) ? waiting.holderOf(id) : undefined)
    );
  }

  /** Returns true if the oplog was rewritten, because the operation is a remedy for the obstacle. */
  #getAround(row: OplogRow, { errno }: Obstacle): boolean {
    const { blocked } = this.#pass.waiting;
    if (this.#round !== undefined || exchangeAround(this.#context.store.oplog, row)) return false;
    const victim = victimOf(row.operation);
    if (victim && blocked.causeOfNode(victim) && dropRemovedWork(this.#context.store, victim, row)) {
      this.#freeRemovals.add(row.id);
      return true;
    }
    // Rerouting moves a file behind the operations that are held for it, so it is done only where it can help.
    const ino = subjectOf(row.operation);
    const isRefused = row.parkedErrno !== null || this.obstacleOf(ino)?.ino === ino;
    const mayHelp = isRefused || (blocked.directCauseFor(row.operation) && !blocked.causeInSetFor(row.operation));
    if (!mayHelp || hasCode(FsError.fromErrno(errno), 'ENOSPC', 'EDQUOT', 'EROFS', 'EIO')) return false;
    return this.#parts.reroute(row);
  }

  #belongsInBacklog({ id, operation }: OplogRow): boolean {
    const { backlog } = this.#pass;
    // A recheck may be holding back a record that settling has yet to see.
    if (operation.kind !== 'sync' && changesNothing(operation) && this.#round !== undefined) return true;
    if (operation.kind !== 'sync') {
      if (id <= (this.#round?.lastId ?? BEFORE_ALL) || this.#background.has(id)) return true;
      return backlog.blocks(operation) || this.#round?.covers(operation) === true;
    }
    const files = this.#parts.filesOfSync(id);
    if (files) return files.some((ino) => backlog.concerns(ino));
    return backlog.first !== undefined || this.#round !== undefined;
  }

  /** Whether the operation is an append whose last write(2) may not have arrived in full (appends.ts). */
  #mustAwaitRest({ id, operation }: OplogRow): boolean {
    const { store, clock } = this.#context;
    const isUnfinished = (store.oplog.appends.unfinishedUntilMs(subjectOf(operation), id) ?? 0) > clock.now();
    if (isUnfinished) this.#parts.wake();
    return isUnfinished;
  }

  #newPass(): Pass {
    const { store } = this.#context;
    const sets = new OperationSets(store);
    const waiting = new WaitingOperations(store.nodes, sets, this.#parts.holds);
    const backlog = new Backlog(store.nodes, sets);
    return { cursor: BEFORE_ALL, sets, waiting, backlog, hasUsedBacklog: false, isAbandoned: false };
  }
}
