/**
 * Drops cached bytes that a power cut on the server may have taken back. A suspect file keeps its bytes for as long as
 * unsent or unflushed work needs them. Call every method within a transaction.
 */
import { isFile } from '../../base/attributes.js';
import type { Range } from '../../base/bytes.js';
import { type Extent, WHOLE_FILE } from '../../store/extents.js';
import { type CachedNode, modeOf } from '../../store/nodes.js';
import type { Context } from './context.js';

export class SuspectContent {
  readonly #context: Context;
  readonly #onDropped: (node: CachedNode) => void;

  constructor(context: Context, onDropped: (node: CachedNode) => void) {
    this.#context = context;
    this.#onDropped = onDropped;
  }

  /**
   * Marks the files that changed since `timeMs` as suspect: a power cut on the server may have taken back their bytes
   * and kept their attributes.
   */
  addChangedSince(timeMs: number): void {
    const { store, kernel } = this.#context;
    store.storeStaged();
    for (const ino of new Set([...store.suspects.candidates(), ...kernel.heldInos()])) {
      const node = store.nodes.find(ino);
      if (node && isFile(modeOf(node)) && node.serverCtime / 1_000_000n >= timeMs) store.suspects.add(ino);
    }
    this.dropUnneeded();
  }

  add(ino: number): void {
    this.#context.store.suspects.add(ino);
    this.dropUnneeded([ino]);
  }

  /**
   * Drops the bytes of a file that no unsent or unflushed write needs. Only for a file whose unsent work meets no
   * conflict, since a conflict copy is made of all the cached bytes.
   */
  dropSent(node: CachedNode): void {
    const { store } = this.#context;
    const keptFrom = store.unflushed.index.countOnNode(node.ino) > 0 ? store.unflushed.lowestId : Infinity;
    // Zeros may stand for an unsent truncation.
    const isSpare = (extent: Extent): boolean =>
      extent.block !== null && (extent.operation ?? -1) < keptFrom && store.extents.isIntact(extent);
    const spare = store.extents.overlapping(node.ino, WHOLE_FILE).filter(isSpare);
    this.#drop(
      node,
      spare.map((extent) => store.originals.sentPartOf(extent)).filter(({ start, end }) => start < end),
    );
  }

  /** Drops the cached bytes of each suspect file that no unsent or unflushed operation needs. */
  dropUnneeded(suspects = this.#context.store.suspects.all()): void {
    const { store } = this.#context;
    for (const ino of suspects.filter((suspect) => !store.isNeeded(suspect))) {
      store.suspects.remove(ino);
      const node = store.nodes.find(ino);
      if (node) this.#drop(node, [WHOLE_FILE]);
    }
  }

  #drop(node: CachedNode, ranges: Range[]): void {
    const { store, kernel } = this.#context;
    if (node.liveness !== 'alive') return;
    store.retire(node, ranges, true);
    kernel.nodeChanged(node.ino, WHOLE_FILE);
    this.#onDropped(node);
  }
}
