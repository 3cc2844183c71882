import { userInfo } from 'node:os';

/** The effective user and group of this process. */
export function currentUser(): { uid: number; gid: number; uname: string } {
  const [uid, gid] = [process.geteuid?.() ?? 0, process.getegid?.() ?? 0];
  try {
    return { uid, gid, uname: userInfo().username };
  } catch {
    // A container may run a user that has no name.
    return { uid, gid, uname: String(uid) };
  }
}
