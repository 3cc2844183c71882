/** Makes a call on a cache: through the process that is using it, or else by opening the cache in this process. */
import { hostname } from 'node:os';
import { join } from 'node:path';
import { systemClock } from '../base/clock.js';
import { FsError } from '../base/errors.js';
import { silentLog } from '../base/log.js';
import { NO_NAME } from '../base/names.js';
import { currentUser } from '../host/account.js';
import type { ProgressListener } from '../host/calls.js';
import type { CacheFolder } from '../mount/cache-folder.js';
import { type CacheCalls, cacheCalls } from '../mount/control-calls.js';
import { AttachedFolder } from '../mount/namespace/attached-folders.js';
import type { Part } from '../mount/namespace/parts.js';
import { CachePool } from '../vfs/cache/pool.js';
import { JournaledVfs } from '../vfs/journaled/journaled-vfs.js';
import { callMount } from './call-mount.js';
import type { CacheTarget } from './find-caches.js';

export class DamagedCache extends FsError {
  constructor(
    readonly folder: CacheFolder,
    readonly reason: string,
  ) {
    super('EIO', `the cache ${folder.path} is damaged (${reason}): run "jcfs check" on it`);
  }
}

function openOffline(folder: CacheFolder, pool: CachePool): JournaledVfs {
  const store = folder.open();
  if ('damage' in store) throw new DamagedCache(folder, store.damage);
  const limit = { bytes: Infinity, otherBytes: (): number => folder.controllerStateBytes, pool };
  return new JournaledVfs({ store, clock: systemClock, log: silentLog, limit, user: currentUser(), host: hostname() });
}

export async function callCache<Which extends keyof CacheCalls>(
  target: CacheTarget,
  name: Which,
  request: Parameters<CacheCalls[Which]>[0],
  onProgress: ProgressListener = () => undefined,
): Promise<Awaited<ReturnType<CacheCalls[Which]>>> {
  type Result = Awaited<ReturnType<CacheCalls[Which]>>;
  if ('mount' in target) return await callMount(target.mount, name, request, onProgress);
  const { folder } = target;
  const pool = new CachePool();
  const top = { slot: 0, group: undefined, path: NO_NAME, isDetached: false, folder, cache: openOffline(folder, pool) };
  const parts: Part[] = [top];
  try {
    // A check must get past a damaged cache, so it takes them one by one: see `withAttachedCaches`.
    for (const attached of name === 'check' ? [] : AttachedFolder.allIn(folder)) {
      const { slot, group, attachedAt: path, note, exists } = attached;
      const cache = exists ? openOffline(attached, pool) : undefined;
      parts.push({ slot, group, path, isDetached: note?.isDetached ?? true, folder: attached, cache });
    }
    return (await cacheCalls({ top, parts, pool })[name](request as never, onProgress)) as Result;
  } finally {
    for (const { cache } of parts) await cache?.close();
  }
}

/** The target and, if it is not mounted, the caches of its attached groups as targets of their own. */
export function withAttachedCaches(target: CacheTarget): CacheTarget[] {
  const attached = 'folder' in target ? AttachedFolder.allIn(target.folder).filter(({ exists }) => exists) : [];
  const mountpointOf = ({ note, group }: AttachedFolder): string => join(target.mountpoint, note?.path ?? group);
  return [target, ...attached.map((folder) => ({ folder, path: NO_NAME, mountpoint: mountpointOf(folder) }))];
}
