/** Lists and resolves the conflicts of a cache. */
import { hasCode } from '../base/errors.js';
import type { Name } from '../base/names.js';
import type { MountInfo } from '../host/mounts.js';
import { isWithin } from '../host/paths.js';
import type { OpenConflict } from '../vfs/cache/open-conflict.js';
import { callCache } from './call-cache.js';
import { callMount } from './call-mount.js';
import type { CacheTarget } from './find-caches.js';

export type { OpenConflict };

/** The conflicts whose file or conflict copy is at or below the target's path. `number` narrows them to one. */
export async function conflictsOf(target: CacheTarget, number: number | undefined): Promise<OpenConflict[]> {
  const concerns = (path: Name | undefined): boolean => path !== undefined && isWithin(`/${path}`, `/${target.path}`);
  const all = await callCache(target, 'conflicts', null);
  return all.filter(
    (conflict) =>
      (concerns(conflict.path) || concerns(conflict.copyPath)) && (number ?? conflict.number) === conflict.number,
  );
}

/** With `isOneOfMany`, a conflict that has gone is no error, since resolving an earlier one can resolve it too. */
export async function resolveConflict(
  mount: MountInfo,
  number: number,
  keep: 'mine' | 'theirs',
  isOneOfMany: boolean,
): Promise<void> {
  const isOpen = async (): Promise<boolean> =>
    (await callMount(mount, 'conflicts', null)).some((conflict) => conflict.number === number);
  try {
    await callMount(mount, 'resolve', { number, keep });
  } catch (error) {
    if (!isOneOfMany || !hasCode(error, 'ENOENT') || (await isOpen())) throw error;
  }
}
