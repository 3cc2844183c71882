/** Reports how much of a pin is cached. */
import { isFile, isFolder } from '../../../base/attributes.js';
import type { Name } from '../../../base/names.js';
import { type CachedNode, modeOf, sizeOf } from '../../../store/nodes.js';
import type { Store } from '../../../store/store.js';
import { SLICE_NODES, TreeWalk } from './tree-walk.js';

export interface Unfetched {
  path: Name;
  reason: string;
}

export interface PinState {
  path: Name;
  /** False if nothing is at the path. */
  exists: boolean;
  files: number;
  bytes: number;
  missingBytes: number;
  unlistedFolders: number;
  /**
   * The objects that the server denied, or that keep changing and have no snapshot. They also count as missing. A mount
   * of an older release omits this field, and the next.
   */
  unfetched?: Unfetched[];
  /** The files that keep changing, and are held as they were at some moment. They do not count as missing. */
  outdated?: Name[];
}

export interface Survey {
  state: PinState;
  /** The incomplete nodes that have not been denied. */
  pending: number[];
}

export const isComplete = (pin: PinState): boolean => pin.missingBytes === 0 && pin.unlistedFolders === 0;

function missingBytesOf({ extents }: Store, node: CachedNode): number {
  return extents.gaps(node.ino, { start: 0, end: sizeOf(node) }).reduce((sum, { start, end }) => sum + end - start, 0);
}

/** `pause` is awaited between the slices of a large pin. */
export async function surveyPin(
  store: Store,
  path: Name,
  denials: ReadonlyMap<number, { reason: string }>,
  changing: ReadonlySet<number>,
  pause: () => Promise<void>,
): Promise<Survey> {
  const top = store.nodes.find(store.pins.all().find((pin) => pin.path === path)?.ino ?? 0);
  const state = { path, exists: top?.liveness === 'alive', files: 0, bytes: 0, missingBytes: 0, unlistedFolders: 0 };
  const unfetched: Unfetched[] = [];
  const outdated: Name[] = [];
  const pending: number[] = [];
  const count = (node: CachedNode): void => {
    const { ino } = node;
    const isUnlisted = isFolder(modeOf(node)) && !node.listed;
    const missingBytes = isFile(modeOf(node)) ? missingBytesOf(store, node) : 0;
    const isChanging = missingBytes > 0 && changing.has(ino);
    const isOutdated = isChanging && store.snapshots.inos.has(ino);
    if (isUnlisted) state.unlistedFolders++;
    if (isFile(modeOf(node))) {
      state.files++;
      state.bytes += sizeOf(node);
      state.missingBytes += isOutdated ? 0 : missingBytes;
    }
    if (!isUnlisted && missingBytes === 0) return;
    const reason = denials.get(ino)?.reason ?? (isChanging ? 'it keeps changing' : undefined);
    if (isOutdated) outdated.push(store.pathOf(ino) ?? path);
    else if (reason !== undefined) unfetched.push({ path: store.pathOf(ino) ?? path, reason });
    else pending.push(ino);
  };
  for (const walk = new TreeWalk(store, top && state.exists ? [top.ino] : []); ; await pause()) {
    const slice = walk.nextSlice();
    slice.forEach(count);
    if (slice.length < SLICE_NODES) break;
  }
  return { state: { ...state, unfetched, outdated }, pending };
}
