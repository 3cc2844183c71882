/** Lists and resolves the conflicts of a cache, and gets back what resolutions have discarded. */
import { lstatSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import { FsError, hasCode, toFsError } from '../base/errors.js';
import { joinPath, type Name, nameFromText, nameToBytes, showName, splitPath } from '../base/names.js';
import { findInMounts, type MountInfo } from '../host/mounts.js';
import { isWithin } from '../host/paths.js';
import type { OpenConflict } from '../vfs/cache/open-conflict.js';
import type { Keep, Resolution } from '../vfs/journaled/conflicts/resolver.js';
import type { Discard } from '../vfs/journaled/conflicts/resolving/keeper.js';
import type { Restorable } from '../vfs/journaled/conflicts/resolving/restorer.js';
import { callCache } from './call-cache.js';
import { callMount } from './call-mount.js';
import { type CacheTarget, findCaches } from './find-caches.js';

export type { Discard, Keep, OpenConflict, Resolution, Restorable };

/** A mount of an earlier jcfs tells that a version is partial only by these words of the detail. */
const PARTIAL_REMARK = '; parts that were never cached here';

export const isFromEarlierJcfs = ({ partial }: OpenConflict): boolean => partial === undefined;
export const isPartial = ({ partial, kind, detail }: OpenConflict): boolean =>
  partial ?? (kind !== 'undone' && detail.includes(PARTIAL_REMARK));

function isSymlink(path: string): boolean {
  try {
    return lstatSync(path).isSymbolicLink();
  } catch {
    return false;
  }
}

/** Like `findCaches`, but a symlink in a mount stands for itself, since it may be what is in conflict. */
export function findConflictTargets(path: string | undefined, cacheDir: string | undefined): CacheTarget[] {
  if (path === undefined || !findInMounts(dirname(path)) || !isSymlink(path)) return findCaches(path, cacheDir);
  return findCaches(dirname(path), cacheDir).map((target) => ({
    ...target,
    path: joinPath([...splitPath(target.path), nameFromText(basename(path))]),
  }));
}

/** An argument cannot hold bytes that are not UTF-8, so a path also matches as it is printed, and as Node decodes it. */
function isBelow(target: CacheTarget, path: Name | undefined): boolean {
  if (path === undefined) return false;
  const forms = /^[ -~]*$/.test(path) ? [] : [showName(path), nameToBytes(path).toString()].map(nameFromText);
  return [path, ...forms].some((form) => isWithin(`/${form}`, `/${target.path}`));
}

/** The conflicts with a file or conflict copy at or below the target's path. `number` narrows them to one. */
export async function conflictsOf(target: CacheTarget, number: number | undefined): Promise<OpenConflict[]> {
  const concerns = ({ path, copyPath }: Pick<OpenConflict, 'path' | 'copyPath'>): boolean =>
    isBelow(target, path) || isBelow(target, copyPath);
  return (await callCache(target, 'conflicts', null)).filter(
    (conflict) =>
      (number ?? conflict.number) === conflict.number && [conflict, ...(conflict.members ?? [])].some(concerns),
  );
}

export async function discardedOf(target: CacheTarget): Promise<Restorable[]> {
  return (await callCache(target, 'discarded', null)).filter(({ path }) => isBelow(target, path));
}

export const restoreVersion = (mount: MountInfo, number: number): Promise<Name> => callMount(mount, 'restore', number);

function failure(number: number, error: unknown): Resolution {
  const { code, message } = toFsError(error);
  return { number, discards: [], error: { code, message } };
}

/** Resolves to the outcomes, in the order of the conflicts. */
export async function resolveConflicts(
  mount: MountInfo,
  conflicts: OpenConflict[],
  keep: Keep,
  force: boolean,
): Promise<Resolution[]> {
  if (keep === 'both' || !conflicts.some(isFromEarlierJcfs))
    return callMount(mount, 'resolveAll', { numbers: conflicts.map(({ number }) => number), keep, force });
  const resolutions: Resolution[] = [];
  for (const conflict of conflicts) resolutions.push(await resolveInEarlierJcfs(mount, conflict, keep, force));
  // Resolving one conflict can resolve a later one too.
  const open = new Set((await callMount(mount, 'conflicts', null)).map(({ number }) => number));
  return resolutions.map((each) =>
    each.error?.code === 'ENOENT' && !open.has(each.number) ? { ...each, error: undefined } : each,
  );
}

async function resolveInEarlierJcfs(
  mount: MountInfo,
  conflict: OpenConflict,
  keep: 'mine' | 'theirs',
  force: boolean,
): Promise<Resolution> {
  const { number, kind, path } = conflict;
  try {
    if (keep === 'mine' && kind === 'both' && isPartial(conflict) && !force)
      throw new FsError('EINVAL', 'mine is partial, and theirs is whole: add --force to replace it all the same');
    await callMount(mount, 'resolve', { number, keep });
  } catch (error) {
    if (hasCode(error, 'ENOSYS')) throw error;
    return failure(number, error);
  }
  const hasDiscarded = kind === 'both' || (keep === 'mine' ? kind === 'kept' : kind !== 'kept' && kind !== 'undone');
  const whyNotKept = 'the mount runs an earlier jcfs';
  return { number, discards: hasDiscarded ? [{ path, side: keep === 'mine' ? 'theirs' : 'mine', whyNotKept }] : [] };
}

export async function mergeConflict(mount: MountInfo, number: number): Promise<Resolution> {
  const { mergeText } = await import('./merge-text.js');
  try {
    const { mine, base, theirs, token } = await callMount(mount, 'mergeInputs', number);
    const bytes = (content: string): Buffer => Buffer.from(content, 'base64');
    const merged = mergeText(bytes(mine), bytes(base), bytes(theirs)).toString('base64');
    return { number, discards: await callMount(mount, 'finishMerge', { number, token, merged }) };
  } catch (error) {
    return failure(number, error);
  }
}
