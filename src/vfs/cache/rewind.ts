/** Takes the pinned files that are not whole back to their snapshots (store/snapshots.ts), so that they read offline. */
import { isFile } from '../../base/attributes.js';
import { changesContent, type Entry } from '../../journal/operations.js';
import { WHOLE_FILE } from '../../store/extents.js';
import { type CachedNode, modeOf, UNKNOWN_CTIME, UNKNOWN_VERSION } from '../../store/nodes.js';
import type { Store } from '../../store/store.js';
import type { Context } from './context.js';

/** A rewound file has no mtime that the server knows. */
const REWOUND_MTIME = 0n;

export const isRewound = ({ serverMtime }: CachedNode): boolean => serverMtime === REWOUND_MTIME;

const isEdited = ({ oplog }: Store, ino: number): boolean =>
  oplog.ofNode(ino).some(({ operation }) => changesContent(operation));

const isRewindable = (store: Store, node: CachedNode): boolean =>
  node.liveness === 'alive' && !store.isWhole(node) && !isEdited(store, node.ino);

/** Call it when the server has changed what an entry leads to. */
export function noteSuccession(store: Store, entry: Entry, before: CachedNode | undefined, ino: number): void {
  const { predecessors, snapshots, nodes } = store;
  if (before && isFile(modeOf(before)) && (before.pinned || predecessors.byHeir.has(before.ino))) {
    const whole = snapshots.lastWholeOf(before);
    const predecessor = whole ? { ino: before.ino, mtime: whole.mtime } : predecessors.byHeir.get(before.ino);
    if (predecessor) predecessors.noteDeparture(entry, predecessor);
  }
  const heir = nodes.find(ino);
  if (heir && isFile(modeOf(heir))) predecessors.noteArrival(entry, ino);
}

/** Makes the predecessor's bytes the file's snapshot, if it needs one. They are copied unless `mayMove`. */
function inherit(store: Store, ino: number, mayMove: boolean): void {
  const { predecessors, snapshots, nodes } = store;
  const predecessor = predecessors.byHeir.get(ino);
  const [heir, former] = [nodes.get(ino), predecessor && nodes.find(predecessor.ino)];
  predecessors.remove(ino);
  const isUnchanged = former && snapshots.lastWholeOf(former)?.mtime === predecessor?.mtime;
  // An empty file is whole, but one that has just been created is about to be written.
  const isWanting = isRewindable(store, heir) || heir.metadata.attributes.size === 0;
  if (isUnchanged && isWanting && !snapshots.inos.has(ino)) snapshots.inherit(ino, former, !mayMove);
}

/** For a node that is about to be removed. */
export function bequeathSnapshot(store: Store, former: number): void {
  for (const [heir, { ino }] of [...store.predecessors.byHeir]) if (ino === former) inherit(store, heir, true);
}

/**
 * A rewound file has no version that the server knows. So its bytes are confirmed by hash once the link is back, and an
 * edit of it is a conflict unless the server's file has the same content. `onRewound` is called within the transaction.
 */
export function rewindPinnedFiles({ store, kernel }: Context, onRewound: (ino: number) => void): void {
  const isWanting = (ino: number): boolean => isRewindable(store, store.nodes.get(ino));
  for (const heir of [...store.predecessors.byHeir.keys()].filter(isWanting))
    store.transaction(() => inherit(store, heir, false));
  const rewind = (ino: number): void => {
    const snapshot = store.snapshots.restore(ino);
    if (!snapshot) return;
    store.nodes.updateAttributes(ino, snapshot, {
      dataVersion: UNKNOWN_VERSION,
      foreignVersion: UNKNOWN_VERSION,
      serverCtime: UNKNOWN_CTIME,
      serverMtime: REWOUND_MTIME,
      serverSize: snapshot.size,
    });
    kernel.nodeChanged(ino, WHOLE_FILE);
    onRewound(ino);
  };
  for (const ino of [...store.snapshots.inos].filter(isWanting)) store.transaction(() => rewind(ino));
}
