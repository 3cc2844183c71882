/** Finds the caches that a command is about, whether or not they are mounted. */
import { relative } from 'node:path';
import { FsError } from '../base/errors.js';
import { joinPath, type Name, nameFromText, NO_NAME, splitPath } from '../base/names.js';
import { currentUser } from '../host/account.js';
import { isDead } from '../host/control-socket.js';
import { findInMounts, type MountInfo, ourMounts } from '../host/mounts.js';
import { canonical, isWithin } from '../host/paths.js';
import { CacheFolder } from '../mount/cache-folder.js';

/** A cache, with `mount` if a mount or relay is using it and with `folder` if not. */
export type CacheTarget = ({ mount: MountInfo } | { folder: CacheFolder }) & {
  /** The path that the command is about, relative to the root of the export. */
  path: Name;
  /** Where the cache is mounted, or last was. */
  mountpoint: string;
  /** The cache's folder if a relay is using it, or last was. No mount point then leads to the cache. */
  relayCacheDir?: string;
};

function targetOf(folder: CacheFolder, path: Name): CacheTarget {
  const mount = folder.liveMount;
  const mountpoint = folder.lastMount?.mountpoint ?? '/';
  const relayCacheDir = folder.lastMount?.mountpoint === undefined ? folder.path : undefined;
  return { ...(mount ? { mount } : { folder }), path, mountpoint, relayCacheDir };
}

/** `path` relative to where the cache was last mounted, or undefined if it is not below there. */
function pathBelow(folder: CacheFolder, path: string): Name | undefined {
  const mountpoint = folder.lastMount?.mountpoint;
  return mountpoint && isWithin(canonical(path), mountpoint)
    ? nameFromText(relative(mountpoint, canonical(path)))
    : undefined;
}

/**
 * `path` may be in a mount, below a former mount point, or a cache folder. With neither argument, the result is every
 * mount of this user and every cache in the default place.
 */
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
