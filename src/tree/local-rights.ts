/** What this process may do in a local tree, beyond what the modes say. */
import { fstatSync, readFileSync } from 'node:fs';
import { constants } from 'node:os';
import { isMainThread } from 'node:worker_threads';
import { ACCESS_ACL } from '../base/acl.js';
import { S_ISGID } from '../base/attributes.js';
import type { Name } from '../base/names.js';
import { native } from '../base/native.js';
import { pathOfDescriptor } from './local-stat.js';

/** CAP_DAC_OVERRIDE and CAP_DAC_READ_SEARCH. */
const READING_CAPABILITIES = 0b110n;

/** Whether the folder's filesystem has POSIX ACLs. */
export const keepsAcls = (fd: number): boolean =>
  native().getXattr(pathOfDescriptor(fd) as Name, ACCESS_ACL, Buffer.alloc(4)) !== -constants.errno.EOPNOTSUPP;

export function mayReadAnything(): boolean {
  const effective = /^CapEff:\s*(\w+)/m.exec(readFileSync('/proc/self/status', 'latin1'))?.[1] ?? '0';
  return (BigInt(`0x${effective}`) & READING_CAPABILITIES) !== 0n;
}

/** Some kernels let only root read the setting. Nearly every distribution turns it on. */
export function protectsHardLinks(): boolean {
  try {
    return readFileSync('/proc/sys/fs/protected_hardlinks', 'latin1').trim() !== '0';
  } catch {
    return true;
  }
}

/** Whether a new folder in this one inherits a setgid bit that a chmod would take away, since its group is not ours. */
export function losesSetgidByChmod(folderFd: number): boolean {
  if (process.geteuid?.() === 0) return false;
  const { mode, gid } = fstatSync(folderFd);
  return (mode & S_ISGID) !== 0 && process.getgroups?.().includes(gid) === false;
}

/** The umask is the whole process's, so `call` must be synchronous. Only the main thread can set it. */
export function withoutUmask<T>(call: () => T): T {
  if (!isMainThread) return call();
  const umask = process.umask(0);
  try {
    return call();
  } finally {
    process.umask(umask);
  }
}
