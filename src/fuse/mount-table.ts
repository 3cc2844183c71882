/** Finds jcfs mounts in the kernel's table, and unmounts them. */
import { writeFileSync } from 'node:fs';
import { hasCode } from '../base/errors.js';
import { type MountInfo, mountTable } from '../base/mount-info.js';
import { type ProgramOptions, runProgram } from '../base/programs.js';
import { SUBTYPE } from './driver.js';

export { type MountInfo, mountTable };

export const isJcfsMount = ({ type }: MountInfo): boolean => type === `fuse.${SUBTYPE}`;

export function mountAt(mountpoint: string): MountInfo | undefined {
  return mountTable().findLast((entry) => entry.mountpoint === mountpoint);
}

/**
 * Runs umount(8) or fusermount3. Neither has an exit status for a busy mount, so only the text of its message can tell
 * that failure, which is worth a retry, from the others.
 */
export function runMountProgram(
  program: 'umount' | 'fusermount3',
  args: string[],
  options?: ProgramOptions,
): Promise<void> {
  return runProgram(program, args, {
    ...options,
    errorCodeOf: (stderr) => (/busy\.?$/m.test(stderr) ? 'EBUSY' : 'EIO'),
  });
}

/** Unmounts from a child process, since the kernel may first need this process to serve the writes of dirty pages. */
export function unmount(mountpoint: string, how: 'plain' | 'lazy' | 'dead' = 'plain'): Promise<void> {
  if (process.geteuid?.() !== 0)
    return runMountProgram('fusermount3', [how === 'plain' ? '-u' : '-uz', '--', mountpoint]);
  return unmountAsRoot(mountpoint, { plain: [], lazy: ['--lazy'], dead: ['--lazy', '--force'] }[how]);
}

/** Runs umount(8) with the given flags. --internal-only keeps it from calling jcfs's own umount helper. */
export function unmountAsRoot(mountpoint: string, flags: string[]): Promise<void> {
  return runMountProgram('umount', ['--no-canonicalize', '--internal-only', ...flags, '--', mountpoint]);
}

/**
 * Removes a mount whose process was killed. That process can be stuck on a kernel lock held by one of the mount's own
 * callers, so the FUSE connection is aborted first, which frees both.
 */
export async function clearDeadMount({ mountpoint, device }: MountInfo): Promise<void> {
  try {
    writeFileSync(`/sys/fs/fuse/connections/${device.split(':')[1]}/abort`, '1', { flag: 'r+' });
  } catch (error) {
    if (!hasCode(error, 'ENOENT', 'EACCES', 'EROFS')) throw error;
  }
  await unmount(mountpoint, 'dead');
}
