/** jcfs conflicts --diff */
import { spawnSync } from 'node:child_process';
import { closeSync, lstatSync, openSync, readlinkSync } from 'node:fs';
import type { OpenConflict } from '../../admin/conflicts.js';
import type { CacheTarget } from '../../admin/find-caches.js';
import { FsError } from '../../base/errors.js';
import { type Name, nameToBytes, showName } from '../../base/names.js';
import { showPath } from '../../base/text.js';
import { say } from '../output.js';

/** diff gets the files as descriptors, since Node cannot pass an argument that is not UTF-8. */
function compare(mountpoint: string, { path, copyPath }: Pick<OpenConflict, 'path' | 'copyPath'>): void {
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

export function showDifference({ mountpoint }: CacheTarget, conflict: OpenConflict): void {
  if (!conflict.members) return compare(mountpoint, conflict);
  for (const member of conflict.members) {
    say(`${showPath(mountpoint, member.path)}:`);
    compare(mountpoint, member);
  }
}
