import type { Name } from '../../base/names.js';
import { Mutex } from '../../base/waiting.js';
import type { Context } from '../context.js';
import { pathInCatalog } from '../tracking/tree-search.js';

interface Extent {
  /** A name in the folder, instead of the folder itself. */
  name?: Name;
  maxEntries?: number;
  maxFileBytes?: number;
}

/**
 * Waits for the disk on one session's behalf before its job begins, since a job looks at the tree on the event loop. A slow
 * disk then holds up only that session.
 */
export class Warmer {
  readonly #context: Context;
  /** One call at a time, so that a folder that hangs cannot take every thread. */
  readonly #mutex = new Mutex();

  constructor(context: Context) {
    this.#context = context;
  }

  get isWanted(): boolean {
    return this.#context.tree.warmUp !== undefined && this.#context.isShared();
  }

  async warmUp(id: number, { name, maxEntries, maxFileBytes }: Extent = {}): Promise<void> {
    const { tree, state, jobs } = this.#context;
    const path = this.isWanted && !jobs.isClosed && !jobs.unreachable ? pathInCatalog(state.catalog, id) : undefined;
    if (path) await this.#mutex.run(() => tree.warmUp?.(name ? [...path, name] : path, maxEntries, maxFileBytes));
  }
}
