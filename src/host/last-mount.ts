/** The note in a cache folder that says which process last used the cache, and where it was mounted. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { isJcfsMount, mountAt, type MountInfo } from '../fuse/mount-table.js';
import { isDead, relayEntry } from './control-socket.js';
import { isRunning } from './processes.js';

export const LAST_MOUNT_FILE = 'last-mount.json';

/** What a command can learn about a cache without opening its database, which only one process can have open. */
export interface LastMount {
  source: string;
  /** Absent for a relay. */
  mountpoint?: string;
  pid: number;
}

export function readLastMount(cacheDir: string): LastMount | undefined {
  try {
    return JSON.parse(readFileSync(join(cacheDir, LAST_MOUNT_FILE), 'utf8')) as LastMount;
  } catch {
    // The file is only a hint, and a crash can leave it empty.
    return undefined;
  }
}

/** The mount or relay that is using the cache in `cacheDir`, if any. */
export function liveMountOf(cacheDir: string): MountInfo | undefined {
  const lastMount = readLastMount(cacheDir);
  if (!lastMount || !isRunning(lastMount.pid)) return undefined;
  const mount = lastMount.mountpoint === undefined ? relayEntry(lastMount.pid) : mountAt(lastMount.mountpoint);
  return mount && (isJcfsMount(mount) || mount.type === 'relay') && !isDead(mount) ? mount : undefined;
}
