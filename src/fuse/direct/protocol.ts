/** Encodes and decodes the kernel's FUSE messages. linux/fuse.h is the reference for every number and layout here. */
import { direntType, type DiskSpace, joinTime, splitTime } from '../../base/attributes.js';
import { MiB, type Reader, Writer } from '../../base/bytes.js';
import { MAX_NAME_BYTES } from '../../base/names.js';
import type { Caller, ChangeRequest, Filesystem, ListedEntry, NodeView } from '../../vfs/filesystem.js';

export const MAJOR_VERSION = 7;
const MINOR_VERSION = 38;
/** The first minor version that lets a filesystem do without OPENDIR: Linux 5.1. */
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
  OPEN: 14,
  READ: 15,
  WRITE: 16,
  STATFS: 17,
  RELEASE: 18,
  FSYNC: 20,
  SETXATTR: 21,
  GETXATTR: 22,
  LISTXATTR: 23,
  REMOVEXATTR: 24,
  FLUSH: 25,
  INIT: 26,
  OPENDIR: 27,
  RELEASEDIR: 29,
  FSYNCDIR: 30,
  GETLK: 31,
  SETLK: 32,
  SETLKW: 33,
  CREATE: 35,
  INTERRUPT: 36,
  DESTROY: 38,
  BATCH_FORGET: 42,
  FALLOCATE: 43,
  READDIRPLUS: 44,
  RENAME2: 45,
  LSEEK: 46,
  COPY_FILE_RANGE: 47,
  TMPFILE: 51,
} as const;

const InitFlag = {
  ASYNC_READ: 1 << 0,
  POSIX_LOCKS: 1 << 1,
  ATOMIC_O_TRUNC: 1 << 3,
  BIG_WRITES: 1 << 5,
  DONT_MASK: 1 << 6,
  FLOCK_LOCKS: 1 << 10,
  AUTO_INVAL_DATA: 1 << 12,
  DO_READDIRPLUS: 1 << 13,
  PARALLEL_DIROPS: 1 << 18,
  POSIX_ACL: 1 << 20,
  MAX_PAGES: 1 << 22,
  CACHE_SYMLINKS: 1 << 23,
  HANDLE_KILLPRIV_V2: 1 << 28,
  INIT_EXT: 1 << 30,
} as const;
/** The flags in INIT's `flags2` field. */
const InitFlag2 = { HAS_EXPIRE_ONLY: 1 << 3, DIRECT_IO_ALLOW_MMAP: 1 << 4 } as const;
const MAX_BACKGROUND_REQUESTS = 64;
/**
 * From Linux 5.8, an invalidation makes the kernel discard the attributes in replies that are in flight. That release
 * has no minor version of its own, so this is the version of Linux 5.10.
 */
const VERSIONED_INVALIDATION_MINOR = 32;

/** The version and features that the kernel offers in INIT. */
export interface KernelOffer {
  major: number;
  minor: number;
  readaheadBytes: number;
  flags: number;
  flags2: number;
}

export function readOffer(body: Reader): KernelOffer {
  const [major, minor, readaheadBytes, flags] = [body.u32(), body.u32(), body.u32(), body.u32()];
  return { major, minor, readaheadBytes, flags, flags2: flags & InitFlag.INIT_EXT ? body.u32() : 0 };
}

export const canExpireOnly = ({ flags2 }: KernelOffer): boolean => (flags2 & InitFlag2.HAS_EXPIRE_ONLY) !== 0;
export const versionsInvalidations = ({ minor }: KernelOffer): boolean => minor >= VERSIONED_INVALIDATION_MINOR;

/**
 * Chooses the features to use. EXPLICIT_INVAL_DATA is left out: at each change of size the kernel zeroes the rest of
 * the last page, even if that holds newer bytes, and only without the flag does it then drop the page. AUTO_INVAL_DATA
 * drops all of a file's pages after each write through the mount, so it is used only where each read must check the attributes.
 */
