import type { OplogRow, Oplog } from '../../../store/oplog.js';

/**
 * Finds how much of a file survives the truncations that follow an operation in the oplog. Shipping more than that
 * would briefly leave zeros on the server, since the cache no longer has the bytes that were cut off.
 */
export class LaterTruncations {
  readonly #oplog: Oplog;
  /** The truncations of the file that was last asked about. They are kept because a file's writes come in long runs. */
  #last = { ino: 0, barrier: 0, revision: -1, truncations: [] as { id: number; size: number }[] };

  constructor(oplog: Oplog) {
    this.#oplog = oplog;
  }

  leastSizeAfter(ino: number, { id }: Pick<OplogRow, 'id'>): number {
    const [barrier, { revision }] = [this.#oplog.index.barrierOf(ino), this.#oplog];
    if (barrier <= id) return Infinity;
    if (this.#last.ino !== ino || this.#last.barrier !== barrier || this.#last.revision !== revision) {
      const truncations = this.#oplog
        .ofNode(ino)
        .flatMap(({ id, operation }) =>
          operation.kind === 'change' && operation.changes.size !== undefined
            ? { id, size: operation.changes.size }
            : [],
        );
      this.#last = { ino, barrier, revision, truncations };
    }
    return this.#last.truncations.reduce(
      (least, each) => (each.id > id ? Math.min(least, each.size) : least),
      Infinity,
    );
  }
}
