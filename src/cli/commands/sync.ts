import { FsError, messageOf } from '../../base/errors.js';
import { runProgram } from '../../base/programs.js';
import { isOurs, type MountEntry } from '../../fuse/mount-table.js';
import { call, isDead } from '../../host/control-socket.js';
import { locateServed } from '../../admin/find-served.js';
import { showPath, withProgress } from '../output.js';
import { counted } from '../../base/units.js';

/** What programs wrote through mmap is in the kernel until it is asked for. */
export async function flushKernelPages(mount: MountEntry): Promise<void> {
  // Root may be kept out of another user's mount, and still have it synced.
  await runProgram('sync', mount.uid === process.geteuid?.() ? ['--file-system', mount.mountpoint] : []);
}

export async function run(path: string): Promise<void> {
  const mount = locateServed(path);
  // If this fails the mount is in trouble, and can say best what kind.
  const flushFailure =
    isDead(mount) || !isOurs(mount) ? undefined : await flushKernelPages(mount).then(() => undefined, messageOf);
  const conflicts = await withProgress('sending', (show) => call(mount, 'sync', null, show));
  const [first] = conflicts;
  if (first) {
    const example = `${showPath(mount.mountpoint, first.path)}: ${first.detail}`;
    throw new FsError('EIO', `${counted(conflicts.length, 'conflict')} (${example}): see "jcfs conflicts"`);
  }
  if (flushFailure) throw new FsError('EIO', `some bytes written through mmap could not be stored (${flushFailure})`);
}
