/** Unmounts a mount that another process serves, for "jcfs umount" and for the helper of umount(8). */
import { FsError, messageOf } from '../base/errors.js';
import {
  clearDeadMount,
  isJcfsMount,
  mountAt,
  type MountInfo,
  mountTable,
  unmount,
  unmountAsRoot,
} from '../fuse/mount-table.js';
import type { ProgressListener } from '../host/calls.js';
import { isDead } from '../host/control-socket.js';
import { canonical } from '../host/paths.js';
import { untilExited } from '../host/processes.js';
import type { UnsentSummary } from '../mount/unsent.js';
import { callMount } from './call-mount.js';
import { flushKernelPages } from './sync.js';

/** The wait for the serving process to exit is limited, since a program that mounts through the library lives on. */
const EXIT_WAIT_MS = 1000;

interface UnmountOptions {
  lazy: boolean;
  onProgress: ProgressListener;
  onNotice: (notice: string) => void;
}

/** Has the serving process send what it can, and unmount. Resolves to undefined if that process had died. */
export async function requestUnmount(
  mountpoint: string,
  { lazy, onProgress, onNotice }: UnmountOptions,
): Promise<UnsentSummary | undefined> {
  const mount = mountAt(canonical(mountpoint));
  if (!mount || !isJcfsMount(mount))
    throw new FsError('EINVAL', `${mountpoint} is not a jcfs mount point: "jcfs status" lists them`);
  if (isDead(mount)) {
    await clearDeadMount(mount);
    return undefined;
  }
  if (lazy)
    await flushKernelPages(mount).catch((error: unknown) =>
      onNotice(`mapped files may have lost writes: ${messageOf(error)}`),
    );
  const summary = await callMount(mount, 'unmount', { lazy }, onProgress);
  await untilExited(summary.pid, EXIT_WAIT_MS);
  return summary;
}

/**
 * Unmounts with the flags of umount(8), after calling `send` if the flags allow a wait. The serving process is not
 * asked to unmount, since this may be a bind mount, or a copy in another namespace. Resolves to the result of `send`
 * if this was the last mount of the filesystem.
 */
export async function unmountAsHelper(
  mountpoint: string,
  flags: string[],
  send: (mount: MountInfo) => Promise<UnsentSummary | undefined>,
): Promise<UnsentSummary | undefined> {
  const mount = mountAt(mountpoint);
  const mayWait = !flags.some((flag) => ['-l', '-f', '-N'].includes(flag));
  const summary = mayWait && mount && isJcfsMount(mount) && !isDead(mount) ? await send(mount) : undefined;
  if (process.geteuid?.() !== 0) await unmount(mountpoint, flags.includes('-l') ? 'lazy' : 'plain');
  else await unmountAsRoot(mountpoint, flags);
  if (!summary || mountTable().some(({ device }) => device === mount?.device)) return undefined;
  await untilExited(summary.pid, EXIT_WAIT_MS);
  return summary;
}
