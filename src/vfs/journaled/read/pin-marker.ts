import { sleep } from '../../../base/clock.js';
import { FsError } from '../../../base/errors.js';
import type { CachedNode } from '../../../store/nodes.js';
import type { Context } from '../../cache/context.js';
import { SLICE_NODES, TreeWalk } from './tree-walk.js';

/** Walks pinned trees to set the `pinned` flags of their nodes. Only one walk may run at a time. */
export class PinMarker {
  readonly #context: Context;
  readonly #onMarked: (node: CachedNode) => void;
  #walk: TreeWalk | undefined;
  #isStopped = false;

  /** `onMarked` gets every node of a walk, also one that was pinned before, within a transaction. */
  constructor(context: Context, onMarked: (node: CachedNode) => void) {
    this.#context = context;
    this.#onMarked = onMarked;
  }

  stop(): void {
    this.#isStopped = true;
  }

  entrySet(folder: number, ino: number): void {
    if (this.#walk?.hasVisited(folder)) this.#walk.add(ino);
  }

  /** Marks all that is below the nodes. With `only`, it also clears the flag of every other node. */
  async mark(tops: number[], { only }: { only: boolean }): Promise<void> {
    const { store } = this.#context;
    const walk = (this.#walk = new TreeWalk(store, tops));
    let others: number[] | undefined;
    // Other nodes are cleared only while the walk has nothing left, since one of them may have moved below a pin.
    const step = (): boolean => {
      if (this.#markSlice(walk)) return true;
      others ??= only ? store.nodes.pinnedInos().filter((ino) => !walk.hasVisited(ino)) : [];
      for (const ino of others.splice(-SLICE_NODES))
        if (!walk.hasVisited(ino) && store.nodes.find(ino)) store.nodes.update(ino, { pinned: false });
      return others.length > 0;
    };
    try {
      while (store.transaction(step)) await this.pause();
    } finally {
      this.#walk = undefined;
    }
  }

  /** Lets the mount answer between two slices. */
  async pause(): Promise<void> {
    await sleep(this.#context.clock, 0);
    if (this.#isStopped) throw new FsError('ENOTCONN', 'the cache is being closed');
  }

  /** Returns true if there may be more. */
  #markSlice(walk: TreeWalk): boolean {
    const slice = walk.nextSlice();
    for (const node of slice) {
      if (!node.pinned) this.#context.store.nodes.update(node.ino, { pinned: true });
      this.#onMarked(node);
    }
    return slice.length === SLICE_NODES;
  }
}
