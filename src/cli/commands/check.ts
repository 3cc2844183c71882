/** jcfs check */
import { callCache, DamagedCache, withAttachedCaches } from '../../admin/call-cache.js';
import { type CacheTarget, findCaches } from '../../admin/find-caches.js';
import { FsError } from '../../base/errors.js';
import { showPath, showText } from '../../base/text.js';
import { counted } from '../../base/units.js';
import type { CheckReport } from '../../mount/control-calls.js';
import { say } from '../output.js';

function showFaults(target: CacheTarget, faults: string[], place: string): void {
  for (const fault of faults) say(`damaged: ${showText(fault)}`);
  if ('folder' in target)
    say(
      `the cache is set aside in ${showText(target.folder.setAside())}, with any unsent work, which "jcfs salvage" can copy out. The next mount starts a new one`,
    );
  else say(`${place} serves nothing more. Unmount it: the next mount sets the cache aside`);
}

/** Returns true if the cache is sound. `place` is where the mount shows the cache's files. */
function show(target: CacheTarget, report: CheckReport, place: string): boolean {
  const { faults, damagedFiles, damagedVersions = 0 } = report;
  for (const { path, isUnsent } of damagedFiles) {
    const outcome = isUnsent
      ? 'unsent bytes are damaged, and can be neither read nor sent'
      : 'damaged bytes were dropped, and will be fetched again';
    say(`${showPath(target.mountpoint, path)}: ${outcome}`);
  }
  if (damagedVersions > 0) say(`dropped ${counted(damagedVersions, 'discarded version')} with damaged bytes`);
  const isSound = faults.length + damagedFiles.length + damagedVersions === 0;
  if (isSound) say(`${showText(report.cacheDir)}: ok, ${counted(report.pendingOps, 'unsent change')}`);
  if (faults.length > 0) showFaults(target, faults, place);
  return isSound;
}

/** Resolves to the number of caches with damage. A damaged database that is not in use is set aside. */
async function countDamaged(target: CacheTarget): Promise<number> {
  const { mountpoint } = target;
  try {
    const report = await callCache(target, 'check', null);
    const own = show(target, report, showText(mountpoint));
    const attached = (report.attached ?? []).map((each) => show(target, each, showPath(mountpoint, each.path)));
    return [own, ...attached].filter((isSound) => !isSound).length;
  } catch (error) {
    if (!(error instanceof DamagedCache)) throw error;
    showFaults(target, [error.reason], showText(mountpoint));
    return 1;
  }
}

export async function run(path: string | undefined, flags: { cacheDir?: string }): Promise<void> {
  const targets = findCaches(path, flags.cacheDir);
  if (targets.length === 0) say('there are no caches');
  let damaged = 0;
  for (const target of targets.flatMap(withAttachedCaches)) damaged += await countDamaged(target);
  if (damaged > 0) throw new FsError('EIO', `found damage in ${counted(damaged, 'cache')}`);
}
