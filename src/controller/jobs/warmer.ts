import type { Name } from '../../base/names.js';
import { Mutex } from '../../base/waiting.js';
import type { Scope } from '../tracking/scope.js';
import type { Resources } from '../tracking/tracking.js';
import { pathInCatalog } from '../tracking/tree-search.js';
import type { JobRunner } from './job-runner.js';

interface Extent {
  /** A name in the folder, instead of the folder itself. */
  name?: Name;
  maxEntries?: number;
  maxFileBytes?: number;
}

/**
 * Waits for the disk on behalf of one session, or of the scan, before its job begins, since a job looks at the tree on the event loop. A slow
 * disk then holds up only that caller.
 */
export class Warmer {
  /** One call at a time, so that a folder that hangs cannot take every thread. */
  readonly #mutex = new Mutex();

  constructor(
    private readonly resources: Resources & { scope?: Scope },
    private readonly jobs: JobRunner,
    private readonly mayHoldUpOthers = (): boolean => true,
  ) {}

  get isWanted(): boolean {
    return this.resources.tree.warmUp !== undefined && this.mayHoldUpOthers();
  }

  async warmUp(id: number, { name, maxEntries, maxFileBytes }: Extent = {}): Promise<void> {
    const { tree, state, scope } = this.resources;
    if (scope && id !== scope.root && !scope.entryOf(id)) return;
    const path =
      this.isWanted && !this.jobs.isClosed && !this.jobs.trust.unreachable
        ? pathInCatalog(state.catalog, id)
        : undefined;
    if (path) await this.#mutex.run(() => tree.warmUp?.(name ? [...path, name] : path, maxEntries, maxFileBytes));
  }
}
