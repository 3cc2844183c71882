/**
 * Ships the oplog to the controller in batches, and acts on the outcomes.
 *
 * - Operations are shipped in oplog order. The exception is a parked operation and those blocked behind it, which
 *   unrelated operations overtake.
 * - An operation's sequence number is stored before it is sent, and it is sent again under the same number after a
 *   reconnection, so the controller applies it once.
 * - An applied operation leaves the oplog in the transaction that acknowledges it. It is then kept as unflushed until
 *   the server reports it durable.
 * - After a refusal the controller ignores all that was shipped, so those operations lose their sequence numbers and
 *   are shipped again once the policy has dealt with the refusal.
 * - Damaged bytes are never shipped.
 */
import { randomInt } from 'node:crypto';
import { constants } from 'node:os';
import { MiB } from '../../../base/bytes.js';
import { Debouncer } from '../../../base/clock.js';
import { FsError, toFsError } from '../../../base/errors.js';
import { changesNothing, type OperationOf, type Outcome, type Refusal } from '../../../journal/operations.js';
import type { Page } from '../../../journal/messages.js';
import type { Session } from '../../../remote/session.js';
import { BEFORE_ALL, type OplogRow, subjectOf } from '../../../store/oplog.js';
import { BlockedOperations } from './blocked-operations.js';
import { Conditions } from './conditions.js';
import type { Context } from '../../cache/context.js';
import type { DeltaWrites } from './delta-writes.js';
import { MAX_BATCH_OPERATIONS, OutgoingBatch } from './outgoing-batch.js';
import { Packer } from './packer.js';

/** The delay before shipping: long enough for a creation and its first writes to share a batch, or to cancel out. */
const GATHER_MS = 2;
/** The delay while a program keeps writing, when fewer and larger batches cost both sides less. */
const BUSY_GATHER_MS = { least: 15, most: 60 };
/** The delay while a large file is shipped as a delta, when the answer to each batch costs more than the batch. */
const DELTA_GATHER_MS = 300;
const RETRY_MS = 30_000;
const MAX_OPERATIONS_IN_FLIGHT = 8192;
/** The window does not count the bytes that delta writes copy, and each takes the cache some time to compare. */
const MAX_COPIED_BYTES_IN_FLIGHT = 8 * MiB;

/** Decides about the operations that did not simply succeed. Every call is made within a transaction. */
export interface OutcomePolicy {
  /** The controller has applied a creation, and given the object an id. */
  created(row: OplogRow, outcome: Extract<Outcome, { kind: 'created' }>): void;
  /** The controller has refused the operation. No operation has a sequence number during this call. */
  refused(row: OplogRow, refusal: Refusal): void;
  /** The operation cannot be shipped, and must wait for a retry. */
  park(row: OplogRow, errno: number, detail: string): void;
  /** The operation is parked or blocked. Returns true if the oplog was rewritten to get it past the obstacle. */
  reroute(row: OplogRow): boolean;
}

/** Settles the conflicts of the whole oplog at once, ahead of shipping. */
export interface Settler {
  /** The server has changed something that unsent work touches, so that work must wait for `settle`. */
  readonly isDue: boolean;
  /** Returns true if the refusal makes settling due. The operation is then left as it is. Within a transaction. */
  takeRefusal(row: OplogRow, refusal: Refusal): boolean;
  /**
   * Compares the oplog with the server, and rewrites it. No operation of this session may be in flight. `unship` is
   * called in the transaction of the rewriting, before it. Resolves to the ids of the operations that make conflict
   * copies or only recheck, which no other work is waiting for.
   */
  settle(session: Session, unship: () => void): Promise<number[]>;
}

