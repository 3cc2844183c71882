import { userInfo } from 'node:os';

/** The effective user and group of this process. */
export function currentUser(): { uid: number; gid: number; groups: number[]; uname: string } {
  const [uid, gid] = [process.geteuid?.() ?? 0, process.getegid?.() ?? 0];
  const groups = process.getgroups?.() ?? [];
  try {
    return { uid, gid, groups, uname: userInfo().username };
  } catch {
    // A container may run a user that has no name.
    return { uid, gid, groups, uname: String(uid) };
  }
}
