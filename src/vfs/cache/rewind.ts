/** Takes the pinned files that are not whole back to their snapshots (store/snapshots.ts), so that they read offline. */
import { isFile } from '../../base/attributes.js';
import { MISSING } from '../../store/entries.js';
import { WHOLE_FILE } from '../../store/extents.js';
import { type CachedNode, modeOf, UNKNOWN_CTIME } from '../../store/nodes.js';
import type { Store } from '../../store/store.js';
import type { Context } from './context.js';
import { type Merger, UNKNOWN_VERSION } from './merger.js';

const isRewindable = (store: Store, node: CachedNode): boolean =>
  node.pinned && node.liveness === 'alive' && !store.oplog.index.countOnNode(node.ino) && !store.isWhole(node);

/** For a dead node: if the server has replaced the file, as editors do, its bytes become the new file's snapshot. */
export function bequeathSnapshot({ store, kernel }: Context, former: CachedNode): void {
  if (former.liveness !== 'lost' || !isFile(modeOf(former)) || store.isNeeded(former.ino)) return;
  const heir = store.nodes.find(store.entries.get(former.lastEntry) ?? MISSING);
  if (heir && isFile(modeOf(heir)) && !store.snapshots.inos.has(heir.ino) && isRewindable(store, heir))
    store.snapshots.inherit(heir.ino, former, kernel.holds(former.ino));
}

/**
 * A rewound file has no version that the server knows. So its bytes are confirmed by hash once the link is back, and an
 * edit of it is a conflict unless the server's file has the same content.
 */
export function rewindPinnedFiles(context: Context, merger: Merger): void {
  const { store, kernel } = context;
  for (const ino of store.nodes.deadInos()) store.transaction(() => bequeathSnapshot(context, store.nodes.get(ino)));
  const rewind = (ino: number): void => {
    const snapshot = store.snapshots.restore(ino);
    if (!snapshot) return;
    store.nodes.updateAttributes(ino, snapshot, {
      dataVersion: UNKNOWN_VERSION,
      foreignVersion: UNKNOWN_VERSION,
      serverCtime: UNKNOWN_CTIME,
      serverMtime: snapshot.mtime,
      serverSize: snapshot.size,
    });
    merger.markStale(ino);
    kernel.nodeChanged(ino, WHOLE_FILE);
  };
  for (const ino of [...store.snapshots.inos])
    if (isRewindable(store, store.nodes.get(ino))) store.transaction(() => rewind(ino));
}
