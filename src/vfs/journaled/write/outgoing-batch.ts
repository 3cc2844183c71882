import { KiB, MiB } from '../../../base/bytes.js';
import type { Condition } from '../../../journal/conditions.js';
import { copiedBytes, literalsOf, type WriteDelta } from '../../../journal/delta-writes.js';
import type { Batch, Shipment } from '../../../journal/operations.js';

export const MAX_BATCH_OPERATIONS = 256;
/** A batch is closed once it has passed this size. */
const BATCH_BYTES = 512 * KiB;
/** Copied bytes take no room on the link, but the controller serves nobody else while it writes them. */
const BATCH_COPIED_BYTES = 2 * MiB;
const SHIPMENT_OVERHEAD_BYTES = 128;
const COPY_OVERHEAD_BYTES = 16;

/** A batch that is being filled. */
export class OutgoingBatch {
  readonly #shipments: Shipment[] = [];
  readonly #deltas: WriteDelta[] = [];
  readonly #conditions: Condition[] = [];
  readonly #maxBytes: number;
  #bytes = 0;
  #copiedBytes = 0;

  constructor(windowBytes: number) {
    this.#maxBytes = Math.min(BATCH_BYTES, windowBytes / 4);
  }

  /** Roughly its size on the wire. */
  get bytes(): number {
    return this.#bytes;
  }

  /** The bytes of its writes that the controller takes from its own files. */
  get copiedBytes(): number {
    return this.#copiedBytes;
  }

  get isEmpty(): boolean {
    return this.#shipments.length === 0;
  }

  get isFull(): boolean {
    return (
      this.#bytes >= this.#maxBytes ||
      this.#copiedBytes >= BATCH_COPIED_BYTES ||
      this.#shipments.length >= MAX_BATCH_OPERATIONS
    );
  }

  add({ condition, ...shipment }: Shipment & { condition: Condition }, delta: WriteDelta): void {
    const { operation } = shipment;
    const zeros = delta.kind === 'zeros' ? [{ at: 0, offset: 0, length: shipment.data.length }] : [];
    const copies = 'copies' in delta ? delta.copies : zeros;
    const data = copies.length > 0 ? literalsOf(shipment.data, copies) : shipment.data;
    const extra =
      operation.kind === 'setXattr' ? operation.value : operation.kind === 'create' ? operation.what.target : undefined;
    this.#shipments.push({ ...shipment, data });
    this.#deltas.push(delta);
    this.#conditions.push(condition);
    this.#bytes += SHIPMENT_OVERHEAD_BYTES + data.length + (extra?.length ?? 0) + COPY_OVERHEAD_BYTES * copies.length;
    if (condition.kind === 'inherits') for (const { value } of condition.acls) this.#bytes += value.length;
    this.#copiedBytes += copiedBytes(copies);
  }

  toBatch(acknowledged: number, chain: Batch['chain']): Batch {
    const ifUsed = <T extends { kind: string }>(all: T[]): T[] | undefined =>
      all.some(({ kind }) => kind !== 'none') ? all : undefined;
    // A trailing field cannot be left out ahead of another.
    const conditions = ifUsed(this.#conditions) ?? (chain && []);
    const deltas = ifUsed(this.#deltas) ?? (conditions && []);
    return { acknowledged, shipments: this.#shipments, deltas, conditions, chain };
  }
}