export class Writeback {
  readonly #context: Context;
  readonly #policy: OutcomePolicy;
  readonly #settler: Settler;
  readonly #packer: Packer;
  readonly #conditions: Conditions;
  readonly #deltaWrites: DeltaWrites;
  readonly #isCaughtUp: () => boolean;
  readonly #gathering: Debouncer;
  readonly #retrying: Debouncer;
  /** The ids of parked operations that get one more try. */
  readonly #retries = new Set<number>();
  /** For each caller of `barrier`, the id of its sync operation, and the errno if that was refused. */
  readonly #barriers = new Set<{ id: number; errno: number }>();
  #blockedOperations: BlockedOperations;
  /** Every operation up to this id has been shipped, or is parked or blocked. Valid for `#revision` of the oplog. */
  #cursor = BEFORE_ALL;
  #revision = -1;
  /** The last sequence number that this session has carried. */
  #sentThrough = 0;
  /** Operations in flight behind a refusal are sent in vain, so this limit drops after a refusal and then regrows. */
  #allowedInFlight = MAX_OPERATIONS_IN_FLIGHT;
  /** Sequence numbers up to this value went to operations that the controller ignored, and are not in flight. */
  #unshippedThrough = 0;
  /** A controller of the first release does not report what is durable, so no unflushed operations are kept for it. */
  #getsDurableMarks = false;
  #hasFlushFailed = false;
  #lastShippedMs = -Infinity;
  #wasDelta = false;
  #isWindowFull = false;
  #copiedInFlight = 0;
  /** Counts the pages that left work behind: those with a refusal, and those whose records called for a recheck. */
  #followUps = 0;
  #lastIdBeforePage = 0;
  #lastProbed = BEFORE_ALL;
  #isHeldBack = false;
  #settlingIn: Session | undefined;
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
    this.#blockedOperations = new BlockedOperations(context.store.nodes);
    this.#packer = new Packer(context, (row, write) => this.#parkDamaged(row, write));
    this.#conditions = new Conditions(context.store);
    this.#deltaWrites = deltaWrites;
    this.#isCaughtUp = isCaughtUp;
    this.#gathering = new Debouncer(context.clock, () => this.ship());
    this.#retrying = new Debouncer(context.clock, () => this.#probe());
  }

  /**
   * Whether operations are in flight or about to be shipped. The caller is waiting for them, so reading this also cuts
   * short the delay that gathers a batch.
   */
  get isDraining(): boolean {
    const { store, link } = this.#context;
    if (!link.session) return link.isStarting;
    const unexamined = this.#revision !== store.oplog.revision ? BEFORE_ALL : this.#cursor;
    const draining =
      store.oplog.shipped(0, Infinity, 1).length > 0 || store.oplog.unshippedAfter(unexamined, 1).length > 0;
    if (draining) this.#gathering.request(0);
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

  /** The listener gets the errno of each refusal whose reason is `denied`. There is one listener at most. */
  onDenial(listener: (errno: number) => void): void {
    this.#onDenial = listener;
  }

  /** The errno that keeps the node's operations parked or blocked, if they are. */
  errnoOfNode(ino: number): number | undefined {
    return this.#blockedOperations.errnoOfNode(ino);
  }

  connected(applied: number, getsDurableMarks: boolean): void {
    this.#getsDurableMarks = getsDurableMarks;
    this.#hasFlushFailed = false;
    this.#sentThrough = applied;
    this.#conditions.connected();
    this.#deltaWrites.connected();
    this.#revision = -1;
    this.#probe();
    this.#gathering.request(0);
  }

  /** Schedules shipping, after a short delay that lets a batch gather. */
  wake(): void {
    const { link, clock } = this.#context;
    if (!link.session) return;
    const usualMs = Math.min(Math.max(link.session.roundTripMs / 3, BUSY_GATHER_MS.least), BUSY_GATHER_MS.most);
    const busyMs = this.#wasDelta ? DELTA_GATHER_MS : usualMs;
    this.#gathering.request(clock.now() - this.#lastShippedMs < busyMs ? busyMs : GATHER_MS);
  }

  stop(): void {
    this.#gathering.cancel();
    this.#retrying.cancel();
    this.#deltaWrites.stop();
  }

  /** Asks the server to flush, so that unflushed bytes become evictable. Returns false if that cannot help. */
  hurryFlush(): boolean {
    const { store, link } = this.#context;
    const mayHelp = link.session !== undefined && store.unflushed.count > 0 && !this.#hasFlushFailed;
    if (mayHelp) store.oplog.append({ kind: 'sync' });
    return mayHelp;
  }

  /** Lets the operations go that are held back for the sake of the node's parked work. */
  releaseHeld(_ino: number): void {
    this.wake();
  }

  retryParked(): void {
    for (const { id } of this.#context.store.oplog.parked()) this.#retries.add(id);
    if (this.#retries.size > 0) this.#revision = -1;
    this.wake();
  }

  /**
   * Acts on the outcomes of the operations that a page acknowledges. Call within the transaction that stores the page.
   */
  acknowledge({ applied, outcomes }: Page): void {
    const { oplog, header, unflushed, originals } = this.#context.store;
    this.#lastIdBeforePage = oplog.lastId;
    // During a resync, sequence numbers only mark the operations that are in doubt.
    if (header.fields.resyncing) return;
    const bySequence = new Map(outcomes.map((outcome) => [outcome.sequence, outcome]));
    for (const { id, sequence } of oplog.shipped(0, applied)) {
      // Dealing with one outcome can rewrite the operations after it.
      const row = oplog.get(id) as OplogRow;
      const outcome = bySequence.get(sequence as number);
      this.#retries.delete(id);
      if (outcome?.kind === 'refused') return this.#refused(row, outcome);
      oplog.finish(row);
      const { operation } = row;
      originals.noteApplied(operation);
      this.#conditions.noteApplied(operation);
      if (operation.kind === 'sync') this.#context.store.markDurable(sequence as number);
      else if (this.#getsDurableMarks && !changesNothing(operation) && (sequence as number) > header.fields.durable)
        unflushed.add({ id, sequence: sequence as number, operation });
      else this.#context.store.noteDurable(operation);
      if (outcome) this.#policy.created(row, outcome);
      if (row.parkedErrno !== null) this.retryParked();
      this.#allowedInFlight = Math.min(MAX_OPERATIONS_IN_FLIGHT, this.#allowedInFlight + 3);
    }
  }

  pageStored(): void {
    if (this.#context.store.oplog.lastId !== this.#lastIdBeforePage) this.#followUps++;
    this.wake();
  }

  /**
   * Resolves to true once every earlier operation is durable, parked or blocked, and the cache has all of the server's
   * earlier changes. Resolves to false if the session ends first.
   */
  async barrier(): Promise<boolean> {
    const { store, link } = this.#context;
    for (let followUps = -1; followUps !== this.#followUps;) {
      const { session } = link;
      if (!session) return false;
      // A page can add work behind the sync, and another sync must then follow that work.
      followUps = this.#followUps;
      const last = store.oplog.get(store.oplog.lastId);
      const barrier = {
        id: last?.operation.kind === 'sync' && last.sequence === null ? last.id : store.oplog.append({ kind: 'sync' }),
        errno: 0,
      };
      this.#barriers.add(barrier);
      this.ship();
      await link.changed.until(() => link.session !== session || (this.#isCaughtUp() && !store.oplog.get(barrier.id)));
      this.#barriers.delete(barrier);
      if (barrier.errno !== 0) throw FsError.fromErrno(barrier.errno);
      if (link.session !== session) return false;
    }
    return true;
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
    if (!session?.isOpen || store.header.fields.resyncing || this.#isHeldBack || this.#settlingIn === session) return;
    if (this.#settler.isDue) return this.#settleWhenQuiet(session);
    const fail = (error: unknown): void => this.#fail(session, error);
    try {
      const hasRoom = (): boolean => session.uploads.hasRoom && this.#copiedInFlight < MAX_COPIED_BYTES_IN_FLIGHT;
      while (hasRoom()) {
        const stamp = randomInt(1, 2 ** 48);
        const batch = store.transaction(() => this.#nextBatch(session, stamp));
        if (batch.isEmpty) break;
        const { bytes, copiedBytes } = batch;
        this.#lastShippedMs = this.#context.clock.now();
        this.#wasDelta = copiedBytes > 8 * bytes;
        this.#copiedInFlight += copiedBytes;
        session
          .ship(batch.toBatch(store.header.fields.acknowledged), bytes, stamp)
          .finally(() => (this.#copiedInFlight -= copiedBytes))
          .then(() => this.#isWindowFull && this.ship(), fail);
      }
      this.#isWindowFull = !hasRoom();
      // Writers that wait for room must learn that nothing more will drain.
      if (!this.#blockedOperations.isEmpty) link.changed.notify();
    } catch (error) {
      fail(error);
    }
  }

  /** The operations that were under way are shipped again in the next session. */
  #fail(session: Session, error: unknown): void {
    if (session.isOpen) this.#context.report(error);
    session.close(toFsError(error));
  }

  #nextBatch({ uploads }: Session, stamp: number): OutgoingBatch {
    const { oplog, header } = this.#context.store;
    const batch = new OutgoingBatch(uploads.bytes);
    let { lastSent } = header.fields;
    for (const row of this.#due()) {
      const shipment = this.#packer.pack(row, row.sequence ?? lastSent + 1);
      if (!shipment) break;
      oplog.setSequence(row.id, row.sequence ?? ++lastSent, stamp);
      this.#sentThrough = shipment.sequence;
      const condition = this.#conditions.conditionFor(row);
      batch.add({ ...shipment, condition }, this.#deltaWrites.deltaFor(row, shipment.data));
      if (batch.isFull) break;
    }
    if (lastSent !== header.fields.lastSent) header.update({ lastSent });
    return batch;
  }

  /** The operations to ship: first those that an earlier session may not have delivered, and then new ones. */
  *#due(): Generator<OplogRow> {
    const { oplog, header } = this.#context.store;
    const { acknowledged, lastSent } = header.fields;
    if (this.#sentThrough < lastSent) yield* oplog.shipped(this.#sentThrough, lastSent, MAX_BATCH_OPERATIONS);
    if (this.#revision !== oplog.revision) {
      this.#revision = oplog.revision;
      this.#cursor = BEFORE_ALL;
      this.#blockedOperations = new BlockedOperations(this.#context.store.nodes);
    }
    let allowed =
      this.#allowedInFlight -
      (oplog.shipped(0, Infinity, 1)[0] ? lastSent - Math.max(acknowledged, this.#unshippedThrough) : 0);
    for (
      let page = oplog.unshippedAfter(this.#cursor, 32);
      page.length > 0;
      page = oplog.unshippedAfter(this.#cursor, 32)
    ) {
      for (const row of page) {
        const parked = this.#retries.has(row.id) ? null : row.parkedErrno;
        const errno = parked ?? this.#blockedOperations.errnoFor(row.operation);
        if (errno === undefined && allowed-- <= 0) return;
        if (
          errno === undefined &&
          (oplog.appends.unfinishedUntilMs(subjectOf(row.operation), row.id) ?? 0) > this.#context.clock.now()
        )
          return this.wake();
        if (errno !== undefined && this.#policy.reroute(row)) return this.wake();
        this.#cursor = row.id;
        if (errno === undefined) yield row;
        else this.#blockedOperations.add(row.operation, errno);
      }
    }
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
    this.#retries.delete(id);
    this.#policy.park({ ...row, id }, constants.errno.EIO, 'its bytes in the cache are damaged');
    this.wake();
  }

  #refused(row: OplogRow, refusal: Refusal): void {
    const { oplog } = this.#context.store;
    this.#unshipAll();
    this.#allowedInFlight = 2;
    this.#followUps++;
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
    for (const barrier of this.#barriers) if (barrier.id === row.id) barrier.errno = refusal.errno;
    this.#policy.refused({ ...row, sequence: null }, refusal);
    this.#retrying.request(RETRY_MS);
  }

  #unshipAll(): void {
    const { oplog, header } = this.#context.store;
    oplog.unshipAll();
    this.#unshippedThrough = header.fields.lastSent;
  }

  /** Each page that is stored calls `ship` again, so this need not wait for the operations in flight. */
  #settleWhenQuiet(session: Session): void {
    if (!this.#isCaughtUp() || this.#context.store.oplog.shipped(0, this.#sentThrough, 1).length > 0) return;
    this.#settlingIn = session;
    this.#settler
      .settle(session, () => this.#unshipAll())
      .then(
        () => {
          if (this.#settlingIn === session) this.#settlingIn = undefined;
          this.#followUps++;
          this.#allowedInFlight = MAX_OPERATIONS_IN_FLIGHT;
          this.ship();
          this.#context.link.changed.notify();
        },
        (error: unknown) => this.#fail(session, error),
      );
  }

  /** Retries one parked operation, a different one each time. If it succeeds, `acknowledge` retries all the others. */
  #probe(): void {
    const parked = this.#context.store.oplog.parked();
    const next = parked.find(({ id }) => id > this.#lastProbed) ?? parked[0];
    if (!next) return;
    this.#lastProbed = next.id;
    this.#retries.add(next.id);
    this.#revision = -1;
    this.#retrying.request(RETRY_MS);
    this.wake();
  }
}
