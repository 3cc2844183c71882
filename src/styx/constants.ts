/** The numbers of the 9P protocol, and the limits that jcfs sets on it. */
import { isFolder, isSymlink } from '../base/attributes.js';
import { KiB, MiB } from '../base/bytes.js';
import type { Name } from '../base/names.js';

export const DIALECTS = ['9P2000', '9P2000.u', '9P2000.L'] as const;
export type Dialect = (typeof DIALECTS)[number];

export const NOTAG = 0xffff;
export const NOFID = 0xffffffff;
/** Stands for no user or group. */
export const NO_ID = 0xffffffff;
export const MAXWELEM = 16;
export const IOHDRSZ = 24;
export const HEADER_BYTES = 7;
export const DEFAULT_PORT = 564;
/** The default for a listener, since binding 9P's standard port needs root. */
export const DEFAULT_LISTEN_PORT = 5640;

/** Room for a mebibyte of data and the fields that describe it. */
export const MAX_MSIZE = MiB + 256 * KiB;
export const MIN_MSIZE = 512;

export const QidType = { FILE: 0, SYMLINK: 0x02, EXCLUSIVE: 0x20, APPEND: 0x40, DIR: 0x80 } as const;

export function qidTypeOf(mode: number): number {
  if (isFolder(mode)) return QidType.DIR;
  return isSymlink(mode) ? QidType.SYMLINK : QidType.FILE;
}

/** The mode of Topen and Tcreate. */
export const OpenMode = { READ: 0, WRITE: 1, RDWR: 2, EXEC: 3, TRUNC: 0x10, RCLOSE: 0x40, APPEND: 0x80 } as const;

/** The flags of Tlopen and Tlcreate. */
export const LinuxOpen = {
  RDONLY: 0,
  WRONLY: 1,
  RDWR: 2,
  CREATE: 0o100,
  EXCL: 0o200,
  TRUNC: 0o1000,
  APPEND: 0o2000,
} as const;
export const ACCESS_MASK = 3;

/** A Treaddir from this offset on gets entries of `statEntryLayout`. Only a server that announces it may be asked. */
export const STAT_LISTING_OFFSET = 2 ** 48;
/** The same from this offset on, and each stat is as for `GETATTR_ACLS`. */
export const ACL_LISTING_OFFSET = 2 ** 49;
/** In the mask of a Tgetattr, asks for the object's ACLs. In the reply's `valid`, says that they follow its last field. */
export const GETATTR_ACLS = 1n << 62n;
export const GETATTR_BASIC = 0x7ffn;
export const AT_REMOVEDIR = 0x200;
export const V9FS_MAGIC = 0x01021997;

/** The lock types of Tlock and Tgetlock, in the order of their codes. */
export const LOCK_TYPES = ['read', 'write', 'unlock'] as const;
export const LOCK_MAY_WAIT = 1;
export const LockStatus = { SUCCESS: 0, BLOCKED: 1 } as const;

export const SetattrValid = {
  MODE: 0x1,
  UID: 0x2,
  GID: 0x4,
  SIZE: 0x8,
  ATIME: 0x10,
  MTIME: 0x20,
  ATIME_SET: 0x80,
  MTIME_SET: 0x100,
} as const;

/** The attach name of a controller's control tree, and the one name in it that a plain 9P client needs. */
export const CONTROL_ANAME = '#jcfs' as Name;
export const REOPEN_FOLDER = 'reopen' as Name;
