import { isFolder } from '../../../base/attributes.js';
import { DenseMap } from '../../../base/dense-map.js';
import { type CachedNode, modeOf } from '../../../store/nodes.js';
import type { Store } from '../../../store/store.js';

export const SLICE_NODES = 1000;

/**
 * Visits the cached nodes below some others, breadth first and a slice at a time. A pin can hold a million files, and to visit
 * those at once would keep the mount from answering for longer than its link waits.
 */
export class TreeWalk {
  readonly #store: Store;
  readonly #seen = new DenseMap();
  readonly #due: number[];
  readonly #folders: number[] = [];
  /** The index of the folder that is being listed, and where its listing goes on. */
  #position = { index: 0, afterHash: 0 };

  constructor(store: Store, tops: number[]) {
    this.#store = store;
    this.#due = [...tops];
  }

  hasVisited(ino: number): boolean {
    return this.#seen.has(ino);
  }

  /** For a node that has moved into a folder that the walk has passed. */
  add(ino: number): void {
    this.#due.push(ino);
  }

  /** Fewer than SLICE_NODES only at the end. */
  nextSlice(): CachedNode[] {
    const slice: CachedNode[] = [];
    while (slice.length < SLICE_NODES) {
      const ino = this.#due.shift();
      if (ino === undefined && !this.#listSome()) break;
      const node = ino === undefined || this.#seen.has(ino) ? undefined : this.#store.nodes.find(ino);
      if (!node) continue;
      this.#seen.set(node.ino, 1);
      if (isFolder(modeOf(node))) this.#folders.push(node.ino);
      slice.push(node);
    }
    return slice;
  }

  #listSome(): boolean {
    const { index, afterHash } = this.#position;
    const folder = this.#folders[index];
    if (folder === undefined) return false;
    const entries = this.#store.entries.list(folder, afterHash, SLICE_NODES);
    const last = entries[SLICE_NODES - 1];
    this.#position = last ? { index, afterHash: last.hash } : { index: index + 1, afterHash: 0 };
    for (const { ino } of entries) this.#due.push(ino);
    return true;
  }
}
