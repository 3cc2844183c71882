import { writeFileSync } from 'node:fs';
import { hasCode } from '../base/errors.js';
import { type MountEntry, mountTable } from '../base/mount-info.js';
import { type ProgramOptions, runProgram } from '../base/programs.js';
import { SUBTYPE } from './driver.js';

export { type MountEntry, mountTable };

export const isOurs = ({ type }: MountEntry): boolean => type === `fuse.${SUBTYPE}`;

export function mountAt(mountpoint: string): MountEntry | undefined {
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
  return runProgram(program, args, { ...options, errorCodeOf: (stderr) => (/busy/.test(stderr) ? 'EBUSY' : 'EIO') });
}

/** By another process, since the kernel may first need this one to take what is unwritten. */
export function unmount(mountpoint: string, how: 'plain' | 'lazy' | 'dead' = 'plain'): Promise<void> {
  if (process.geteuid?.() !== 0)
    return runMountProgram('fusermount3', [how === 'plain' ? '-u' : '-uz', '--', mountpoint]);
  return unmountAsRoot(mountpoint, { plain: [], lazy: ['--lazy'], dead: ['--lazy', '--force'] }[how]);
}

/** With flags of umount(8), which is kept from calling our helper. */
export function unmountAsRoot(mountpoint: string, flags: string[]): Promise<void> {
  return runMountProgram('umount', ['--no-canonicalize', '--internal-only', ...flags, '--', mountpoint]);
}

/** A killed process can be left waiting for a lock that one of its own callers holds. Aborting frees them both. */
export async function clearDeadMount({ mountpoint, device }: MountEntry): Promise<void> {
  try {
    writeFileSync(`/sys/fs/fuse/connections/${device.split(':')[1]}/abort`, '1', { flag: 'r+' });
  } catch (error) {
    if (!hasCode(error, 'ENOENT', 'EACCES', 'EROFS')) throw error;
  }
  await unmount(mountpoint, 'dead');
}
