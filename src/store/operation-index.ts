import { setOrDelete, tally } from '../base/maps.js';
import { nodesOf, type Operation, type Entry, entriesOf, refOf } from '../journal/operations.js';

interface NodeCounts {
  readonly count: number;
  /** The id of the last operation, other than a write, that names the node. No write may be merged across it. */
  readonly barrier: number;
}

interface EntryCounts {
  readonly count: number;
  readonly removed: number | undefined;
}

export type ReadonlyOperationIndex = Omit<OperationIndex, 'add' | 'remove' | 'save'>;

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
  readonly #entries = new Map<string, EntryCounts>();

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

  countOnEntry(entry: Entry): number {
    return this.#entries.get(refOf(entry))?.count ?? 0;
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

  /** Returns a function that takes back whatever adding or removing the operation changes from now on. */
  save(operation: Operation): () => void {
    const totals = [this.#changes, this.#bytes, this.#rechecks] as const;
    const nodes = nodesOf(operation).map((ino) => [ino, this.#nodes.get(ino), this.#copies.get(ino)] as const);
    const entries = entriesOf(operation).map((entry) => [refOf(entry), this.#entries.get(refOf(entry))] as const);
    return () => {
      [this.#changes, this.#bytes, this.#rechecks] = totals;
      for (const [ino, counts, copies] of nodes) {
        setOrDelete(this.#nodes, ino, counts);
        setOrDelete(this.#copies, ino, copies);
      }
      for (const [ref, counts] of entries) setOrDelete(this.#entries, ref, counts);
    };
  }

  add(id: number, operation: Operation): void {
    for (const ino of nodesOf(operation)) {
      const { count = 0, barrier = -Infinity } = this.#nodes.get(ino) ?? {};
      this.#nodes.set(ino, { count: count + 1, barrier: operation.kind === 'write' ? barrier : Math.max(barrier, id) });
    }
    for (const ref of entriesOf(operation).map(refOf)) {
      const { count = 0, removed } = this.#entries.get(ref) ?? {};
      this.#entries.set(ref, { count: count + 1, removed: operation.kind === 'remove' ? operation.node : removed });
    }
    this.#count(operation, 1);
  }

  remove(operation: Operation): void {
    for (const ino of nodesOf(operation)) {
      const { count, barrier } = this.#nodes.get(ino) as NodeCounts;
      setOrDelete(this.#nodes, ino, count > 1 ? { count: count - 1, barrier } : undefined);
    }
    for (const ref of entriesOf(operation).map(refOf)) {
      const { count, removed } = this.#entries.get(ref) as EntryCounts;
      setOrDelete(this.#entries, ref, count > 1 ? { count: count - 1, removed } : undefined);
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
