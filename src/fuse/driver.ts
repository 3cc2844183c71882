/** What the two FUSE drivers, in direct/ and native/, have in common. */
import type { Clock } from '../base/clock.js';
import type { Log } from '../base/log.js';
import type { Filesystem } from '../vfs/filesystem.js';

export const DRIVERS = ['direct', 'fuse-native'] as const;
export type DriverName = (typeof DRIVERS)[number];

export const SUBTYPE = 'jcfs';

export interface MountRequest {
  filesystem: Filesystem;
  /** A full path with no symlink in it. */
  mountpoint: string;
  /** What mount(8) and df show. */
  source: string;
  readOnly: boolean;
  allowOther: boolean;
  noExec: boolean;
  /** The kernel treats every write as one with O_DSYNC. */
  sync: boolean;
  clock: Clock;
  log: Log;
}

export interface Driver {
  /** Resolves once the kernel has released the mount, whoever unmounted it. */
  readonly ended: Promise<void>;
  /** Frees the driver's resources. Call it after unmounting. */
  close(): Promise<void>;
}

/** The options that libfuse and fusermount3 both take. */
export function commonOptions({ source, readOnly, allowOther, noExec, sync }: MountRequest): string[] {
  const named = [`fsname=${source.replace(/[,\\]/g, '\\$&')}`, `subtype=${SUBTYPE}`];
  const chosen = Object.entries({ ro: readOnly, allow_other: allowOther, noexec: noExec, sync }).flatMap(
    ([option, isSet]) => (isSet ? option : []),
  );
  return [...named, 'default_permissions', 'noatime', 'nosuid', 'nodev', ...chosen];
}
