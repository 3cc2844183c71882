/**
 * Ships the oplog to the controller in batches, and acts on the outcomes.
 *
 * - shipping-order.ts decides which operation goes next, and batcher.ts packs them.
 * - An operation's sequence number is stored before it is sent, and it is sent again under the same number after a
 *   reconnection, so the controller applies it once.
 * - An applied operation leaves the oplog in the transaction that acknowledges it. It is then kept as unflushed until
 *   the server reports it durable.
 * - After a refusal the controller ignores all that was shipped, so those operations lose their sequence numbers and
 *   are shipped again once the policy has dealt with the refusal.
 * - The work on a database is applied as a whole: see chains.ts.
 * - Damaged bytes are never shipped.
 */
import { randomInt } from 'node:crypto';
import { constants } from 'node:os';
import { MiB } from '../../../base/bytes.js';
import { hasCode, toFsError } from '../../../base/errors.js';
import { CHAIN_TOO_LARGE, changesNothing, type OperationOf, type Refusal } from '../../../journal/operations.js';
import type { Page } from '../../../journal/messages.js';
import type { Session } from '../../../remote/session.js';
import { type OplogRow, subjectOf } from '../../../store/oplog.js';
import { Barriers } from './barriers.js';
import { Batcher } from './batcher.js';
import { Conditions } from './conditions.js';
import type { Context } from '../../cache/context.js';
import type { DeltaWrites } from './delta-writes.js';
import { Gathering } from './gathering.js';
import { Holds } from './holds.js';
import type { OutcomePolicy } from './outcome-policy.js';
import { Retries } from './retries.js';
import { type Settler, Settling } from './settling.js';
import { ShippingOrder } from './shipping-order.js';

export type { OutcomePolicy, Settler };

/** The window does not count the bytes that delta writes copy, and each takes the cache some time to compare. */
const MAX_COPIED_BYTES_IN_FLIGHT = 8 * MiB;

export class Writeback {
  readonly holds: Holds;

  readonly #context: Context;
  readonly #policy: OutcomePolicy;
  readonly #settler: Settler;
  readonly #conditions: Conditions;
  readonly #deltaWrites: DeltaWrites;
  readonly #isCaughtUp: () => boolean;
  readonly #gathering: Gathering;
  readonly #retries: Retries;
  readonly #barriers: Barriers;
  readonly #order: ShippingOrder;
  readonly #batcher: Batcher;
  /** A controller of the first release does not report what is durable, so no unflushed operations are kept for it. */
  #getsDurableMarks = false;
  #hasFlushFailed = false;
  #isWindowFull = false;
  #copiedInFlight = 0;
  #lastIdBeforePage = 0;
  /** The id of a sync operation after which parked work is retried, since the operations before it may have freed room. */
  #syncBeforeRetry: number | undefined;
  #isHeldBack = false;
  #settling: Settling | undefined;
  #onDenial: ((errno: number) => void) | undefined;

