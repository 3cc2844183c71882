import { sleep, systemClock } from '../../base/clock.js';
import { FsError, messageOf } from '../../base/errors.js';
import { clearDeadMount, isOurs, mountAt } from '../../fuse/mount-table.js';
import type { UnsentSummary } from '../../mount/control-calls.js';
import { call, isDead, isRunning } from '../../host/control-socket.js';
import { canonical } from '../../host/paths.js';
import { say, warn, withProgress } from '../output.js';
import { counted, showSize } from '../../base/units.js';
import { flushKernelPages } from './sync.js';

/** A process that mounts through the library goes on after its mount. */
const EXIT_WAIT_MS = 1000;

export async function untilExited(pid: number): Promise<void> {
  for (const deadlineMs = Date.now() + EXIT_WAIT_MS; isRunning(pid) && Date.now() < deadlineMs;)
    await sleep(systemClock, 5);
}

export function describeUnsent({
  pendingOps,
  pendingBytes,
  conflicts,
  reason = 'the server refused them',
}: UnsentSummary): string[] {
  const unsent = `${counted(pendingOps, 'change')} (${showSize(pendingBytes)}) left pending: ${reason}. The next mount sends them`;
  return [
    ...(pendingOps > 0 ? [unsent] : []),
    ...(conflicts > 0 ? [`${counted(conflicts, 'conflict')} left to resolve`] : []),
  ];
}

export async function run(mountpoint: string, flags: { lazy?: boolean }): Promise<void> {
  const mount = mountAt(canonical(mountpoint));
  if (!mount || !isOurs(mount))
    throw new FsError('EINVAL', `${mountpoint} is not a jcfs mount point: "jcfs status" lists them`);
  if (isDead(mount)) {
    await clearDeadMount(mount);
    return say('its process had died. Any pending changes are in the cache, and the next mount sends them');
  }
  if (flags.lazy)
    await flushKernelPages(mount).catch((error: unknown) =>
      warn(`mapped files may have lost writes: ${messageOf(error)}`),
    );
  const summary = await withProgress('sending', (show) => call(mount, 'unmount', { lazy: flags.lazy === true }, show));
  await untilExited(summary.pid);
  describeUnsent(summary).forEach(say);
}