export function initReply(
  { handles, locks, cachesUnderLease }: Pick<Filesystem, 'handles' | 'locks' | 'cachesUnderLease'>,
  offer: KernelOffer,
  checksAcls = false,
): Buffer {
  const { ASYNC_READ, BIG_WRITES, DO_READDIRPLUS, PARALLEL_DIROPS, MAX_PAGES, INIT_EXT } = InitFlag;
  let flags = ASYNC_READ | BIG_WRITES | DO_READDIRPLUS | PARALLEL_DIROPS | MAX_PAGES | INIT_EXT;
  flags |= handles ? InitFlag.ATOMIC_O_TRUNC : InitFlag.CACHE_SYMLINKS | InitFlag.HANDLE_KILLPRIV_V2;
  // Every handler that creates an object must then apply the umask, by `Filesystem.creationMode`.
  flags |= InitFlag.DONT_MASK;
  if (checksAcls) flags |= InitFlag.POSIX_ACL;
  if (locks) flags |= InitFlag.POSIX_LOCKS | InitFlag.FLOCK_LOCKS;
  if (cachesUnderLease) flags |= InitFlag.AUTO_INVAL_DATA;
  const reply = new Writer()
    .u32(MAJOR_VERSION)
    .u32(MINOR_VERSION)
    .u32(offer.readaheadBytes)
    .u32(offer.flags & flags);
  reply
    .u16(MAX_BACKGROUND_REQUESTS)
    .u16(MAX_BACKGROUND_REQUESTS)
    .u32(MAX_WRITE_BYTES)
    .u32(1)
    .u16(MAX_WRITE_BYTES / 4096)
    .u16(0);
  return reply
    .u32(handles?.allowsSharedMaps ? offer.flags2 & InitFlag2.DIRECT_IO_ALLOW_MMAP : 0)
    .zeros(28)
    .finish();
}

export const Notify = { INVAL_INODE: 2, INVAL_ENTRY: 3, STORE: 4 } as const;
export const EXPIRE_ONLY = 1;
export const WriteFlag = { FROM_CACHE: 1, KILL_SUIDGID: 4 } as const;
/** A flag of READ and WRITE. Only a transfer that bypasses the page cache has a lock owner, so it marks direct I/O. */
export const HAS_LOCK_OWNER = 2;
export const RenameFlag = { NOREPLACE: 1, EXCHANGE: 2, WHITEOUT: 4 } as const;
export const SEEK_DATA = 3;
export const FALLOC_PUNCH_HOLE = 2;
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

const LONGEST_VALID_MS = 365 * 24 * 3600_000;
/** Reported as st_blksize. Programs size their buffers by it, and each write costs a request. */
const PREFERRED_IO_BYTES = 128 * 1024;
const ENTRY_BYTES = 128;
const DIRENT_BYTES = 24;

/** A node as a reply describes it. `validMs` applies to its name, and `attributesValidMs` to its attributes. */
export interface ShownNode extends NodeView {
  attributesValidMs: number;
}

/** One request from the kernel: its decoded header, and a reader that is positioned at its body. */
export class KernelRequest implements Caller {
  readonly opcode: number;
  readonly unique: bigint;
  readonly ino: number;
  readonly uid: number;
  readonly gid: number;
  readonly pid: number;
  #interrupted = false;
  #needsInlineReply = false;
  #handle: number | undefined;
  #abort: AbortController | undefined;

  constructor(readonly body: Reader) {
    this.opcode = body.skip(4).u32();
    this.unique = body.u64();
    this.ino = body.u53();
    this.uid = body.u32();
    this.gid = body.u32();
    this.pid = body.u32();
    body.skip(4);
  }

  /** Whether the request has already been answered with EINTR. It must then have no effect, and no second reply. */
  get interrupted(): boolean {
    return this.#interrupted;
  }

  get needsInlineReply(): boolean {
    return this.#needsInlineReply;
  }

