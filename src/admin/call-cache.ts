/** Makes a call on a cache: through the process that is using it, or else by opening the cache in this process. */
import { hostname } from 'node:os';
import { systemClock } from '../base/clock.js';
import { FsError } from '../base/errors.js';
import { silentLog } from '../base/log.js';
import { currentUser } from '../host/account.js';
import type { ProgressListener } from '../host/calls.js';
import type { CacheFolder } from '../mount/cache-folder.js';
import { type CacheCalls, cacheCalls } from '../mount/control-calls.js';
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

export async function callCache<Which extends keyof CacheCalls>(
  target: CacheTarget,
  name: Which,
  request: Parameters<CacheCalls[Which]>[0],
  onProgress: ProgressListener = () => undefined,
): Promise<Awaited<ReturnType<CacheCalls[Which]>>> {
  type Result = Awaited<ReturnType<CacheCalls[Which]>>;
  if ('mount' in target) return await callMount(target.mount, name, request, onProgress);
  const { folder } = target;
  const store = folder.open();
  if ('damage' in store) throw new DamagedCache(folder, store.damage);
  const limit = { bytes: Infinity, otherBytes: (): number => folder.controllerStateBytes };
  const vfs = new JournaledVfs({
    store,
    clock: systemClock,
    log: silentLog,
    limit,
    user: currentUser(),
    host: hostname(),
  });
  try {
    return (await cacheCalls(vfs, folder)[name](request as never, onProgress)) as Result;
  } finally {
    await vfs.close();
  }
}
