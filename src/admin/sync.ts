/** Syncs a mount from another process, which can also make the kernel write back the mount's dirty pages. */
import { access, constants } from 'node:fs/promises';
import { FsError, hasCode, messageOf } from '../base/errors.js';
import { NO_NAME } from '../base/names.js';
import { runProgram } from '../base/programs.js';
import { showPath } from '../base/text.js';
import { counted } from '../base/units.js';
import { isJcfsMount, type MountInfo } from '../fuse/mount-table.js';
import type { ProgressListener } from '../host/calls.js';
import { isDead } from '../host/control-socket.js';
import { callMount } from './call-mount.js';

/** Bytes that programs wrote through mmap stay in the page cache until the kernel is asked to write them back. */
export async function flushKernelPages(mount: MountInfo): Promise<void> {
  // FUSE may keep even root out of another user's mount. A sync of all filesystems still reaches it.
  await runProgram('sync', mount.uid === process.geteuid?.() ? ['--file-system', mount.mountpoint] : []);
}

function isRootUnreachable({ mountpoint }: MountInfo): Promise<boolean> {
  return access(mountpoint, constants.R_OK).then(
    () => false,
    (error: unknown) => hasCode(error, 'EIO'),
  );
}

/**
 * Resolves once the mount and the server each have the other's changes. Rejects if there are conflicts. Of several groups, only
 * those with files at or below `path` are synced.
 */
export async function syncMount(mount: MountInfo, onProgress: ProgressListener, path = NO_NAME): Promise<void> {
  const hasPages = !isDead(mount) && isJcfsMount(mount);
  // The flush opens the root, which a strict mount refuses while offline. A first sync makes it reconnect.
  const mustReconnect = hasPages && (await isRootUnreachable(mount));
  const earlier = mustReconnect ? await callMount(mount, 'sync', { path }, onProgress) : [];
  // A failure to flush is reported last, since the mount's own error usually explains the cause better.
  const flushFailure = hasPages ? await flushKernelPages(mount).then(() => undefined, messageOf) : undefined;
  const later = await callMount(mount, 'sync', { path }, onProgress);
  const conflicts = [...new Map([...earlier, ...later].map((conflict) => [conflict.number, conflict])).values()];
  const [first] = conflicts;
  if (first) {
    const example = `${showPath(mount.mountpoint, first.path)}: ${first.detail}`;
    throw new FsError('EIO', `${counted(conflicts.length, 'conflict')} (${example}): see "jcfs conflicts"`);
  }
  if (flushFailure) throw new FsError('EIO', `some bytes written through mmap could not be stored (${flushFailure})`);
}

/** What a sync could not vouch for, because of errors on the server. Both are tried again by themselves. */
export async function doubtsAfterSync(mount: MountInfo): Promise<string[]> {
  const { unscanned, unscrubbed } = await callMount(mount, 'status', null);
  const doubts = [
    unscanned &&
      `the server could not scan ${counted(unscanned, 'part')} of the export, where changes may not show yet`,
    unscrubbed &&
      `the server could not read ${counted(unscrubbed, 'file')} since its crash, whose cached bytes may be old`,
  ];
  return doubts.flatMap((doubt) => (doubt ? `${doubt}: see the logs` : []));
}
