/** File attributes as every layer passes them, with helpers for modes, times and device numbers. */
import { constants } from 'node:fs';
import type { Name } from './names.js';

export const { S_IFMT, S_IFREG, S_IFDIR, S_IFLNK, S_IFIFO, S_IFSOCK, S_IFCHR, S_IFBLK } = constants;
export const S_ISUID = 0o4000;
export const S_ISGID = 0o2000;
export const S_ISVTX = 0o1000;
export const PERMISSION_BITS = 0o7777;

/** Only ACLs and extended attributes with this prefix cross the wire. Others grant rights on the machine that holds them. */
export const XATTR_PREFIX = 'user.';
/** The limit on one object's xattr names and values together. They travel with its attributes, in one message. */
export const MAX_XATTR_BYTES = 128 * 1024;

/** Times are nanoseconds since 1970. */
export interface Attributes {
  mode: number;
  nlink: number;
  uid: number;
  gid: number;
  rdev: number;
  size: number;
  /** Storage in use, in units of 512 bytes. */
  blocks: number;
  atime: bigint;
  mtime: bigint;
  ctime: bigint;
}

export interface AttributeChanges {
  mode?: number;
  uid?: number;
  gid?: number;
  size?: number;
  atime?: bigint;
  mtime?: bigint;
}

export interface Xattr {
  name: Name;
  value: Buffer;
}

export interface DiskSpace {
  blockSize: number;
  blocks: bigint;
  freeBlocks: bigint;
  availableBlocks: bigint;
  files: bigint;
  freeFiles: bigint;
}

/** Describes an object to create. If `uid` or `gid` is left out, the server chooses it. */
export interface NewObject {
  mode: number;
  uid?: number;
  gid?: number;
  rdev?: number;
  target?: Name;
}

export const typeOf = (mode: number): number => mode & S_IFMT;
export const isFolder = (mode: number): boolean => typeOf(mode) === S_IFDIR;
export const isFile = (mode: number): boolean => typeOf(mode) === S_IFREG;
export const isSymlink = (mode: number): boolean => typeOf(mode) === S_IFLNK;
export const isDevice = (mode: number): boolean => typeOf(mode) === S_IFCHR || typeOf(mode) === S_IFBLK;
/** The device 0:0, by which overlayfs marks a removed name. It cannot be opened, so Linux lets anyone make one. */
export const isWhiteout = ({ mode, rdev = 0 }: NewObject): boolean => typeOf(mode) === S_IFCHR && rdev === 0;

export const isKnownType = (mode: number): boolean =>
  mode <= (S_IFMT | PERMISSION_BITS) &&
  [S_IFREG, S_IFDIR, S_IFLNK, S_IFIFO, S_IFSOCK, S_IFCHR, S_IFBLK].includes(typeOf(mode));

/** The d_type of a directory entry. */
export const direntType = (mode: number): number => typeOf(mode) >> 12;

/** The setuid and setgid bits of a mode that let a program run as someone else. On a folder they grant nothing. */
export function privilegeBits(mode: number): number {
  if (isFolder(mode)) return 0;
  return mode & (mode & constants.S_IXGRP ? S_ISUID | S_ISGID : S_ISUID);
}

const NS_PER_SECOND = 1_000_000_000n;
const LATEST_TIME = 2n ** 63n - 1n;

/** Converts to nanoseconds, clamped to what 64 bits hold: the years 1677 to 2262. */
export function joinTime(seconds: bigint, nanoseconds: bigint | number): bigint {
  const time = seconds * NS_PER_SECOND + BigInt(nanoseconds);
  if (time > LATEST_TIME) return LATEST_TIME;
  return time < -LATEST_TIME ? -LATEST_TIME : time;
}

export function splitTime(time: bigint): [seconds: bigint, nanoseconds: number] {
  const nanoseconds = ((time % NS_PER_SECOND) + NS_PER_SECOND) % NS_PER_SECOND;
  return [(time - nanoseconds) / NS_PER_SECOND, Number(nanoseconds)];
}

/** Linux's 32-bit device number: the minor's low byte, twelve bits of major, then the rest of the minor. */
export function joinDevice(major: number, minor: number): number {
  return ((minor & 0xff) | ((major & 0xfff) << 8) | ((minor & ~0xff) << 12)) >>> 0;
}

export function splitDevice(rdev: number): [major: number, minor: number] {
  return [(rdev >>> 8) & 0xfff, (rdev & 0xff) | ((rdev >>> 12) & 0xfff00)];
}