  constructor(
    context: Context,
    policy: OutcomePolicy,
    settler: Settler,
    deltaWrites: DeltaWrites,
    isCaughtUp: () => boolean,
  ) {
    this.#context = context;
    this.#policy = policy;
    this.#settler = settler;
    this.#conditions = new Conditions(context.store);
    this.#deltaWrites = deltaWrites;
    this.#isCaughtUp = isCaughtUp;
    this.#gathering = new Gathering(context.clock, () => this.ship());
    this.holds = new Holds(context, (ino) => this.#order.noteHoldChanged(ino));
    this.#retries = new Retries(context, () => {
      this.#order.restart();
      this.wake();
    });
    this.#barriers = new Barriers(context, {
      ship: () => this.ship(),
      isCaughtUp,
      hasBacklog: () => this.#order.hasBacklog,
    });
    this.#order = new ShippingOrder(context, {
      holds: this.holds,
      isRetried: (id) => this.#retries.has(id),
      filesOfSync: (id) => this.#barriers.filesOf(id),
      reroute: (row) => policy.reroute(row),
      wake: () => this.wake(),
    });
    this.#batcher = new Batcher(context, {
      order: this.#order,
      conditions: this.#conditions,
      deltaWrites,
      isPaused: () => this.#settling?.mayBeOvertaken === false,
      parkDamaged: (row, write) => this.#parkDamaged(row, write),
    });
  }

  /**
   * Whether operations are in flight or about to be shipped. The caller is waiting for them, so reading this also cuts
   * short the delay that gathers a batch.
   */
  get isDraining(): boolean {
    const { link } = this.#context;
    if (!link.session) return link.isStarting || link.isMoving;
    const draining = this.#hasWorkUnderWay;
    if (draining) this.#gathering.requestAtOnce();
    return draining;
  }

  /** Whether every change made through this cache is durable on the server. */
  get isSynced(): boolean {
    const { header, oplog } = this.#context.store;
    return header.fields.durable >= header.fields.acknowledged && oplog.index.changes === 0;
  }

  get isHeldBack(): boolean {
    return this.#isHeldBack;
  }

  /** Nothing is shipped from now until `allowShipping`. */
  holdBack(): void {
    this.#isHeldBack = true;
  }

  allowShipping(): void {
    this.#isHeldBack = false;
  }

  /**
   * Clears the sequence numbers of operations that an earlier session did not deliver, so that they can be discarded.
   * Returns false if it is not known which those are.
   */
  unshipUndelivered(): boolean {
    if (!this.#isCaughtUp() || this.#batcher.hasInFlight || this.#context.store.header.fields.resyncing) return false;
    this.#unshipAll();
    return true;
  }

  /** The listener gets the errno of each refusal whose reason is `denied`. There is one listener at most. */
  onDenial(listener: (errno: number) => void): void {
    this.#onDenial = listener;
  }

  /** The errno that keeps the node's operations parked or blocked, if they are. */
  errnoOfNode(ino: number): number | undefined {
    return this.#order.obstacleOf(ino)?.errno;
  }

  connected(applied: number, getsDurableMarks: boolean): void {
    this.#getsDurableMarks = getsDurableMarks;
    this.#hasFlushFailed = false;
    this.#batcher.connected(applied);
    this.#conditions.connected(!this.#context.link.isMoving || this.#context.store.header.fields.resyncing !== 0);
    this.#deltaWrites.connected();
    this.#settling = undefined;
    this.#order.endSettling();
    this.#order.noteNoneInFlight();
    this.#retries.probe();
    this.#gathering.requestAtOnce();
  }

  /** Schedules shipping, after a short delay that lets a batch gather. */
  wake(): void {
    const { session } = this.#context.link;
    if (session) this.#gathering.request(session.roundTripMs);
  }

  stop(): void {
    this.#gathering.cancel();
    this.#retries.stop();
    this.#deltaWrites.stop();
  }

  /** Asks the server to flush, so that unflushed bytes become evictable. Returns false if that cannot help. */
  hurryFlush(): boolean {
    const { store, link } = this.#context;
    const mayHelp = link.session !== undefined && store.unflushed.count > 0 && !this.#hasFlushFailed;
    if (mayHelp) store.oplog.append({ kind: 'sync' });
    return mayHelp;
  }

  /** A program has been told why the node's operations wait. Without a node, the user has been told of all refusals. */
  noteReported(ino?: number): void {
    if (ino === undefined) this.holds.closeAll();
    else this.holds.close(this.#order.obstacleOf(ino)?.ino ?? ino);
  }

  /** Lets the operations go that are held for the node's parked work, and retries that work after them. */
  releaseHeld(ino: number): void {
    const { store } = this.#context;
    store.transaction(() => {
      this.holds.release(ino);
      this.#syncBeforeRetry = store.oplog.append({ kind: 'sync' });
    });
    this.wake();
  }

  retryParked(): void {
    this.#retries.retryAll();
    this.wake();
  }

  /**
   * Acts on the outcomes of the operations that a page acknowledges. Call within the transaction that stores the page.
   */
  acknowledge({ applied, outcomes }: Page): void {
    const { oplog, header, unflushed } = this.#context.store;
    this.#lastIdBeforePage = oplog.lastId;
    // During a resync, sequence numbers only mark the operations that are in doubt.
    if (header.fields.resyncing) return;
    const bySequence = new Map(outcomes.map((outcome) => [outcome.sequence, outcome]));
    for (const { id, sequence } of oplog.shipped(0, applied)) {
      // Dealing with one outcome can rewrite the operations after it.
      const row = oplog.get(id) as OplogRow;
      const outcome = bySequence.get(sequence as number);
      if (outcome?.kind === 'refused') return this.#refused(row, outcome);
      this.#order.noteAcknowledged(id);
      oplog.finish(row);
      const { operation } = row;
      this.#context.store.noteApplied(operation);
      this.#conditions.noteApplied(operation);
      this.#settler.noteApplied(operation);
      if (operation.kind === 'sync') this.#context.store.markDurable(sequence as number);
      else if (this.#getsDurableMarks && !changesNothing(operation) && (sequence as number) > header.fields.durable)
        unflushed.add({ id, sequence: sequence as number, operation });
      else this.#context.store.noteDurable(operation);
      if (outcome) this.#policy.created(row, outcome);
      if (id === this.#syncBeforeRetry) {
        this.#barriers.noteFollowUp();
        this.retryParked();
      } else if (row.parkedErrno !== null && this.#retries.noteSucceeded(id)) this.#retryAfterRound();
      this.#batcher.noteApplied();
    }
    // The refused operation has left the oplog while it was in flight. The controller ignores those behind it all the
    // same, and a later page would acknowledge them.
    if (outcomes.some(({ kind }) => kind === 'refused')) this.#unshipAll();
  }

  pageStored(): void {
    if (this.#context.store.oplog.lastId !== this.#lastIdBeforePage) this.#barriers.noteFollowUp();
    this.wake();
  }

  /**
   * Resolves to true once every earlier operation is durable, parked or blocked, and the cache has all of the server's
   * earlier changes. Resolves to false if the session ends first. With `ino`, for an fsync, it waits for the backlog only
   * if that holds work on the node.
   */
  barrier(ino?: number): Promise<boolean> {
    return this.#barriers.wait(ino);
  }

  /** Resolves once every operation that can be shipped has been acknowledged, or the session has ended. */
  async drained(): Promise<void> {
    const { link } = this.#context;
    const { session } = link;
    this.ship();
    await link.changed.until(() => link.session !== session || (!this.isDraining && this.#isCaughtUp()));
  }

  ship(): void {
    const { store, link } = this.#context;
    const { session } = link;
    if (!session?.isOpen || store.header.fields.resyncing || this.#isHeldBack) return;
    if (!this.#batcher.mayPack) return;
    if (!this.#settling && this.#settler.isDue) return this.#settleWhenQuiet(session);
    const fail = (error: unknown): void => this.#fail(session, error);
    try {
      const hasRoom = (): boolean => session.uploads.hasRoom && this.#copiedInFlight < MAX_COPIED_BYTES_IN_FLIGHT;
      while (hasRoom() && this.#batcher.mayPack) {
        const stamp = randomInt(1, 2 ** 48);
        const { batch, chain } = this.#batcher.next(session.uploads.bytes, stamp) ?? {};
        if (!batch) break;
        const { bytes, copiedBytes } = batch;
        this.#gathering.noteShipped(batch);
        this.#copiedInFlight += copiedBytes;
        session
          .ship(batch.toBatch(store.header.fields.acknowledged, chain), bytes, stamp)
          .finally(() => (this.#copiedInFlight -= copiedBytes))
          .then(() => this.#isWindowFull && this.ship(), fail);
      }
      this.#isWindowFull = !hasRoom();
      // Writers that wait for room must learn that nothing more will drain.
      if (this.#order.hasBlocked && !this.#hasWorkUnderWay) link.changed.notify();
    } catch (error) {
      fail(error);
    }
  }

  get #hasWorkUnderWay(): boolean {
    return this.#context.store.oplog.shipped(0, Infinity, 1).length > 0 || this.#order.hasUnshipped;
  }

  /** The operations that were under way are shipped again in the next session. */
  #fail(session: Session, error: unknown): void {
    if (hasCode(error, CHAIN_TOO_LARGE)) this.#batcher.noteChainTooLarge();
    else if (session.isOpen) this.#context.report(error);
    session.close(toFsError(error));
  }

  /**
   * Parks a damaged write with EIO. A write that already has a sequence number is sent with zero length, so that the
   * numbers stay contiguous, and a copy of it is parked instead.
   */
  #parkDamaged(row: OplogRow, write: OperationOf<'write'>): void {
    const { oplog, extents } = this.#context.store;
    const id = row.sequence === null ? row.id : oplog.append(write);
    if (id !== row.id) {
      oplog.rewrite(row, { ...write, length: 0 });
      for (const extent of extents.overlapping(write.node, { start: write.offset, end: write.offset + write.length }))
        extents.assign(write.node, extent, id);
    }
    this.#retries.noteFailed(id);
    this.#policy.park({ ...row, id }, constants.errno.EIO, 'its bytes in the cache are damaged');
    this.holds.noteParked({ ...row, id });
    this.#order.endBackground();
    this.wake();
  }

  #refused(row: OplogRow, refusal: Refusal): void {
    const { oplog } = this.#context.store;
    this.#retries.noteFailed(row.id);
    this.#unshipAll();
    this.#batcher.noteRefused();
    this.#barriers.noteFollowUp();
    this.#settling?.stopOvertaking();
    this.#conditions.noteRefused(row.operation, refusal);
    if (row.parkedErrno !== null && refusal.reason !== 'denied') {
      // What had parked the operation may be over, so it goes on once this refusal has been dealt with.
      oplog.park(row.id, null);
      if (refusal.reason === 'mismatch') this.retryParked();
    }
    if (refusal.reason === 'mismatch') return this.#deltaWrites.noteMismatch(subjectOf(row.operation));
    if (this.#settler.takeRefusal(row, refusal)) return;
    this.#hasFlushFailed ||= row.operation.kind === 'sync';
    if (refusal.reason === 'denied') this.#onDenial?.(refusal.errno);
    this.#barriers.noteRefused(row.id, refusal.errno);
    this.#policy.refused({ ...row, sequence: null }, refusal);
    this.#retries.probeLater();
    if (!oplog.get(row.id)?.parkedErrno) return;
    this.holds.noteParked(row);
    // The operations that are held for this one must not overtake the rest of its file when it is retried.
    this.#order.endBackground();
    // The work behind a refusal has gathered already, and a run of refusals would pay the delay for each.
    this.#gathering.requestAtOnce();
  }

  #retryAfterRound(): void {
    const { oplog } = this.#context.store;
    if (this.#syncBeforeRetry === undefined || !oplog.has(this.#syncBeforeRetry))
      this.#syncBeforeRetry = oplog.append({ kind: 'sync' });
  }

  #unshipAll(): void {
    this.#context.store.oplog.unshipAll();
    this.#order.noteNoneInFlight();
    this.#batcher.noteUnshipped();
  }

  /** Each page that is stored calls `ship` again, so this need not wait for the operations in flight. */
  #settleWhenQuiet(session: Session): void {
    const { link } = this.#context;
    // The server may have begun to use the chain's database.
    this.#batcher.abandonChain();
    if (!this.#isCaughtUp() || this.#batcher.hasInFlight) return;
    this.#order.beginSettling();
    this.#batcher.noteSettling();
    const settling = (this.#settling = new Settling(this.#context, this.#settler, session, {
      unship: () => this.#unshipAll(),
      defer: (ids) => this.#order.defer(ids),
      holdSet: (member) => this.#order.holdSet(member),
    }));
    settling.done.then(
      () => {
        if (this.#settling !== settling) return;
        this.#settling = undefined;
        this.#order.endSettling();
        this.#barriers.noteFollowUp();
        this.ship();
        link.changed.notify();
      },
      (error: unknown) => this.#fail(session, error),
    );
    // An fsync may be waiting already.
    this.#gathering.requestAtOnce();
  }
}
