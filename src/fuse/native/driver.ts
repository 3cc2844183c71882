import { every } from '../../base/clock.js';
import { FsError, hasCode, messageOf } from '../../base/errors.js';
import { SYSTEM_PATH } from '../../base/programs.js';
import { commonOptions, type Driver, type MountRequest } from '../driver.js';
import { mountAt, mountTable } from '../mount-table.js';
import { mountLibrary } from './binding.js';
import { nativeOperations } from './operations.js';

/** The library does not say when the mount ends. */
const WATCH_MS = 250;

const OPTIONS = [
  'big_writes',
  'use_ino',
  'nonempty',
  // It cannot invalidate, so the kernel must keep nothing.
  'entry_timeout=0',
  'attr_timeout=0',
  // It decodes paths as UTF-8. Made from Latin-1 they are always valid, and each byte survives as one character.
  'modules=iconv',
  'from_code=UTF-8',
  'to_code=ISO-8859-1',
];

export async function mountFuseNative(request: MountRequest): Promise<Driver> {
  const { filesystem, mountpoint, clock } = request;
  const user = { uid: process.geteuid?.() ?? 0, gid: process.getegid?.() ?? 0 };
  // libfuse looks for fusermount by PATH. That of fuse3 knows no "nonempty", and needs none.
  process.env['PATH'] = SYSTEM_PATH;
  const options = [...commonOptions(request), ...OPTIONS.filter((option) => option !== 'nonempty' || user.uid === 0)];
  await mountLibrary(mountpoint, options, nativeOperations(filesystem, user)).catch((error: unknown) => {
    throw hasCode(error, 'ENOSYS')
      ? error
      : new FsError('EIO', `libfuse could not mount (${messageOf(error)}): check that /dev/fuse can be opened`);
  });
  const device = mountAt(mountpoint)?.device;
  let stopWatching = (): void => undefined;
  const ended = new Promise<void>((resolve) => {
    stopWatching = every(clock, WATCH_MS, () => {
      if (!mountTable().some((entry) => entry.device === device && entry.source === request.source)) resolve();
    });
  });
  return { ended, close: async () => stopWatching() };
}
