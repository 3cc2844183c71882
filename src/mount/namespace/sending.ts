/** The status of all caches of a mount, and their syncs. Each group is served whatever becomes of the others. */
import { FsError, messageOf, Unreachable } from '../../base/errors.js';
import { type Name, NO_NAME } from '../../base/names.js';
import { counted } from '../../base/units.js';
import type { CacheStatus } from '../../vfs/cache/base-vfs.js';
import type { OpenConflict } from '../../vfs/cache/open-conflict.js';
import type { AttachedGroup } from './attached-group.js';
import type { Namespace } from './namespace.js';
import { attachedBelow, inGroup, outerConflict, ownerOf, type Part } from './parts.js';

export interface AttachedStatus extends Pick<
  CacheStatus,
  'state' | 'refused' | 'pendingOps' | 'conflicts' | 'lastError'
> {
  name: string;
  /** From the root of the mount. */
  path: string;
  detached: boolean;
  cacheDir: string;
}

/** The state and the last error are those of the source, and the counts are sums over all groups. */
export interface NamespaceStatus extends CacheStatus {
  /** Absent if no group is attached. */
  attached?: AttachedStatus[];
}

const SUMMED = [
  'journalLag',
  'conflicts',
  'hits',
  'misses',
  'unscanned',
  'unscrubbed',
  'requests',
  'bytesReceived',
  'bytesSent',
  'pendingOps',
  'pendingBytes',
  'unflushedOps',
  'pins',
] as const;

function closedStatus({
  failure,
  unsentWhileClosed,
}: AttachedGroup): Partial<CacheStatus> & Omit<AttachedStatus, 'name' | 'path' | 'detached' | 'cacheDir'> {
  return {
    state: 'offline',
    refused: new Unreachable(failure).code === 'EACCES',
    pendingOps: unsentWhileClosed,
    conflicts: 0,
    lastError: failure === undefined ? null : messageOf(failure),
  };
}

const statusOfGroup = (group: AttachedGroup): ReturnType<typeof closedStatus> =>
  group.cache?.status() ?? closedStatus(group);

/** Work that the group has applied needs no sending, but a flush is worth asking for while it is in reach. */
function hasWork(group: AttachedGroup): boolean {
  const { pendingOps, unflushedOps = 0 } = statusOfGroup(group);
  return pendingOps > 0 || (unflushedOps > 0 && group.branch.isOnline);
}

export function statusOf({ top, groups }: Namespace): NamespaceStatus {
  const total: NamespaceStatus = top.cache.status();
  for (const group of groups) {
    const status = statusOfGroup(group);
    const { state, refused, pendingOps, conflicts, lastError } = status;
    for (const field of SUMMED) if (status[field]) total[field] = (total[field] ?? 0) + status[field];
    if (state === 'syncing' && total.state === 'online') total.state = state;
    const { name, path, isDetached: detached } = group.note;
    if (detached && pendingOps + conflicts === 0) continue;
    const facts = { name, path, detached, cacheDir: group.folder.path };
    (total.attached ??= []).push({ ...facts, state, refused, pendingOps, conflicts, lastError });
  }
  return total;
}

/** Waits for all, and collects the results and the failures. */
async function onEach<T>(parts: Part[], work: (part: Part) => Promise<T[]>): Promise<[T[], unknown[]]> {
  const failures: unknown[] = [];
  const results = await Promise.all(
    parts.map((part) => work(part).catch((error: unknown) => (failures.push(inGroup(part, error)), []))),
  );
  return [results.flat(), failures];
}

async function openCacheOf(namespace: Namespace, part: Part): Promise<NonNullable<Part['cache']>> {
  const group = namespace.groups.find((each) => each === part);
  // An attempt that is under way may have begun before the group was back.
  for (let tries = 0; tries < 2 && !part.cache; tries++) await group?.openNow();
  if (!part.cache) throw new Unreachable(part.failure);
  return part.cache;
}

/** Syncs the groups that have files at or below the path, and the detached ones that have unsent work there. */
export async function syncAcross(namespace: Namespace, path: Name = NO_NAME): Promise<OpenConflict[]> {
  namespace.allowLogin();
  const begun = new Set<Part>();
  const due = (): Part[] => {
    const { parts, groups } = namespace;
    const detached = path === '' ? groups.filter((group) => group.isDetached && hasWork(group)) : [];
    return [ownerOf(parts, path), ...attachedBelow(parts, path), ...detached].filter((part) => !begun.has(part));
  };
  const sync = async (part: Part): Promise<OpenConflict[]> => {
    begun.add(part);
    return (await (await openCacheOf(namespace, part)).sync()).map((conflict) => outerConflict(part, conflict));
  };
  const [conflicts, failures]: [OpenConflict[], unknown[]] = [[], []];
  // The source's sync may bring news of further groups.
  for (let parts = due(); parts.length > 0; parts = due()) {
    const [found, failed] = await onEach(parts, sync);
    conflicts.push(...found);
    failures.push(...failed);
  }
  await namespace.filesystem.settled();
  if (failures.length === 0) return conflicts;
  if (failures.length === 1 && conflicts.length === 0) throw failures[0];
  const rest = conflicts.length > 0 ? [`${counted(conflicts.length, 'conflict')}: see "jcfs conflicts"`] : [];
  throw new FsError('EIO', [...failures.map(messageOf), ...rest].join('; '));
}

/** Without `mayReconnect`, a cache that is offline fails at once if it has unsent work. */
export async function flushAcross(namespace: Namespace, mayReconnect = true): Promise<void> {
  const { top, groups } = namespace;
  const [, failures] = await onEach(
    [top, ...groups.filter((group) => group.branch.isOnline || hasWork(group))],
    async (part) => {
      const status = part.cache?.status();
      if (!mayReconnect && !part.cache?.isConnected)
        throw new FsError('EIO', `offline (${status ? status.lastError : messageOf(part.failure)})`);
      await (await openCacheOf(namespace, part)).flush();
      return [];
    },
  );
  if (failures.length > 0) throw failures[0];
}
