import { liveMountOf } from '../host/last-mount.js';
import { findInMounts, locateInMounts, type MountInfo } from '../host/mounts.js';

/** The mount that holds `path`, or else the mount or relay whose cache folder is `path`. Throws if there is none. */
export function locateServed(path: string): MountInfo {
  return findInMounts(path)?.mount ?? liveMountOf(path) ?? locateInMounts(path).mount;
}
