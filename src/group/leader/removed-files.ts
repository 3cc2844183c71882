/** Files that clients have open without a name. Followers keep a descriptor of each, so that they outlast a change of leader. */
import type { Cancel } from '../../base/clock.js';
import type { Context } from '../../controller/context.js';
import { NO_CACHE } from '../../controller/tracking/versions.js';
import type { TreeNode } from '../../tree/tree.js';

/** How long a mount without a journal has to open such a file again, by its id. */
const REOPEN_MS = 30_000;

/** Holds each file for the cache that removed it, and for a while for anyone who asks. */
export function inheritRemoved(context: Context, nodes: Map<number, TreeNode>): Cancel {
  const { state, openObjects, jobs, reconciler, clock } = context;
  for (const [id, node] of nodes) {
    const author = state.catalog.get(id)?.changeCounter.author ?? NO_CACHE;
    for (const holder of [NO_CACHE, author]) openObjects.hold(id, holder, node);
  }
  const release = (): void => {
    for (const id of nodes.keys()) reconciler.release(id, NO_CACHE);
  };
  // A job fails only if the controller is stopping, which closes the files too.
  return clock.after(REOPEN_MS, () => void jobs.run(release).catch(() => undefined));
}

/** Call it before the clients' connections end, or the followers would be told that these files are gone. */
export function bequeathRemoved({ openObjects }: Context): void {
  const successor = Symbol('next leader');
  for (const id of openObjects.ids) openObjects.share(id, successor);
}
