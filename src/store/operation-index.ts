import { tally } from '../base/maps.js';
import { nodesOf, type Operation, type Entry, entriesOf, refOf } from '../journal/operations.js';

interface NodeCounts {
  count: number;
  /** The id of the last operation, other than a write, that names the node. No write may be merged across it. */
  barrier: number;
}

export type ReadonlyOperationIndex = Omit<OperationIndex, 'add' | 'remove'>;

/**
 * An in-memory index of the nodes and entries that a set of operations names. The cache is ahead of the server on
 * whatever the oplog names, so the merger skips journal records about those nodes and entries.
 */
export class OperationIndex {
  #changes = 0;
  #bytes = 0;
  /** The number of rechecks. Each stands for a cached node or entry that may be wrong until the server reports it. */
  #rechecks = 0;
  readonly #nodes = new Map<number, NodeCounts>();
  readonly #copies = new Map<number, number>();
  readonly #entries = new Map<string, { count: number; removed: number | undefined }>();

  /** The number of operations, not counting syncs and rechecks. */
  get changes(): number {
    return this.#changes;
  }

  /** The total length of the writes. */
  get bytes(): number {
    return this.#bytes;
  }

  /** Whether the cache may show something that the server does not have. */
  get isAhead(): boolean {
    return this.#changes + this.#rechecks > 0;
  }

  /** How many operations name the node, as their subject or as a folder. */
  countOnNode(ino: number): number {
    return this.#nodes.get(ino)?.count ?? 0;
  }

  namesEntry(entry: Entry): boolean {
    return this.#entries.size > 0 && this.#entries.has(refOf(entry));
  }

  /** The node that the entry's latest `remove` operation named, while any operation names the entry. */
  lastRemovedAt(entry: Entry): number | undefined {
    return this.#entries.get(refOf(entry))?.removed;
  }

  /** Whether a `copy` operation has yet to fill the file on the server. */
  awaitsCopy(ino: number): boolean {
    return this.#copies.has(ino);
  }

  barrierOf(ino: number): number {
    return this.#nodes.get(ino)?.barrier ?? -Infinity;
  }

  add(id: number, operation: Operation): void {
    for (const ino of nodesOf(operation)) {
      const counts = this.#nodes.get(ino) ?? { count: 0, barrier: -Infinity };
      counts.count++;
      if (operation.kind !== 'write') counts.barrier = Math.max(counts.barrier, id);
      this.#nodes.set(ino, counts);
    }
    for (const ref of entriesOf(operation).map(refOf)) {
      const { count = 0, removed } = this.#entries.get(ref) ?? {};
      this.#entries.set(ref, { count: count + 1, removed: operation.kind === 'remove' ? operation.node : removed });
    }
    this.#count(operation, 1);
  }

  remove(operation: Operation): void {
    for (const ino of nodesOf(operation)) {
      if (--(this.#nodes.get(ino) as NodeCounts).count === 0) this.#nodes.delete(ino);
    }
    for (const ref of entriesOf(operation).map(refOf)) {
      if (--(this.#entries.get(ref) as { count: number }).count === 0) this.#entries.delete(ref);
    }
    this.#count(operation, -1);
  }

  #count(operation: Operation, step: 1 | -1): void {
    const { kind } = operation;
    if (kind === 'recheckEntry' || kind === 'recheckNode') this.#rechecks += step;
    else if (kind !== 'sync') this.#changes += step;
    if (kind === 'write') this.#bytes += step * operation.length;
    if (kind === 'copy') tally(this.#copies, operation.node, step);
  }
}
