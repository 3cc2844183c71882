import { createRequire } from 'node:module';
import { FsError } from './errors.js';
import type { Name } from './names.js';

/** The addon in native-deps. Strings are bytes, and a negative result is -errno. */
export interface Native {
  /** An O_PATH descriptor of the entry itself, even if it is a symlink. */
  openPath(folder: number, name: Name): number;
  createAt(folder: number, name: Name, mode: number): number;
  mkdirAt(folder: number, name: Name, mode: number): number;
  mknodAt(folder: number, name: Name, mode: number, rdev: number): number;
  symlinkAt(target: Name, folder: number, name: Name): number;
  linkAt(source: Name, folder: number, name: Name): number;
  unlinkAt(folder: number, name: Name, isFolder: 0 | 1): number;
  renameAt(folder: number, name: Name, toFolder: number, toName: Name, mayReplace: 0 | 1): number;
  readLink(fd: number, into: Buffer): number;
  /** An id of -1 is left as it is. */
  changeOwner(fd: number, uid: number, gid: number): number;
  /** A time whose nanoseconds are negative is left as it is. */
  setTimes(path: Name, atime: number, atimeNs: number, mtime: number, mtimeNs: number): number;
  describe(fd: number, into: Buffer): number;
  describeMount(fd: number, into: Buffer): number;
  /** Given an open /proc/self/mountinfo: 1 if anything was mounted or unmounted since the last call. */
  mountsChanged(fd: number): number;
  /** F_OFD_SETLK and F_OFD_GETLK. The lock is three 64-bit numbers: type, start and length. */
  setRangeLock(fd: number, lock: Buffer): number;
  findRangeLock(fd: number, lock: Buffer): number;
  /** flock(2), which never waits. */
  setFlock(fd: number, operation: number): number;
  listXattrs(path: Name, into: Buffer): number;
  getXattr(path: Name, name: Name, into: Buffer): number;
  setXattr(path: Name, name: Name, value: Buffer): number;
  removeXattr(path: Name, name: Name): number;
  inotifyOpen(): number;
  inotifyAdd(fd: number, path: Name, mask: number): number;
  inotifyRemove(fd: number, watch: number): number;
  /** read(2), without the cost of an exception for each EAGAIN. */
  readSome(fd: number, into: Buffer): number;
  writePair(fd: number, head: Buffer, body: Buffer): number;
  mount(source: Name, target: Name, type: string, flags: number, options: string): number;
  unmount(target: Name, flags: number): number;
  newSession(): number;
  /** Tunes malloc for streams of large buffers. A failure only costs speed. */
  keepFreedMemory(): number;
  socketPair(into: Buffer): number;
  receiveDescriptor(socket: number): number;
  watchReadable(fd: number, onReadable: () => void): () => void;
}

let loaded: Native | undefined;

export function native(): Native {
  try {
    loaded ??= createRequire(import.meta.url)('../../native-deps/build/Release/jcfs.node') as Native;
  } catch (cause) {
    throw new FsError('ENOSYS', 'the native addon is not built: run make in the jcfs folder', { cause });
  }
  return loaded;
}

export function hasNative(): boolean {
  try {
    native();
    return true;
  } catch {
    return false;
  }
}

/** Passes on a result of the addon, or throws the error that it stands for. */
export function checked(result: number): number {
  if (result < 0) throw FsError.fromErrno(-result);
  return result;
}
