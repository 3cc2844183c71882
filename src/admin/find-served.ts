import { readLastMount } from '../host/last-mount.js';
import type { MountEntry } from '../fuse/mount-table.js';
import { liveMountOf } from '../host/control-socket.js';
import { findInMounts, locateInMounts } from '../host/paths.js';

/** The mount that a path is in, or else the relay or mount whose cache folder it is. */
export function locateServed(path: string): MountEntry {
  return findInMounts(path)?.mount ?? liveMountOf({ lastMount: readLastMount(path) }) ?? locateInMounts(path).mount;
}
