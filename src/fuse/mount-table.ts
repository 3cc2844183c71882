import { readFileSync, writeFileSync } from 'node:fs';
import { hasCode } from '../base/errors.js';
import { runProgram } from '../base/programs.js';
import { SUBTYPE } from './driver.js';

export interface MountEntry {
  mountpoint: string;
  type: string;
  source: string;
  /** MAJOR:MINOR, which no other mount has at the same time. */
  device: string;
  /** Who made it, if it is a FUSE mount. */
  uid: number;
}

export const isOurs = ({ type }: MountEntry): boolean => type === `fuse.${SUBTYPE}`;

/** In the order of mounting. Reading it touches no filesystem, so it works when one hangs. */
export function mountTable(): MountEntry[] {
  const unescape = (field = ''): string =>
    field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)));
  const lines = readFileSync('/proc/self/mountinfo', 'utf8').trimEnd().split('\n');
  return lines.map((line) => {
    const [head = [], tail = []] = line.split(' - ').map((half) => half.split(' '));
    const uid = Number(/\buser_id=(\d+)/.exec(tail[2] ?? '')?.[1] ?? 0);
    return {
      mountpoint: unescape(head[4]),
      device: head[2] ?? '',
      type: unescape(tail[0]),
      source: unescape(tail[1]),
      uid,
    };
  });
}

export function mountAt(mountpoint: string): MountEntry | undefined {
  return mountTable().findLast((entry) => entry.mountpoint === mountpoint);
}

/** By another process, since the kernel may first need this one to take what is unwritten. */
export function unmount(mountpoint: string, how: 'plain' | 'lazy' | 'dead' = 'plain'): Promise<void> {
  if (process.geteuid?.() !== 0) return runProgram('fusermount3', [how === 'plain' ? '-u' : '-uz', '--', mountpoint]);
  return unmountAsRoot(mountpoint, { plain: [], lazy: ['--lazy'], dead: ['--lazy', '--force'] }[how]);
}

/** With flags of umount(8), which is kept from calling our helper. */
export function unmountAsRoot(mountpoint: string, flags: string[]): Promise<void> {
  return runProgram('umount', ['--no-canonicalize', '--internal-only', ...flags, '--', mountpoint]);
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
