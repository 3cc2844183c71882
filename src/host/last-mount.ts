import { readFileSync } from 'node:fs';
import { join } from 'node:path';

export const LAST_MOUNT_FILE = 'last-mount.json';

/** What a command can learn of a cache without opening it, which only one process can do. */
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
    // It is only a hint, and a crash can leave it empty.
    return undefined;
  }
}
