/** Finds jcfs mounts in the kernel's mount table. */
import { relative } from 'node:path';
import { FsError } from '../base/errors.js';
import { type Name, nameFromText } from '../base/names.js';
import { isJcfsMount, type MountInfo, mountTable } from '../fuse/mount-table.js';
import { canonical, isWithin } from './paths.js';

export type { MountInfo };

export interface PathInMount {
  mount: MountInfo;
  /** Relative to the root of the export. */
  path: Name;
}

/** Undefined unless the innermost mount that holds `path` is a jcfs mount. */
export function findInMounts(path: string): PathInMount | undefined {
  const full = canonical(path);
  const above = mountTable().filter(({ mountpoint }) => isWithin(full, mountpoint));
  const mount = above.sort((one, other) => one.mountpoint.length - other.mountpoint.length).at(-1);
  return mount && isJcfsMount(mount) ? { mount, path: nameFromText(relative(mount.mountpoint, full)) } : undefined;
}

/** Like `findInMounts`, but throws if the path is in no jcfs mount. */
export function locateInMounts(path: string): PathInMount {
  const found = findInMounts(path);
  if (!found) throw new FsError('EINVAL', `${path} is not in a jcfs mount: "jcfs status" lists them`);
  return found;
}

export const ourMounts = (): MountInfo[] => mountTable().filter(isJcfsMount);
