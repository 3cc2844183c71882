import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { quote } from 'shlex';
import { FsError, messageOf } from './errors.js';
import type { Name } from './names.js';

/** The functions of the addon in native-deps. Strings are bytes (Latin-1), and a negative result is -errno. */
export interface Native {
  /** Opens an entry with O_PATH. A symlink is not followed. */
  openPath(folder: number, name: Name): number;
  createAt(folder: number, name: Name, mode: number): number;
  mkdirAt(folder: number, name: Name, mode: number): number;
  mknodAt(folder: number, name: Name, mode: number, rdev: number): number;
  symlinkAt(target: Name, folder: number, name: Name): number;
  linkAt(source: Name, folder: number, name: Name): number;
  unlinkAt(folder: number, name: Name, isFolder: 0 | 1): number;
  renameAt(folder: number, name: Name, toFolder: number, toName: Name, mayReplace: 0 | 1): number;
  exchangeAt(folder: number, name: Name, otherFolder: number, otherName: Name): number;
  readLink(fd: number, into: Buffer): number;
  /** An id of -1 leaves that id unchanged. */
  changeOwner(fd: number, uid: number, gid: number): number;
  /** Negative nanoseconds leave that time unchanged. */
  setTimes(path: Name, atime: number, atimeNs: number, mtime: number, mtimeNs: number): number;
  /** statx(2) and a hash of the file handle, as the 64-bit fields that tree/local-stat.ts reads. */
  describe(fd: number, into: Buffer): number;
  /** Identifies the mount that holds the descriptor, as the 64-bit fields that tree/local-root.ts reads. */
  describeMount(fd: number, into: Buffer): number;
  /** Given an open /proc/self/mountinfo: 1 if anything was mounted or unmounted since the last call. */
  mountsChanged(fd: number): number;
  /** F_OFD_SETLK and F_OFD_GETLK. The lock is three 64-bit numbers: type, start and length. */
  setRangeLock(fd: number, lock: Buffer): number;
  findRangeLock(fd: number, lock: Buffer): number;
  /** flock(2) with LOCK_NB, so it never waits. */
  setFlock(fd: number, operation: number): number;
  listXattrs(path: Name, into: Buffer): number;
  getXattr(path: Name, name: Name, into: Buffer): number;
  setXattr(path: Name, name: Name, value: Buffer): number;
  removeXattr(path: Name, name: Name): number;
  inotifyOpen(): number;
  inotifyAdd(fd: number, path: Name, mask: number): number;
  inotifyRemove(fd: number, watch: number): number;
  seekData(fd: number, offset: number): number;
  seekHole(fd: number, offset: number): number;
  punchHole(fd: number, offset: number, length: number): number;
  /** copy_file_range(2), and FICLONERANGE, which fails where the files cannot share their blocks. */
  copyRange(from: number, fromOffset: number, to: number, toOffset: number, length: number): number;
  cloneRange(from: number, fromOffset: number, to: number, toOffset: number, length: number): number;
  /** Has the kernel cache what a look at the object will need: see native-deps/warm-up.c. */
  warmUp(root: Name, path: Name, maxEntries: number, maxFileBytes: number): number;
  /** read(2), without the cost of an exception for each EAGAIN. */
  readSome(fd: number, into: Buffer): number;
  readAt(fd: number, into: Buffer, offset: number): number;
  writeAt(fd: number, data: Buffer, offset: number): number;
  /** Frees the file's clean pages in the page cache. */
  dropPages(fd: number): number;
  truncate(fd: number, size: number): number;
  /** writev(2) of two buffers. */
  writePair(fd: number, head: Buffer, body: Buffer): number;
  mount(source: Name, target: Name, type: string, flags: number, options: string): number;
  unmount(target: Name, flags: number): number;
  /** setsid(2). */
  newSession(): number;
  /** Blocks or unblocks SIGCHLD in the calling thread. */
  blockChildSignal(isBlocked: 0 | 1): number;
  /** Tunes malloc for streams of large buffers. A failure only costs speed. */
  keepFreedMemory(): number;
  socketPair(into: Buffer): number;
  receiveDescriptor(socket: number): number;
  /** ENOSYS if the processor lacks the instruction: see checksum.ts. */
  crc32(data: Buffer): number;
  crc32OfPieces(data: Buffer, lead: number, pieceBytes: number, into: Buffer): number;
  /** These serve store/bulk/blob-job.ts. `runBlobJob` returns SQLite's status. */
  takeConnection(into: Buffer): number;
  blobJobBytes(blobCount: number): number;
  beginBlobJob(job: Buffer, connection: Buffer, kind: number, fd: number): number;
  addBlob(job: Buffer, id: number, data: Buffer): number;
  runBlobJob(job: Buffer): number;
  blobLength(job: Buffer, index: number): number;
  /** Calls back while the descriptor is readable or broken. Call the returned function to stop, before closing it. */
  watchReadable(fd: number, onReadable: () => void): () => void;
}

/** The same calls, run in another thread: see native-deps/pool.c. */
export type PoolCalls = {
  [Call in Exclude<keyof Native, 'watchReadable'>]: (...args: Parameters<Native[Call]>) => Promise<number>;
};

type Addon = Native & { pool: PoolCalls };

export const PACKAGE_ROOT = resolve(fileURLToPath(new URL('../..', import.meta.url)));
/** A release and an uploaded controller have their native code here. Any other install compiles its own. */
export const PREBUILT_FOLDER = join(PACKAGE_ROOT, 'native-deps/prebuilt', process.arch);
export const ADDON_PATH = existsSync(PREBUILT_FOLDER)
  ? join(PREBUILT_FOLDER, 'jcfs.node')
  : join(PACKAGE_ROOT, 'native-deps/build/Release/jcfs.node');
export const REBUILD_ADVICE = `run "npm run rebuild --prefix ${quote(PACKAGE_ROOT)}"`;

let loaded: Addon | undefined;
let isLoadable: boolean | undefined;

export function native(): Addon {
  try {
    loaded ??= createRequire(import.meta.url)(ADDON_PATH) as Addon;
  } catch (cause) {
    const message = existsSync(ADDON_PATH)
      ? `the native addon cannot be loaded: ${messageOf(cause)}`
      : `the native addon is not built: ${REBUILD_ADVICE}`;
    throw new FsError('ENOSYS', message, { cause });
  }
  return loaded;
}

export function hasNative(): boolean {
  try {
    return (isLoadable ??= Boolean(native()));
  } catch {
    return (isLoadable = false);
  }
}

/** Returns a result of the addon, or throws an `FsError` if the result is a negative errno. */
export function checked(result: number): number {
  if (result < 0) throw FsError.fromErrno(-result);
  return result;
}
