import { statSync } from 'node:fs';
import { FsError } from '../base/errors.js';
import { clearDeadMount, isJcfsMount, mountAt } from '../fuse/mount-table.js';
import { isDead } from '../host/control-socket.js';
import { canonical, isWithin } from '../host/paths.js';
import type { Source } from './source.js';

/** Checks that a folder can be mounted on, and returns its canonical path. Dead jcfs mounts there are unmounted. */
export async function prepareMountpoint(given: string, source: Source, cacheDir: string): Promise<string> {
  const mountpoint = canonical(given);
  const refuse = (why: string): FsError => new FsError('EINVAL', `cannot mount on ${given}: ${why}`);
  for (let left = mountAt(mountpoint); left && isJcfsMount(left) && isDead(left); left = mountAt(mountpoint))
    await clearDeadMount(left);
  const existing = mountAt(mountpoint);
  // An automounter keeps an autofs mount on the folder, and expects the real mount on top of it.
  if (existing && existing.type !== 'autofs') {
    throw new FsError(
      'EBUSY',
      `${given} is busy: ${existing.source} is already mounted there. Unmount it, or choose another folder`,
    );
  }
  const stat = existing ? undefined : statSync(mountpoint, { throwIfNoEntry: false });
  if (!existing && !stat?.isDirectory())
    throw refuse(stat ? 'it is not a folder' : 'there is no such folder. Make it first');
  // With the cache or the source overlapping the mount, the process could deadlock on a call to its own mount.
  if (isWithin(cacheDir, mountpoint)) throw refuse('the cache would be inside the mount. Give another --cache-dir');
  if (isWithin(mountpoint, cacheDir)) throw refuse('it is inside the cache folder');
  if ('folder' in source && isWithin(mountpoint, source.folder))
    throw refuse('it is inside the folder that is to be mounted');
  if ('folder' in source && isWithin(source.folder, mountpoint))
    throw refuse('it would hide the folder that is to be mounted');
  return mountpoint;
}
