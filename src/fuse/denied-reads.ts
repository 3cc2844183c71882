/**
 * Since Linux 6.19, a READ that fills the page cache gives the program EIO, whatever its errno. So a read that the server
 * denies must be found out when the file is opened. That matters where the kernel's own check lets the caller through,
 * as it does root.
 */
import { FsError, hasCode } from '../base/errors.js';
import type { Caller, Filesystem } from '../vfs/filesystem.js';

/** Throws if the server denies reading the file. The server is asked only if the mode suggests that, and it may know better. */
export async function checkReadable(filesystem: Filesystem, ino: number, caller: Caller): Promise<void> {
  const { mayBeUnreadable, isUnreadable } = filesystem.view(ino);
  if (isUnreadable) throw new FsError('EACCES');
  if (!mayBeUnreadable) return;
  // Any other failure is left to the program's own read.
  await filesystem.read(ino, 0, 1, caller).catch((error: unknown) => {
    if (hasCode(error, 'EACCES', 'EPERM')) throw error;
  });
}
