/** The kernel's side of FUSE. linux/fuse.h is the reference for every number and layout here. */
import { direntType, type DiskSpace, joinTime, splitTime } from '../../base/attributes.js';
import { MiB, type Reader, Writer } from '../../base/bytes.js';
import { MAX_NAME_BYTES } from '../../base/names.js';
import type { Caller, ChangeRequest, ListedEntry, NodeView } from '../../vfs/filesystem.js';

export const MAJOR_VERSION = 7;
export const MINOR_VERSION = 38;
/** The first that lets a filesystem do without OPENDIR: Linux 5.1. */
export const OLDEST_MINOR_VERSION = 29;
export const MAX_WRITE_BYTES = MiB;
export const OUT_HEADER_BYTES = 16;

export const Opcode = {
  LOOKUP: 1,
  FORGET: 2,
  GETATTR: 3,
  SETATTR: 4,
  READLINK: 5,
  SYMLINK: 6,
  MKNOD: 8,
  MKDIR: 9,
  UNLINK: 10,
  RMDIR: 11,
  RENAME: 12,
  LINK: 13,
  READ: 15,
  WRITE: 16,
  STATFS: 17,
  FSYNC: 20,
  SETXATTR: 21,
  GETXATTR: 22,
  LISTXATTR: 23,
  REMOVEXATTR: 24,
  INIT: 26,
  FSYNCDIR: 30,
  INTERRUPT: 36,
  DESTROY: 38,
  BATCH_FORGET: 42,
  FALLOCATE: 43,
  READDIRPLUS: 44,
  RENAME2: 45,
} as const;

export const InitFlag = {
  ASYNC_READ: 1 << 0,
  BIG_WRITES: 1 << 5,
  DO_READDIRPLUS: 1 << 13,
  PARALLEL_DIROPS: 1 << 18,
  MAX_PAGES: 1 << 22,
  CACHE_SYMLINKS: 1 << 23,
  EXPLICIT_INVAL_DATA: 1 << 25,
  HANDLE_KILLPRIV_V2: 1 << 28,
} as const;

export const Notify = { INVAL_INODE: 2, INVAL_ENTRY: 3 } as const;
export const EXPIRE_ONLY = 1;
export const WriteFlag = { FROM_CACHE: 1, KILL_SUIDGID: 4 } as const;
export const RENAME_NOREPLACE = 1;
export const FALLOC_KEEP_SIZE = 1;

const Valid = {
  MODE: 1,
  UID: 2,
  GID: 4,
  SIZE: 8,
  ATIME: 16,
  MTIME: 32,
  ATIME_NOW: 128,
  MTIME_NOW: 256,
  KILL_SUIDGID: 2048,
} as const;

/** The kernel is told of every change, so what it caches need never expire. */
const VALID_SECONDS = 365 * 24 * 3600;
/** Programs size their buffers by it, and each write is a request. */
const PREFERRED_IO_BYTES = 128 * 1024;
const ENTRY_BYTES = 128;
const DIRENT_BYTES = 24;

export interface KernelRequest extends Caller {
  opcode: number;
  unique: bigint;
  ino: number;
  pid: number;
  body: Reader;
}

export function readRequest(body: Reader): KernelRequest {
  const [opcode, unique, ino] = [body.skip(4).u32(), body.u64(), body.u53()];
  const request = { opcode, unique, ino, uid: body.u32(), gid: body.u32(), pid: body.u32(), body, interrupted: false };
  body.skip(4);
  return request;
}

export function readChange(body: Reader): ChangeRequest {
  const valid = body.u32();
  const size = body.skip(12).u53();
  const [atime, mtime] = [body.skip(8).i64(), body.i64()];
  const [atimeNs, mtimeNs] = [body.skip(8).u32(), body.u32()];
  const [mode, uid, gid] = [body.skip(4).u32(), body.skip(4).u32(), body.u32()];
  const ifValid = <T>(bit: number, value: T): T | undefined => (valid & bit ? value : undefined);
  return {
    mode: ifValid(Valid.MODE, mode),
    uid: ifValid(Valid.UID, uid),
    gid: ifValid(Valid.GID, gid),
    size: ifValid(Valid.SIZE, size),
    atime: ifValid(Valid.ATIME, valid & Valid.ATIME_NOW ? 'now' : joinTime(atime, atimeNs)),
    mtime: ifValid(Valid.MTIME, valid & Valid.MTIME_NOW ? 'now' : joinTime(mtime, mtimeNs)),
    dropPrivileges: (valid & Valid.KILL_SUIDGID) !== 0,
  };
}

function writeAttributes(writer: Writer, { ino, attributes }: NodeView): Writer {
  const times = [splitTime(attributes.atime), splitTime(attributes.mtime), splitTime(attributes.ctime)];
  writer.u53(ino).u53(attributes.size).u53(attributes.blocks);
  for (const [seconds] of times) writer.i64(seconds);
  for (const [, nanoseconds] of times) writer.u32(nanoseconds);
  const { mode, nlink, uid, gid, rdev } = attributes;
  return writer.u32(mode).u32(nlink).u32(uid).u32(gid).u32(rdev).u32(PREFERRED_IO_BYTES).u32(0);
}

/** With no node, the kernel remembers that the name is missing. */
function writeEntry(writer: Writer, view: NodeView | undefined): Writer {
  writer
    .u53(view?.ino ?? 0)
    .u53(view?.generation ?? 0)
    .u53(VALID_SECONDS)
    .u53(VALID_SECONDS)
    .zeros(8);
  return view ? writeAttributes(writer, view) : writer.zeros(ENTRY_BYTES - 40);
}

export function entryReply(view: NodeView | undefined): Buffer {
  return writeEntry(new Writer(ENTRY_BYTES), view).finish();
}

export function attributesReply(view: NodeView): Buffer {
  return writeAttributes(new Writer(ENTRY_BYTES).u53(VALID_SECONDS).zeros(8), view).finish();
}

export function direntPlusBytes({ name }: ListedEntry): number {
  return ENTRY_BYTES + DIRENT_BYTES + Math.ceil(name.length / 8) * 8;
}

export function writeDirentPlus(
  writer: Writer,
  { name, ino, offset }: ListedEntry,
  mode: number,
  view: NodeView | undefined,
): void {
  writeEntry(writer, view).u53(ino).u53(offset).u32(name.length).u32(direntType(mode));
  writer.name(name).zeros(-name.length & 7);
}

export function statfsReply({ blocks, freeBlocks, availableBlocks, files, freeFiles, blockSize }: DiskSpace): Buffer {
  const writer = new Writer().u64(blocks).u64(freeBlocks).u64(availableBlocks).u64(files).u64(freeFiles);
  return writer.u32(blockSize).u32(MAX_NAME_BYTES).u32(blockSize).zeros(28).finish();
}
