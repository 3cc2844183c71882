/** jcfs conflicts */
import { spawnSync } from 'node:child_process';
import { closeSync, lstatSync, openSync, readlinkSync } from 'node:fs';
import { conflictsOf, type OpenConflict, resolveConflict } from '../../admin/conflicts.js';
import { type CacheTarget, findCaches } from '../../admin/find-caches.js';
import { FsError } from '../../base/errors.js';
import { type Name, nameToBytes, showName } from '../../base/names.js';
import { showPath, showText } from '../../base/text.js';
import { say } from '../output.js';

interface ConflictFlags {
  cacheDir?: string;
  json?: boolean;
  diff?: boolean;
  keep?: 'mine' | 'theirs';
  all?: boolean;
  number?: number;
}

function describe({ mountpoint }: CacheTarget, { number, path, copyPath, detail, timeMs }: OpenConflict): string {
  const when = new Date(timeMs).toISOString().slice(0, 16).replace('T', ' ');
  const copy = copyPath === undefined ? '' : `\n    mine is ${showPath(mountpoint, copyPath)}`;
  return `${number}  ${showPath(mountpoint, path)}: ${showText(detail)} (${when} UTC)${copy}`;
}

/** diff gets the files as descriptors, since Node cannot pass an argument that is not UTF-8. */
function showDifference({ mountpoint }: CacheTarget, { path, copyPath }: OpenConflict): void {
  if (copyPath === undefined) return say('    there is only one version to show');
  const full = (name: Name): Buffer => Buffer.concat([Buffer.from(`${mountpoint}/`), nameToBytes(name)]);
  const files = [full(path), full(copyPath)];
  const kinds = files.map((file) => {
    const stat = lstatSync(file, { throwIfNoEntry: false });
    if (stat?.isSymbolicLink()) return `a link to ${showName(readlinkSync(file, 'latin1') as Name)}`;
    return stat ? (stat.isFile() ? 'a file' : stat.isDirectory() ? 'a folder' : 'a special file') : 'gone';
  });
  if (kinds.some((kind) => kind !== 'a file')) return say(`    theirs is ${kinds[0]}, and mine is ${kinds[1]}`);
  const fds = files.map((file) => openSync(file, 'r'));
  const args = [
    '--unified',
    '--report-identical-files',
    '--label',
    'theirs',
    '--label',
    'mine',
    '/dev/fd/3',
    '/dev/fd/4',
  ];
  const { status } = spawnSync('diff', args, { stdio: ['ignore', 'inherit', 'inherit', ...fds] });
  fds.forEach((fd) => closeSync(fd));
  if (status !== 0 && status !== 1) throw new FsError('EIO', 'diff could not compare the two versions');
}

export async function run(path: string | undefined, flags: ConflictFlags): Promise<void> {
  const { keep } = flags;
  const found: [CacheTarget, OpenConflict][] = [];
  for (const target of findCaches(path, flags.cacheDir))
    for (const conflict of await conflictsOf(target, flags.number)) found.push([target, conflict]);
  // Resolving discards a version, so it must apply only to the conflicts that the user named.
  if (flags.all && path === undefined) throw new FsError('EINVAL', '--all needs a path');
  if ((keep || flags.number !== undefined) && (found.length === 0 || (found.length > 1 && !flags.all))) {
    const problem = found.length === 0 ? 'no conflict matches' : `${found.length} conflicts match`;
    throw new FsError('EINVAL', `${problem}: name one by its path, or add --number or --all`);
  }
  if (flags.json && !keep) {
    const withFullPaths = ([{ mountpoint }, conflict]: [CacheTarget, OpenConflict]): object => {
      const { path: own, copyPath } = conflict;
      return {
        ...conflict,
        path: showPath(mountpoint, own),
        copyPath: copyPath === undefined ? null : showPath(mountpoint, copyPath),
      };
    };
    return say(JSON.stringify(found.map(withFullPaths)));
  }
  if (found.length === 0) say('no conflicts');
  for (const [target, conflict] of found) {
    if ((keep || flags.diff) && !('mount' in target))
      throw new FsError('EINVAL', 'that cache is not mounted: mount it first');
    if (keep && 'mount' in target) await resolveConflict(target.mount, conflict.number, keep, flags.all === true);
    say(keep ? `${showPath(target.mountpoint, conflict.path)}: kept ${keep}` : describe(target, conflict));
    if (flags.diff && !keep) showDifference(target, conflict);
  }
}
