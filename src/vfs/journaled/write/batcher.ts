/** Fills batches with the operations that are due, and keeps track of how far the session has carried the oplog. */
import type { Batch, OperationOf } from '../../../journal/operations.js';
import { exchangeFrom } from '../../../store/exchanges.js';
import type { OplogRow } from '../../../store/oplog.js';
import type { Context } from '../../cache/context.js';
import { Chains } from './chains.js';
import type { Conditions } from './conditions.js';
import type { DeltaWrites } from './delta-writes.js';
import { MAX_BATCH_OPERATIONS, OutgoingBatch } from './outgoing-batch.js';
import { Packer } from './packer.js';
import type { ShippingOrder } from './shipping-order.js';

const MAX_OPERATIONS_IN_FLIGHT = 8192;

interface Dependencies {
  order: ShippingOrder;
  conditions: Conditions;
  deltaWrites: DeltaWrites;
  /** Whether a settler is waiting for the operations in flight, and wants no more. */
  isPaused(): boolean;
  parkDamaged(row: OplogRow, write: OperationOf<'write'>): void;
}

export class Batcher {
  readonly #context: Context;
  readonly #parts: Dependencies;
  readonly #packer: Packer;
  readonly #chains: Chains;
  /** The last sequence number that this session has carried. */
  #sentThrough = 0;
  /** Operations in flight behind a refusal are sent in vain, so this limit drops after a refusal and then regrows. */
  #allowedInFlight = MAX_OPERATIONS_IN_FLIGHT;
  /** Sequence numbers up to this value went to operations that the controller ignored, and are not in flight. */
  #unshippedThrough = 0;

  constructor(context: Context, parts: Dependencies) {
    this.#context = context;
    this.#parts = parts;
    this.#packer = new Packer(context, (row, write) => parts.parkDamaged(row, write));
    this.#chains = new Chains(context.store);
  }

  /** Even during a pause a chain must be finished, or its operations would stay in flight for ever. */
  get mayPack(): boolean {
    return !this.#parts.isPaused() || this.#chains.isOpen;
  }

  /** Whether this session has carried operations that have yet to be acknowledged. */
  get hasInFlight(): boolean {
    return this.#context.store.oplog.shipped(0, this.#sentThrough, 1).length > 0;
  }

  connected(applied: number): void {
    this.#sentThrough = applied;
    this.#chains.abandon();
  }

  noteApplied(): void {
    this.#allowedInFlight = Math.min(MAX_OPERATIONS_IN_FLIGHT, this.#allowedInFlight + 3);
  }

  noteRefused(): void {
    this.#allowedInFlight = 2;
  }

  /** Settling foresees the refusals, so there is no more need to go slowly. */
  noteSettling(): void {
    this.#allowedInFlight = MAX_OPERATIONS_IN_FLIGHT;
  }

  /** All operations have lost their sequence numbers. */
  noteUnshipped(): void {
    this.#chains.abandon();
    this.#unshippedThrough = this.#context.store.header.fields.lastSent;
  }

  noteChainTooLarge(): void {
    this.#chains.noteNoRoom();
  }

  /** The operations of an unfinished chain then count as those of an earlier session. */
  abandonChain(): void {
    this.#sentThrough = this.#chains.abandon() ?? this.#sentThrough;
  }

  /** Undefined if nothing is due. */
  next(windowBytes: number, stamp: number): { batch: OutgoingBatch; chain: Batch['chain'] } | undefined {
    const sentBefore = this.#sentThrough;
    const batch = this.#context.store.transaction(() => this.#fill(new OutgoingBatch(windowBytes), stamp));
    const chain = this.#chains.placeBatch(sentBefore);
    return batch.isEmpty && !chain ? undefined : { batch, chain };
  }

  #fill(batch: OutgoingBatch, stamp: number): OutgoingBatch {
    const { oplog, header, replaced } = this.#context.store;
    const { conditions, deltaWrites } = this.#parts;
    let { lastSent } = header.fields;
    const add = (row: OplogRow): boolean => {
      const shipment = this.#packer.pack(row, row.sequence ?? lastSent + 1);
      if (!shipment) return false;
      oplog.setSequence(row.id, row.sequence ?? ++lastSent, stamp);
      replaced.noteShipped(shipment.operation, shipment.sequence);
      this.#sentThrough = shipment.sequence;
      batch.add({ ...shipment, condition: conditions.conditionFor(row) }, deltaWrites.deltaFor(row, shipment.data));
      this.#chains.notePacked(row, shipment.sequence);
      return true;
    };
    // The renames of an exchange go in one batch, so the last two are packed before they come up.
    let packed: OplogRow[] = [];
    for (const row of this.#due()) {
      if (packed.some(({ id }) => id === row.id)) continue;
      packed = exchangeFrom(oplog, row) ?? [row];
      if (!packed.every(add) || batch.isFull || !this.mayPack) break;
    }
    if (lastSent !== header.fields.lastSent) header.update({ lastSent });
    return batch;
  }

  /** First the operations that an earlier session may not have delivered, then those of an open chain, or new ones. */
  *#due(): Generator<OplogRow> {
    const { oplog, header } = this.#context.store;
    const { acknowledged, lastSent } = header.fields;
    if (this.#sentThrough < lastSent) yield* oplog.shipped(this.#sentThrough, lastSent, MAX_BATCH_OPERATIONS);
    const inFlight = oplog.shipped(0, Infinity, 1)[0] ? lastSent - Math.max(acknowledged, this.#unshippedThrough) : 0;
    for (const row of this.#chains.isOpen ? [] : this.#parts.order.due(this.#allowedInFlight - inFlight)) {
      yield row;
      if (this.#chains.isOpen) break;
    }
    for (let row; (row = this.#chains.next(this.#sentThrough));) yield row;
  }
}
