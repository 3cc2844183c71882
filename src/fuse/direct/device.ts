/** Makes the mount for the direct driver: with mount(2) as root, and otherwise through fusermount3. */
import { closeSync, openSync } from 'node:fs';
import { S_IFDIR } from '../../base/attributes.js';
import { FsError, toFsError } from '../../base/errors.js';
import { nameFromText } from '../../base/names.js';
import { checked, native } from '../../base/native.js';
import { commonOptions, type MountRequest, SUBTYPE } from '../driver.js';
import { runMountProgram } from '../mount-table.js';

const MOUNT_FLAGS: Partial<Record<string, number>> = { ro: 1, nosuid: 2, nodev: 4, noexec: 8, sync: 16, noatime: 1024 };

/** Mounts, and resolves to the descriptor on which the kernel sends its requests. */
export async function mountDevice(request: MountRequest): Promise<number> {
  return process.geteuid?.() === 0 ? mountAsRoot(request) : mountThroughHelper(request);
}

function mountAsRoot(request: MountRequest): number {
  let fd: number;
  try {
    fd = openSync('/dev/fuse', 'r+');
  } catch (cause) {
    const { code, message } = toFsError(cause);
    throw new FsError(
      code,
      `cannot open /dev/fuse (${message}): load the fuse module, or give the container that device`,
    );
  }
  const flags = commonOptions(request).reduce((all, option) => all | (MOUNT_FLAGS[option] ?? 0), 0);
  const owner = `user_id=0,group_id=${process.getegid?.() ?? 0}`;
  const access = `default_permissions${request.allowOther ? ',allow_other' : ''}`;
  const data = `fd=${fd},rootmode=${S_IFDIR.toString(8)},${owner},${access}`;
  const result = native().mount(
    nameFromText(request.source),
    nameFromText(request.mountpoint),
    `fuse.${SUBTYPE}`,
    flags,
    data,
  );
  if (result < 0) closeSync(fd);
  checked(result);
  return fd;
}

/** fusermount3 is setuid root, and hands the descriptor back over a socket. */
async function mountThroughHelper(request: MountRequest): Promise<number> {
  const ends = Buffer.alloc(8);
  checked(native().socketPair(ends));
  const [ownEnd, helperEnd] = [ends.readInt32LE(0), ends.readInt32LE(4)];
  try {
    const args = ['-o', commonOptions(request).join(','), '--', request.mountpoint];
    await runMountProgram('fusermount3', args, { fd: helperEnd, env: { _FUSE_COMMFD: '3' } });
    return checked(native().receiveDescriptor(ownEnd));
  } finally {
    closeSync(ownEnd);
    closeSync(helperEnd);
  }
}
