/**
 * umount(8) runs this helper as: MOUNTPOINT [-flnrv] [-N NAMESPACE] [-t TYPE], whenever it looks the mount up in the
 * mount table, as it does for systemd. At shutdown the network goes down as soon as the helper has returned, so the
 * helper has the unsent work sent first.
 */
import { callMount } from '../admin/call-mount.js';
import { unmountAsHelper } from '../admin/unmount.js';
import { messageOf } from '../base/errors.js';
import type { MountInfo } from '../host/mounts.js';
import type { UnsentSummary } from '../mount/unsent.js';
import { untilStopSignal } from './lifecycle.js';
import { describeUnsent, warn, withProgress } from './output.js';

const [mountpoint = '', ...flags] = process.argv.slice(2);

/** systemd sends a signal when the time for unmounting is up. */
const stopped = untilStopSignal().then(() => void warn('told to stop sending: the next mount sends what is left'));

/** Never rejects: a failure to send must not prevent the unmount, and unsent work stays in the cache. */
async function send(mount: MountInfo): Promise<UnsentSummary | undefined> {
  try {
    return await withProgress('sending', (show) => Promise.race([callMount(mount, 'send', null, show), stopped]));
  } catch (error) {
    return void warn(`cannot send before unmounting: ${messageOf(error)}`);
  }
}

try {
  const summary = await unmountAsHelper(mountpoint, flags, send);
  if (summary) describeUnsent(summary).forEach(warn);
} catch (error) {
  warn(messageOf(error));
  // The status that umount(8) itself gives for a failure.
  process.exitCode = 32;
}
// A call that was abandoned on a signal would otherwise keep this process alive.
process.exit();
