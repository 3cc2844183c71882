/** Finds the pins of a cache, and the process that can change them. */
import { FsError } from '../base/errors.js';
import { locateInMounts, type PathInMount } from '../host/mounts.js';
import { isWithin } from '../host/paths.js';
import { isComplete, type PinState } from '../vfs/journaled/read/pin-survey.js';
import { callCache } from './call-cache.js';
import { type CacheTarget, findCaches } from './find-caches.js';

export { isComplete, type PinState };

/** The pins at, above or below the target's path. */
export async function pinsOf(target: CacheTarget): Promise<PinState[]> {
  const concerns = ({ path }: PinState): boolean =>
    isWithin(`/${path}`, `/${target.path}`) || isWithin(`/${target.path}`, `/${path}`);
  return (await callCache(target, 'pins', null)).filter(concerns);
}

/** The mount or relay in which to pin or unpin `path`. A relay has no mount point, so `cacheDir` names it. */
export function locatePinTarget(path: string, cacheDir: string | undefined): PathInMount {
  if (cacheDir === undefined) return locateInMounts(path);
  const [target] = findCaches(path, cacheDir);
  if (!target || !('mount' in target)) throw new FsError('EINVAL', 'that cache is not in use: mount it first');
  return target;
}
