/**
 * The kernel's locks: flocks, and open file description locks. The latter are byte-range locks that belong to a
 * descriptor and not to a process, and that conflict with ordinary fcntl locks too.
 */
import { constants } from 'node:os';
import { checked, native } from '../base/native.js';
import type { FileLock } from './tree.js';

/** In the order of F_RDLCK, F_WRLCK and F_UNLCK. */
const TYPES = ['read', 'write', 'unlock'] as const;
const FLOCK_OPERATIONS = { read: 1, write: 2, unlock: 8 } as const;

/** A length of 0 means that the range has no end. */
export interface RangeLock {
  type: FileLock['type'];
  start: bigint;
  length: bigint;
}

const fields = new BigInt64Array(3);
const fieldBytes = Buffer.from(fields.buffer);

function pack({ type, start, length }: RangeLock): Buffer {
  fields.set([BigInt(TYPES.indexOf(type)), start, length]);
  return fieldBytes;
}

function isGranted(result: number): boolean {
  if (result === -constants.errno.EAGAIN || result === -constants.errno.EACCES) return false;
  checked(result);
  return true;
}

/** Never waits. Returns false if another lock conflicts. */
export function setRangeLock(fd: number, lock: RangeLock): boolean {
  return isGranted(native().setRangeLock(fd, pack(lock)));
}

/** Never waits. Returns false if another lock conflicts. */
export function setFlock(fd: number, type: FileLock['type']): boolean {
  return isGranted(native().setFlock(fd, FLOCK_OPERATIONS[type]));
}

/** Returns any one lock that conflicts with `lock`. */
export function findRangeLock(fd: number, lock: RangeLock): RangeLock | undefined {
  checked(native().findRangeLock(fd, pack(lock)));
  const [number = 0n, start = 0n, length = 0n] = fields;
  const type = TYPES[Number(number)] ?? 'unlock';
  return type === 'unlock' ? undefined : { type, start, length };
}
