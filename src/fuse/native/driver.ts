/** The fuse-native driver, which mounts through libfuse 2 and works without the addon. limits.ts lists its limits. */
import { every } from '../../base/clock.js';
import { FsError, hasCode, messageOf } from '../../base/errors.js';
import { SYSTEM_PATH } from '../../base/programs.js';
import { commonOptions, type Driver, type MountRequest } from '../driver.js';
import { mountAt, mountTable } from '../mount-table.js';
import { mountLibrary } from './binding.js';
import { nativeOperations } from './operations.js';
import { PageDropper } from './page-dropper.js';

/** How often the mount table is polled, since the library does not report the end of a mount. */
const WATCH_MS = 250;

const OPTIONS = [
  'big_writes',
  'use_ino',
  'nonempty',
  // The library cannot send invalidations, so the kernel must cache no names or attributes.
  'entry_timeout=0',
  'attr_timeout=0',
  // The library decodes paths as UTF-8. Converted from Latin-1 they are always valid, and each byte becomes one
  // character.
  'modules=iconv',
  'from_code=UTF-8',
  'to_code=ISO-8859-1',
];

export async function mountFuseNative(request: MountRequest): Promise<Driver> {
  const { filesystem, mountpoint, clock } = request;
  const user = { uid: process.geteuid?.() ?? 0, gid: process.getegid?.() ?? 0 };
  // libfuse finds fusermount through PATH. The fusermount of fuse3 rejects "nonempty", and does not need it.
  process.env['PATH'] = SYSTEM_PATH;
  const options = [...commonOptions(request), ...OPTIONS.filter((option) => option !== 'nonempty' || user.uid === 0)];
  const dropper = new PageDropper(mountpoint);
  await mountLibrary(mountpoint, options, nativeOperations(filesystem, user, dropper, clock)).catch(
    (error: unknown) => {
      throw hasCode(error, 'ENOSYS')
        ? error
        : new FsError('EIO', `libfuse could not mount (${messageOf(error)}): check that /dev/fuse can be opened`);
    },
  );
  const device = mountAt(mountpoint)?.device;
  let stopWatching = (): void => undefined;
  const ended = new Promise<void>((resolve) => {
    stopWatching = every(clock, WATCH_MS, () => {
      if (!mountTable().some((entry) => entry.device === device && entry.source === request.source)) resolve();
    });
  });
  return {
    ended,
    close: async () => {
      stopWatching();
      dropper.close();
    },
  };
}
