import { entryRef } from '../base/names.js';
import { tally } from '../base/tally.js';
import { nodesOf, type Operation, type Entry, entriesOf } from '../journal/operations.js';

interface NodeCounts {
  count: number;
  /** The last operation that names the node and is not a write. Writes may not be moved to before it. */
  barrier: number;
}

export type ReadonlyOperationIndex = Omit<OperationIndex, 'add' | 'remove'>;

/** What the operations in the log name. The cache is ahead of the server on these, so news of them is passed over. */
export class OperationIndex {
  #changes = 0;
  #bytes = 0;
  /** Each stands for something in the cache that the server has yet to put right. */
  #rechecks = 0;
  readonly #nodes = new Map<number, NodeCounts>();
  readonly #copies = new Map<number, number>();
  readonly #entries = new Map<string, number>();

  /** The number of operations, not counting syncs and rechecks. */
  get changes(): number {
    return this.#changes;
  }

  /** The total length of the writes. */
  get bytes(): number {
    return this.#bytes;
  }

  /** The cache may hold something that the server does not. */
  get isAhead(): boolean {
    return this.#changes + this.#rechecks > 0;
  }

  /** How many operations name the node, as their subject or as a folder. */
  onNode(ino: number): number {
    return this.#nodes.get(ino)?.count ?? 0;
  }

  onEntry({ folder, name }: Entry): boolean {
    return this.#entries.size > 0 && this.#entries.has(entryRef(folder, name));
  }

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
    this.#count(operation, 1);
  }

  remove(operation: Operation): void {
    for (const ino of nodesOf(operation)) {
      if (--(this.#nodes.get(ino) as NodeCounts).count === 0) this.#nodes.delete(ino);
    }
    this.#count(operation, -1);
  }

  #count(operation: Operation, step: 1 | -1): void {
    for (const { folder, name } of entriesOf(operation)) tally(this.#entries, entryRef(folder, name), step);
    const { kind } = operation;
    if (kind === 'recheckEntry' || kind === 'recheckNode') this.#rechecks += step;
    else if (kind !== 'sync') this.#changes += step;
    if (kind === 'write') this.#bytes += step * operation.length;
    if (kind === 'copy') tally(this.#copies, operation.node, step);
  }
}