  /** The file handle, once `readHandle` has read it. */
  get handle(): number | undefined {
    return this.#handle;
  }

  markInterrupted(): void {
    this.#interrupted = true;
  }

  /** Has the reply written from the event loop, so that it reaches the kernel before any later invalidation begins. */
  requireInlineReply(): void {
    this.#needsInlineReply = true;
  }

  /** Aborts the signal of `abortSignal`. Does nothing if the filesystem has not asked for that signal. */
  abortBlockingCall(): void {
    this.#abort?.abort();
  }

  abortSignal(): AbortSignal {
    return (this.#abort ??= new AbortController()).signal;
  }

  /** Reads the file handle that comes next in the body, and returns the reader for the rest. */
  readHandle(): Reader {
    this.#handle = this.body.u53();
    return this.body;
  }
}

export function readChange(request: KernelRequest): ChangeRequest {
  const valid = request.body.u32();
  request.body.skip(4);
  const body = request.readHandle();
  const size = body.u53();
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
  const atime = splitTime(attributes.atime);
  const mtime = splitTime(attributes.mtime);
  const ctime = splitTime(attributes.ctime);
  writer.u53(ino).u53(attributes.size).u53(attributes.blocks);
  writer.i64(atime[0]).i64(mtime[0]).i64(ctime[0]).u32(atime[1]).u32(mtime[1]).u32(ctime[1]);
  const { mode, nlink, uid, gid, rdev } = attributes;
  return writer.u32(mode).u32(nlink).u32(uid).u32(gid).u32(rdev).u32(PREFERRED_IO_BYTES).u32(0);
}

function validity(validMs: number): [seconds: number, nanoseconds: number] {
  const wholeMs = Math.floor(Math.min(validMs, LONGEST_VALID_MS));
  return [Math.floor(wholeMs / 1000), (wholeMs % 1000) * 1_000_000];
}

/** Writes a fuse_entry_out. Without a view it is a negative entry: the kernel caches that the name is missing. */
function writeEntry(writer: Writer, view: ShownNode | undefined, validMs = view?.validMs ?? 0): Writer {
  const [seconds, nanoseconds] = validity(validMs);
  const [attributesSeconds, attributesNanoseconds] = validity(view?.attributesValidMs ?? 0);
  writer
    .u53(view?.ino ?? 0)
    .u53(view?.generation ?? 0)
    .u53(seconds)
    .u53(attributesSeconds)
    .u32(nanoseconds)
    .u32(attributesNanoseconds);
  return view ? writeAttributes(writer, view) : writer.zeros(ENTRY_BYTES - 40);
}

export function entryReply(view: ShownNode | undefined, validMs?: number): Buffer {
  return writeEntry(new Writer(ENTRY_BYTES), view, validMs).finish();
}

export function attributesReply(view: ShownNode): Buffer {
  const [seconds, nanoseconds] = validity(view.attributesValidMs);
  return writeAttributes(new Writer(ENTRY_BYTES).u53(seconds).u32(nanoseconds).zeros(4), view).finish();
}

export function direntPlusBytes({ name }: ListedEntry): number {
  return ENTRY_BYTES + DIRENT_BYTES + Math.ceil(name.length / 8) * 8;
}

export function writeDirentPlus(
  writer: Writer,
  { name, ino, offset }: ListedEntry,
  mode: number,
  view: ShownNode | undefined,
): void {
  writeEntry(writer, view).u53(ino).u53(offset).u32(name.length).u32(direntType(mode));
  writer.name(name).zeros(-name.length & 7);
}

export function statfsReply({ blocks, freeBlocks, availableBlocks, files, freeFiles, blockSize }: DiskSpace): Buffer {
  const writer = new Writer().u64(blocks).u64(freeBlocks).u64(availableBlocks).u64(files).u64(freeFiles);
  return writer.u32(blockSize).u32(MAX_NAME_BYTES).u32(blockSize).zeros(28).finish();
}
