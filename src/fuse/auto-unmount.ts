import { spawn } from 'node:child_process';
import type { Socket } from 'node:net';
import { SYSTEM_PATH } from '../base/programs.js';
import type { MountInfo } from './mount-table.js';

/** A line on standard input dismisses it. The device shows that the mount is still this one. */
const WATCHDOG =
  'read -r _ || { cut -d" " -f3 /proc/self/mountinfo | grep -qxF "$1" && exec fusermount3 -uz -- "$2"; }';

/** Has the mount removed if this process dies, however it does. Returns the function that calls that off. */
export function unmountOnDeath({ device, mountpoint }: MountInfo): () => void {
  const watchdog = spawn('/bin/sh', ['-c', WATCHDOG, 'jcfs-auto-unmount', device, mountpoint], {
    cwd: '/',
    env: { PATH: SYSTEM_PATH },
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  watchdog.unref();
  // If it has been killed, there is nothing to call off.
  (watchdog.stdin as Socket).on('error', () => undefined).unref();
  return () => void watchdog.stdin.end('\n');
}
