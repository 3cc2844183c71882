import type { Operation } from '../../journal/operations.js';
import type { Metadata } from '../../journal/records.js';
import { unseal } from '../damage.js';
import type { Extent } from '../extents.js';
import { attributesAfterWrite } from '../nodes.js';
import { type TailWrite, tailWriteLayout } from '../tail.js';
import type { Cell } from './btree.js';
import { unlessInvalid } from './unless-invalid.js';

/** The id under which the tail's bytes pass for a block. */
export const TAIL_BLOCK = Number.MAX_SAFE_INTEGER;

const writeIn = (cell: Cell): TailWrite | undefined =>
  unlessInvalid(() => unseal(tailWriteLayout, cell.values()?.[1] as Buffer));

/** Shows the rows of a killed mount's tail as store/tail.ts would join them, up to the first that is damaged. */
export class RawTail {
  readonly isDamaged: boolean;
  readonly data: Buffer;
  readonly #extent: Extent | undefined;
  readonly #time: bigint;

  constructor(cells: Iterable<Cell>) {
    const all = [...cells].sort((one, other) => one.rowid - other.rowid).map(writeIn);
    const writes: TailWrite[] = [];
    for (const write of all) {
      const last = writes.at(-1);
      if (!write || (last && write.offset !== last.offset + last.data.length)) break;
      writes.push(write);
    }
    const [first] = writes;
    this.isDamaged = writes.length < all.length;
    this.data = Buffer.concat(writes.map(({ data }) => data));
    this.#time = writes.at(-1)?.time ?? 0n;
    this.#extent = first && {
      ino: first.ino,
      start: first.offset,
      end: first.offset + this.data.length,
      block: TAIL_BLOCK,
      operation: first.operation,
    };
  }

  extents(): Extent[] {
    return this.#extent ? [this.#extent] : [];
  }

  extend(id: number, operation: Operation): Operation {
    const isExtended = this.#extent?.operation === id && operation.kind === 'write';
    return isExtended ? { ...operation, length: operation.length + this.data.length } : operation;
  }

  metadataOf(ino: number, metadata: Metadata): Metadata {
    if (this.#extent?.ino !== ino) return metadata;
    const { attributes } = metadata;
    return {
      ...metadata,
      attributes: { ...attributes, ...attributesAfterWrite(attributes, this.#extent, this.#time) },
    };
  }
}
