/** Converts between Unix attributes and the stat records of 9P2000 and 9P2000.u. */
import {
  type Attributes,
  isDevice,
  isFile,
  isFolder,
  type NewObject,
  S_IFBLK,
  S_IFCHR,
  S_IFDIR,
  S_IFIFO,
  S_IFLNK,
  S_IFREG,
  S_IFSOCK,
  S_ISGID,
  S_ISUID,
  S_ISVTX,
  splitDevice,
  splitTime,
  typeOf,
} from '../base/attributes.js';
import { type Name, nameFromText, NO_NAME } from '../base/names.js';
import type { Dialect } from './constants.js';
import type { Qid, Stat } from './messages.js';

const DMDIR = 0x80000000;
export const DMLINK = 0x01000000;
const DMDEVICE = 0x00800000;

const UNIX_TYPES = [
  [S_IFLNK, 0x02000000],
  [S_IFCHR, DMDEVICE],
  [S_IFBLK, DMDEVICE],
  [S_IFIFO, 0x00200000],
  [S_IFSOCK, 0x00100000],
] as const;

const UNIX_BITS = [
  [S_ISUID, 0x00080000],
  [S_ISGID, 0x00040000],
  [S_ISVTX, 0x00010000],
] as const;

export function toClassicMode(mode: number, dialect: Dialect): number {
  let classic = (mode & 0o777) | (isFolder(mode) ? DMDIR : 0);
  if (dialect === '9P2000.u') {
    classic |= UNIX_TYPES.find(([type]) => type === typeOf(mode))?.[1] ?? 0;
    for (const [unix, bit] of UNIX_BITS) if (mode & unix) classic |= bit;
  }
  return classic >>> 0;
}

/** The extension tells a block device from a character device. */
export function fromClassicMode(classic: number, dialect: Dialect, extension: Name = NO_NAME): number {
  let type: number = classic & DMDIR ? S_IFDIR : S_IFREG;
  let bits = classic & 0o777;
  if (dialect === '9P2000.u') {
    type = UNIX_TYPES.find(([, bit]) => classic & bit)?.[0] ?? type;
    if (type === S_IFCHR && extension.startsWith('b')) type = S_IFBLK;
    for (const [unix, bit] of UNIX_BITS) if (classic & bit) bits |= unix;
  }
  return type | bits;
}

export function toSeconds(time: bigint): number {
  // In a Twstat, 0xffffffff means "leave unchanged".
  return Math.min(Math.max(Number(splitTime(time)[0]), 0), 0xfffffffe);
}

/** The extension field of 9P2000.u: a device's type and numbers, or a symlink's target. */
export function extensionOf({ mode, rdev = 0, target }: NewObject): Name | undefined {
  return isDevice(mode)
    ? nameFromText(`${typeOf(mode) === S_IFBLK ? 'b' : 'c'} ${splitDevice(rdev).join(' ')}`)
    : target;
}

/** 9P2000.u has no field for the link count. Linux looks for it in the extension of a file or folder. */
function linkCountOf({ mode, nlink }: Attributes): Name | undefined {
  return nlink !== 1 && (isFile(mode) || isFolder(mode)) ? nameFromText(`HARDLINKCOUNT ${nlink}`) : undefined;
}

export const UNCHANGED_32 = 0xffffffff;
export const UNCHANGED_64 = 2n ** 64n - 1n;

/** A stat in which every field means "leave unchanged". A Twstat of exactly this asks for a sync. */
export const UNCHANGED_STAT: Stat = {
  type: 0xffff,
  dev: UNCHANGED_32,
  qid: { type: 0xff, version: UNCHANGED_32, path: UNCHANGED_64 },
  mode: UNCHANGED_32,
  atime: UNCHANGED_32,
  mtime: UNCHANGED_32,
  length: UNCHANGED_64,
  name: NO_NAME,
  uid: NO_NAME,
  gid: NO_NAME,
  muid: NO_NAME,
};

export function toStat(
  { qid, name, attributes, target }: { qid: Qid; name: Name; attributes: Attributes; target?: Name | undefined },
  dialect: Dialect,
): Stat {
  const { mode, uid, gid } = attributes;
  return {
    type: 0,
    dev: 0,
    qid,
    mode: toClassicMode(mode, dialect),
    atime: toSeconds(attributes.atime),
    mtime: toSeconds(attributes.mtime),
    length: isFolder(mode) ? 0n : BigInt(attributes.size),
    name,
    uid: nameFromText(String(uid)),
    gid: nameFromText(String(gid)),
    muid: NO_NAME,
    extension: extensionOf({ ...attributes, target }) ?? linkCountOf(attributes),
    numericUid: uid,
    numericGid: gid,
  };
}
