/** The private folder of each user that holds the control sockets and pid files of their mounts. */
import { existsSync, lstatSync, mkdirSync } from 'node:fs';
import { dirname } from 'node:path';
import { FsError } from '../base/errors.js';

/** In order of preference. No environment variable is used, since a mount made by fstab shares none with a shell. */
function candidatesFor(uid: number): string[] {
  return [uid === 0 ? '/run/jcfs' : `/run/user/${uid}/jcfs`, `/tmp/jcfs-${uid}`];
}

function isPrivateTo(uid: number, folder: string): boolean {
  try {
    const stat = lstatSync(folder);
    return stat.isDirectory() && stat.uid === uid && (stat.mode & 0o077) === 0;
  } catch {
    return false;
  }
}

/** The runtime folders of a user that exist, and that no other user can enter. */
export function runtimeFoldersOf(uid: number): string[] {
  return candidatesFor(uid).filter((folder) => isPrivateTo(uid, folder));
}

/** Returns a runtime folder that only this user can enter, and makes it if need be. */
export function makeRuntimeFolder(): string {
  const uid = process.geteuid?.() ?? 0;
  const folders = candidatesFor(uid);
  const usable = folders.find((folder) => {
    try {
      if (existsSync(dirname(folder))) mkdirSync(folder, { mode: 0o700, recursive: true });
    } catch {
      return false;
    }
    return isPrivateTo(uid, folder);
  });
  if (!usable) throw new FsError('EACCES', `neither ${folders.join(' nor ')} can be made private to this user`);
  return usable;
}
