import { statSync } from 'node:fs';
import { FsError } from '../base/errors.js';
import { clearDeadMount, isOurs, mountAt } from '../fuse/mount-table.js';
import { isDead } from '../host/control-socket.js';
import { canonical, isWithin } from '../host/paths.js';
import type { Source } from './source.js';

/** Returns its full path once it is fit to mount on. A mount that a killed process left there is cleared away. */
export async function prepareMountpoint(given: string, source: Source, cacheDir: string): Promise<string> {
  const mountpoint = canonical(given);
  const refuse = (why: string): FsError => new FsError('EINVAL', `cannot mount on ${given}: ${why}`);
  for (let left = mountAt(mountpoint); left && isOurs(left) && isDead(left); left = mountAt(mountpoint))
    await clearDeadMount(left);
  const there = mountAt(mountpoint);
  // An automounter holds the place with a mount of its own.
  if (there && there.type !== 'autofs') {
    throw new FsError(
      'EBUSY',
      `${given} is busy: ${there.source} is already mounted there. Unmount it, or choose another folder`,
    );
  }
  const stat = there ? undefined : statSync(mountpoint, { throwIfNoEntry: false });
  if (!there && !stat?.isDirectory())
    throw refuse(stat ? 'it is not a folder' : 'there is no such folder. Make it first');
  // The process would wait for itself to answer.
  if (isWithin(cacheDir, mountpoint)) throw refuse('the cache would be inside the mount. Give another --cache-dir');
  if (isWithin(mountpoint, cacheDir)) throw refuse('it is inside the cache folder');
  if ('folder' in source && isWithin(mountpoint, source.folder))
    throw refuse('it is inside the folder that is to be mounted');
  if ('folder' in source && isWithin(source.folder, mountpoint))
    throw refuse('it would hide the folder that is to be mounted');
  return mountpoint;
}
