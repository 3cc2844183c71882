import { userInfo } from 'node:os';
import type { Account } from '../tree/foreign/connection.js';

export function currentUser(): Account {
  const [uid, gid] = [process.geteuid?.() ?? 0, process.getegid?.() ?? 0];
  try {
    return { uid, gid, uname: userInfo().username };
  } catch {
    // A container may run a user that has no name.
    return { uid, gid, uname: String(uid) };
  }
}
