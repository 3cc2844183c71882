/** The mount's side of a watch over several groups. Each has its own journal, so admin/watch.ts asks each in turn. */
import { crc32 } from 'node:zlib';
import { systemClock } from '../../base/clock.js';
import { Unreachable } from '../../base/errors.js';
import { type Name, nameToBytes } from '../../base/names.js';
import type { Changes, Position } from '../../journal/watch.js';
import type { JournaledVfs } from '../../vfs/journaled/journaled-vfs.js';
import type { AttachedGroup } from './attached-group.js';
import type { Namespace } from './namespace.js';
import { attachedBelow, inGroup, innerPath, outerPath, ownerOf, type Part } from './parts.js';

const CLOSED_WAIT_MS = 1000;
const NEWS_WAIT_MS = 20_000;

export interface WatchedGroup {
  /** Stands for this group at this path. */
  mark: string;
  path: Name;
}

export interface ChangesRequest {
  path: Name;
  position?: Position | undefined;
  /** The mark of a group below the path. Without it, the changes are those of the group that has the path. */
  group?: string | undefined;
}

const markOf = ({ note, path }: AttachedGroup): string =>
  crc32(nameToBytes(`${note.name} ${note.export} ${path}` as Name))
    .toString(16)
    .padStart(8, '0');

/** The groups below the path. Waits a while if they are those with the `known` marks. */
export async function groupsBelow(
  namespace: Namespace,
  path: Name,
  known: string[] | undefined,
): Promise<WatchedGroup[]> {
  const find = (): WatchedGroup[] =>
    attachedBelow(namespace.groups, path).map((group) => ({ mark: markOf(group), path: group.path }));
  const found = find();
  if (known?.length !== found.length || found.some(({ mark }) => !known.includes(mark))) return found;
  if (namespace.isRunning) await namespace.changed.nextWithin(systemClock, NEWS_WAIT_MS);
  return find();
}

export async function changesAcross(
  namespace: Namespace,
  { path, position, group }: ChangesRequest,
  journaled: (part: Part) => JournaledVfs,
): Promise<Changes> {
  const part =
    group === undefined
      ? ownerOf(namespace.parts, path)
      : attachedBelow(namespace.groups, path).find((each) => markOf(each) === group);
  if (!part?.cache) {
    if (!position) throw new Unreachable(part?.failure);
    await namespace.changed.nextWithin(systemClock, CLOSED_WAIT_MS);
    return { position, isLost: false, changes: [] };
  }
  const answer = await journaled(part)
    .changesBelow(innerPath(part, path), position)
    .catch((error: unknown) => Promise.reject(inGroup(part, error) as Error));
  const changes = answer.changes.map((change) => ({ ...change, path: outerPath(part, change.path) }));
  // What an attached group hides does not show in the mount, and nor do its changes.
  return { ...answer, changes: changes.filter((change) => ownerOf(namespace.parts, change.path) === part) };
}
