/**
 * Run by umount(8) as: MOUNTPOINT [-flnrv] [-N NAMESPACE] [-t TYPE], whenever it looks the mount up in the table, as
 * it does for systemd. At shutdown the network goes as soon as this has returned, so it sends first. The unmounting is
 * not left to the mount's process, since this may be a bind mount, or a copy in another namespace.
 */
import { messageOf } from '../base/errors.js';
import { isOurs, mountAt, type MountEntry, mountTable, unmount, unmountAsRoot } from '../fuse/mount-table.js';
import { describeUnsent, untilExited } from './commands/umount.js';
import type { UnsentSummary } from '../mount/control-calls.js';
import { call, isDead } from '../host/control-socket.js';
import { untilStopSignal } from './daemon.js';
import { warn, withProgress } from './output.js';

const [mountpoint = '', ...flags] = process.argv.slice(2);

/** The signal is how systemd says that the time for unmounting is up. */
const stopped = untilStopSignal().then(() => void warn('told to stop sending: the next mount sends what is left'));

/** Whatever goes wrong here must not keep it mounted, and the work stays in the cache. */
async function send(mount: MountEntry): Promise<UnsentSummary | undefined> {
  try {
    return await withProgress('sending', (show) => Promise.race([call(mount, 'send', null, show), stopped]));
  } catch (error) {
    return void warn(`cannot send before unmounting: ${messageOf(error)}`);
  }
}

try {
  const mount = mountAt(mountpoint);
  const mayWait = !flags.some((flag) => ['-l', '-f', '-N'].includes(flag));
  const summary = mayWait && mount && isOurs(mount) && !isDead(mount) ? await send(mount) : undefined;
  if (process.geteuid?.() !== 0) await unmount(mountpoint, flags.includes('-l') ? 'lazy' : 'plain');
  else await unmountAsRoot(mountpoint, flags);
  if (summary && !mountTable().some(({ device }) => device === mount?.device)) {
    await untilExited(summary.pid);
    describeUnsent(summary).forEach(warn);
  }
} catch (error) {
  warn(messageOf(error));
  // As umount(8) itself would.
  process.exitCode = 32;
}
// A call that was given up on would keep this process alive.
process.exit();
