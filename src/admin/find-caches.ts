/** Finds the caches that a command is about, and reaches each through its mount or else opens it. */
import { hostname } from 'node:os';
import { relative } from 'node:path';
import { systemClock } from '../base/clock.js';
import { FsError } from '../base/errors.js';
import { silentLog } from '../base/log.js';
import { joinPath, type Name, nameFromText, NO_NAME, splitPath } from '../base/names.js';
import type { MountEntry } from '../fuse/mount-table.js';
import { JournaledVfs } from '../vfs/journaled/journaled-vfs.js';
import { currentUser } from '../host/account.js';
import { CacheFolder } from '../mount/cache-folder.js';
import { type CacheCalls, cacheCalls } from '../mount/control-calls.js';
import { call, isDead, liveMountOf } from '../host/control-socket.js';
import { canonical, findInMounts, isWithin, ourMounts } from '../host/paths.js';
import type { Progress } from '../cli/output.js';

export type CacheTarget = ({ mount: MountEntry } | { folder: CacheFolder }) & {
  /** Within the export. */
  path: Name;
  /** Where it is mounted, or last was. */
  mountpoint: string;
};

export class DamagedCache extends FsError {
  constructor(
    readonly folder: CacheFolder,
    readonly reason: string,
  ) {
    super('EIO', `the cache ${folder.path} is damaged (${reason}): run "jcfs check" on it`);
  }
}

function targetOf(folder: CacheFolder, path: Name): CacheTarget {
  const mount = liveMountOf(folder);
  const mountpoint = folder.lastMount?.mountpoint ?? '/';
  return mount ? { mount, path, mountpoint } : { folder, path, mountpoint };
}

function pathBelow(folder: CacheFolder, path: string): Name | undefined {
  const mountpoint = folder.lastMount?.mountpoint;
  return mountpoint && isWithin(canonical(path), mountpoint)
    ? nameFromText(relative(mountpoint, canonical(path)))
    : undefined;
}

/** With neither argument: every mount of this user, and every cache in the default place. */
export function findCaches(path: string | undefined, cacheDir: string | undefined): CacheTarget[] {
  if (cacheDir !== undefined) {
    const folder = new CacheFolder(canonical(cacheDir));
    const inExport = (given: string): Name => joinPath(splitPath(nameFromText(given)).filter((name) => name !== '.'));
    return [targetOf(folder, path === undefined ? NO_NAME : (pathBelow(folder, path) ?? inExport(path)))];
  }
  if (path === undefined) {
    const mounts = ourMounts().filter((mount) => mount.uid === currentUser().uid && !isDead(mount));
    const unmounted = CacheFolder.allDefault()
      .map((folder) => targetOf(folder, NO_NAME))
      .filter((target) => !('mount' in target) || target.mount.type === 'relay');
    return [...mounts.map((mount) => ({ mount, path: NO_NAME, mountpoint: mount.mountpoint })), ...unmounted];
  }
  const inMount = findInMounts(path);
  if (inMount && !isDead(inMount.mount)) return [{ ...inMount, mountpoint: inMount.mount.mountpoint }];
  if (new CacheFolder(canonical(path)).exists) return findCaches(undefined, path);
  const former = CacheFolder.allDefault().flatMap((folder) => {
    const below = pathBelow(folder, path);
    return below === undefined ? [] : targetOf(folder, below);
  });
  if (former.length === 0)
    throw new FsError('EINVAL', `${path} is not in a jcfs mount: name a mount point, or a cache with --cache-dir`);
  return former;
}

export async function callCache<Which extends keyof CacheCalls>(
  target: CacheTarget,
  name: Which,
  request: Parameters<CacheCalls[Which]>[0],
  onProgress: (progress: Progress) => void = () => undefined,
): Promise<Awaited<ReturnType<CacheCalls[Which]>>> {
  type Result = Awaited<ReturnType<CacheCalls[Which]>>;
  if ('mount' in target) return await call(target.mount, name, request, onProgress);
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
