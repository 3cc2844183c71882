/** Turns an operation into its shipment: reads a write's bytes from the cache, and adds the bindings. */
import { NO_BYTES } from '../../../base/bytes.js';
import { nodesOf, type Operation, type OperationOf, type Shipment, timeOf } from '../../../journal/operations.js';
import { sizeOf } from '../../../store/nodes.js';
import type { OplogRow } from '../../../store/oplog.js';
import type { Context } from '../../cache/context.js';
import { LaterTruncations } from './later-truncations.js';
import { supersededIno } from './saves.js';

export class Packer {
  readonly #context: Context;
  readonly #truncations: LaterTruncations;
  readonly #onDamaged: (row: OplogRow, write: OperationOf<'write'>) => void;

  constructor(context: Context, onDamaged: (row: OplogRow, write: OperationOf<'write'>) => void) {
    this.#context = context;
    this.#truncations = new LaterTruncations(context.store.oplog);
    this.#onDamaged = onDamaged;
  }

  /** A damaged write gives no shipment, or an empty one if it has a sequence number already. */
  pack(row: OplogRow, sequence: number): Shipment | undefined {
    let { operation } = row;
    let data = NO_BYTES;
    if (operation.kind === 'write') {
      const read = this.#readData(operation, this.#truncations.leastSizeAfter(operation.node, row));
      if (!read) this.#onDamaged(row, operation);
      if (!read && row.sequence === null) return undefined;
      data = read ?? NO_BYTES;
      operation = { ...operation, length: data.length };
    } else if (operation.kind === 'change' && operation.changes.size !== undefined) {
      const size = Math.min(operation.changes.size, this.#truncations.leastSizeAfter(operation.node, row));
      operation = { ...operation, changes: { ...operation.changes, size } };
    } else if (operation.kind === 'change' && this.#isTimeOutdated(row.id, operation)) {
      operation = { ...operation, changes: { ...operation.changes, mtime: undefined } };
    }
    return { sequence, operation, bindings: this.#bindingsOf(operation), data };
  }

  /**
   * Whether a later operation removes the file, or replaces its mtime. A time that a program chose is then left out,
   * since after a power cut it would not show whose file it is (recovery/authorship.ts).
   */
  #isTimeOutdated(id: number, { node: ino, changes }: OperationOf<'change'>): boolean {
    if (changes.mtime === undefined) return false;
    const { nodes, oplog } = this.#context.store;
    if (nodes.get(ino).liveness === 'unlinked') return true;
    const last = oplog.lastOfNode(ino);
    return last !== undefined && last.id > id && timeOf(last.operation) !== undefined;
  }

  #bindingsOf(operation: Operation): Shipment['bindings'] {
    const { store, kernel } = this.#context;
    const superseded = supersededIno(store, operation);
    return nodesOf(operation).map((ino) => {
      const { id, dataVersion, liveness } = store.nodes.get(ino);
      return {
        node: ino,
        id,
        dataVersion,
        inUse: kernel.holds(ino),
        isSuperseded: superseded === ino,
        isUnlinked: liveness === 'unlinked',
      };
    });
  }

  /**
   * Reads a write's bytes, up to the offset `limit`. Returns undefined if any are damaged, or missing from the cache,
   * in which case they would read as zeros.
   */
  #readData({ node, offset, length }: OperationOf<'write'>, limit: number): Buffer | undefined {
    const { nodes, extents } = this.#context.store;
    const range = { start: offset, end: Math.min(offset + length, limit, sizeOf(nodes.get(node))) };
    return range.end <= range.start ? NO_BYTES : extents.readWhole(node, range);
  }
}
