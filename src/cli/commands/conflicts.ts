/** jcfs conflicts */
import {
  conflictsOf,
  discardedOf,
  findConflictTargets,
  type Keep,
  mergeConflict,
  type OpenConflict,
  type Resolution,
  resolveConflicts,
  type Restorable,
  restoreVersion,
} from '../../admin/conflicts.js';
import type { CacheTarget } from '../../admin/find-caches.js';
import { FsError } from '../../base/errors.js';
import { showPath, showText } from '../../base/text.js';
import { counted } from '../../base/units.js';
import type { MountInfo } from '../../host/mounts.js';
import {
  conflictToJson,
  describeConflict,
  describeDiscards,
  describeRestorable,
  restorableToJson,
} from '../conflicts/describe.js';
import { showDifference } from '../conflicts/difference.js';
import { say } from '../output.js';

interface ConflictFlags {
  cacheDir?: string;
  json?: boolean;
  diff?: boolean;
  keep?: Keep;
  merge?: boolean;
  force?: boolean;
  all?: boolean;
  number?: number;
  discarded?: boolean;
  restore?: number;
}

type Found<Item> = [CacheTarget, Item][];

function mountOf(target: CacheTarget): MountInfo {
  if ('mount' in target) return target.mount;
  throw new FsError('EINVAL', 'that cache is not mounted: mount it first');
}

async function gather<Item>(
  targets: CacheTarget[],
  itemsOf: (of: CacheTarget) => Promise<Item[]>,
): Promise<Found<Item>> {
  const found: Found<Item> = [];
  for (const target of targets) for (const item of await itemsOf(target)) found.push([target, item]);
  return found;
}

function list(found: Found<OpenConflict>, { json, diff }: ConflictFlags): void {
  if (json) return say(JSON.stringify(found.map((each) => conflictToJson(...each))));
  if (found.length === 0) say('no conflicts');
  for (const [target, conflict] of found) {
    if (diff) mountOf(target);
    say(describeConflict(target, conflict));
    if (diff) showDifference(target, conflict);
  }
}

async function resolveIn(mount: MountInfo, conflicts: OpenConflict[], flags: ConflictFlags): Promise<Resolution[]> {
  if (flags.keep) return resolveConflicts(mount, conflicts, flags.keep, flags.force === true);
  const resolutions: Resolution[] = [];
  for (const { number } of conflicts) resolutions.push(await mergeConflict(mount, number));
  return resolutions;
}

async function resolve(found: Found<OpenConflict>, flags: ConflictFlags): Promise<void> {
  let failures = 0;
  for (const target of new Set(found.map(([each]) => each))) {
    const conflicts = found.flatMap(([each, conflict]) => (each === target ? conflict : []));
    const resolutions = await resolveIn(mountOf(target), conflicts, flags);
    resolutions.forEach(({ error }, index) => {
      if (error && found.length === 1) throw new FsError(error.code, error.message);
      const done = flags.keep ? `kept ${flags.keep}` : 'merged';
      const path = showPath(target.mountpoint, (conflicts[index] as OpenConflict).path);
      say(`${path}: ${error ? `not resolved: ${showText(error.message)}` : done}`);
      if (error) failures++;
    });
    const discards = resolutions.flatMap((resolution) => resolution.discards);
    for (const line of describeDiscards(target, discards)) say(line);
  }
  if (failures > 0)
    throw new FsError('EIO', `${failures} of ${counted(found.length, 'conflict')} could not be resolved`);
}

function listDiscarded(found: Found<Restorable>, { json }: ConflictFlags): void {
  if (json) say(JSON.stringify(found.map((each) => restorableToJson(...each))));
  else say(found.map((each) => describeRestorable(...each)).join('\n') || 'no discarded versions');
}

async function restore(found: Found<Restorable>, number: number): Promise<void> {
  const [match, other] = found.filter(([, version]) => version.number === number);
  if (!match) throw new FsError('ENOENT', `there is no discarded version ${number} there: --discarded lists them`);
  if (other) throw new FsError('EINVAL', `several caches have a discarded version ${number}: name the mount`);
  const [target, { partial }] = match;
  const path = showPath(target.mountpoint, await restoreVersion(mountOf(target), number));
  say(`${path}: restored${partial ? ', but it is PARTIAL: some of its bytes are not the ones that it had' : ''}`);
}

export async function run(path: string | undefined, flags: ConflictFlags): Promise<void> {
  if (flags.force && !flags.keep) throw new FsError('EINVAL', '--force is for --keep');
  const targets = findConflictTargets(path, flags.cacheDir);
  if (flags.discarded) return listDiscarded(await gather(targets, discardedOf), flags);
  if (flags.restore !== undefined) return restore(await gather(targets, discardedOf), flags.restore);
  const found = await gather(targets, (target) => conflictsOf(target, flags.number));
  const isResolving = flags.keep !== undefined || flags.merge === true;
  // Resolving discards a version, so it must apply only to the conflicts that the user named.
  if (flags.all && path === undefined) throw new FsError('EINVAL', '--all needs a path');
  if ((isResolving || flags.number !== undefined) && (found.length === 0 || (found.length > 1 && !flags.all))) {
    const problem = found.length === 0 ? 'no conflict matches' : `${found.length} conflicts match`;
    throw new FsError('EINVAL', `${problem}: name one by its path, or add --number or --all`);
  }
  return isResolving ? resolve(found, flags) : list(found, flags);
}
