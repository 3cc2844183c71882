import { isFile } from '../../base/attributes.js';
import { FsError, ignoreDefinitive } from '../../base/errors.js';
import { MAX_RETAINED_FILES, type RemovedRead, type RetainRequest } from '../../journal/retention.js';
import type { Context } from '../context.js';

/** Serves one session's requests to retain files, and its reads of those that have been removed. */
export class RetainHandler {
  #isStopped = false;

  constructor(
    private readonly context: Context,
    private readonly cache: number,
  ) {}

  stop(): void {
    this.#isStopped = true;
  }

  /** A file that cannot be found or opened is left out. The cache learns of that if it ever needs the file. */
  async retain({ ids, released }: RetainRequest): Promise<void> {
    const { jobs, retained, locator } = this.context;
    if (ids.length > MAX_RETAINED_FILES) throw new FsError('EINVAL');
    for (const id of released) await retained.release(this.cache, id);
    const openAll = async (): Promise<void> => {
      for (const id of ids) {
        if (!this.#isStopped && !retained.renew(this.cache, id)) await this.#open(id).catch(ignoreDefinitive);
        locator.closeUnwatched([]);
      }
    };
    if (ids.length > 0) await jobs.runReading(openAll);
  }

  read(request: RemovedRead): Promise<Buffer> {
    return this.context.retained.read(this.cache, request, this.context.scope !== undefined);
  }

  async #open(id: number): Promise<void> {
    const { state, scope, locator, retained } = this.context;
    const [object, entry] = [state.catalog.get(id), (scope ?? state.catalog).entryOf(id)];
    if (!object || !entry || !isFile(object.metadata.attributes.mode)) return;
    let node = await (await locator.find(entry.folder))?.node.child(entry.name);
    try {
      if (!node || (await node.stat()).backingId !== object.backingId) return;
      await node.keepReadable?.();
      if (this.#isStopped) return;
      retained.add(this.cache, object, node);
      node = undefined;
    } finally {
      node?.close();
    }
  }
}
