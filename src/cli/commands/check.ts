/** jcfs check */
import { callCache, DamagedCache } from '../../admin/call-cache.js';
import { type CacheTarget, findCaches } from '../../admin/find-caches.js';
import { FsError } from '../../base/errors.js';
import { showPath, showText } from '../../base/text.js';
import { counted } from '../../base/units.js';
import { say } from '../output.js';

/** Resolves to true if the cache is sound. A damaged database that is not in use is set aside. */
async function checkOne(target: CacheTarget): Promise<boolean> {
  let faults: string[];
  try {
    const report = await callCache(target, 'check', null);
    ({ faults } = report);
    for (const { path, isUnsent } of report.damagedFiles) {
      const outcome = isUnsent
        ? 'unsent bytes are damaged, and can be neither read nor sent'
        : 'damaged bytes were dropped, and will be fetched again';
      say(`${showPath(target.mountpoint, path)}: ${outcome}`);
    }
    const { damagedVersions = 0 } = report;
    if (damagedVersions > 0) say(`dropped ${counted(damagedVersions, 'discarded version')} with damaged bytes`);
    const isSound = faults.length + report.damagedFiles.length + damagedVersions === 0;
    if (isSound) say(`${showText(report.cacheDir)}: ok, ${counted(report.pendingOps, 'unsent change')}`);
    if (faults.length === 0) return isSound;
  } catch (error) {
    if (!(error instanceof DamagedCache)) throw error;
    faults = [error.reason];
  }
  for (const fault of faults) say(`damaged: ${showText(fault)}`);
  if ('folder' in target)
    say(
      `the cache is set aside in ${showText(target.folder.setAside())}, with any unsent work, which "jcfs salvage" can copy out. The next mount starts a new one`,
    );
  else say(`${showText(target.mountpoint)} serves nothing more. Unmount it: the next mount sets the cache aside`);
  return false;
}

export async function run(path: string | undefined, flags: { cacheDir?: string }): Promise<void> {
  const targets = findCaches(path, flags.cacheDir);
  if (targets.length === 0) say('there are no caches');
  let damaged = 0;
  for (const target of targets) if (!(await checkOne(target))) damaged++;
  if (damaged > 0) throw new FsError('EIO', `found damage in ${counted(damaged, 'cache')}`);
}
