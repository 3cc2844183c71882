import { FsError } from '../base/errors.js';
import { callSocket, type ProgressListener, type ResultOf } from '../host/calls.js';
import { isDead, socketOf } from '../host/control-socket.js';
import type { MountInfo } from '../host/mounts.js';
import type { ControlCalls } from '../mount/control-calls.js';

/** Makes a call on the control socket of a mount or relay. */
export async function callMount<Name extends keyof ControlCalls>(
  mount: MountInfo,
  name: Name,
  request: Parameters<ControlCalls[Name]>[0],
  onProgress?: ProgressListener,
): Promise<ResultOf<ControlCalls[Name]>> {
  const path = socketOf(mount);
  const died = new FsError(
    'ENOTCONN',
    mount.type === 'relay'
      ? 'the process of a relay has ended'
      : `the process of ${mount.mountpoint} has died: mount it again, or run "jcfs umount"`,
  );
  if (!path) throw isDead(mount) ? died : new FsError('EACCES', `${mount.mountpoint} was mounted by another user`);
  return (await callSocket(path, name, request, died, onProgress)) as ResultOf<ControlCalls[Name]>;
}
