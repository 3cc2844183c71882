/** The handlers of the FUSE requests that every filesystem serves. open-handlers.ts has the optional ones. */
import { constants } from 'node:fs';
import { type NewObject, PERMISSION_BITS, S_IFDIR, S_IFLNK } from '../../base/attributes.js';
import { NO_BYTES, type Reader, Writer } from '../../base/bytes.js';
import { FsError, unless } from '../../base/errors.js';
import { checkStillWanted, type Filesystem, type Entry } from '../../vfs/filesystem.js';
import { xattrCondition, xattrNames, xattrValue } from '../xattrs.js';
import type { PageGuard } from './page-guard.js';
import { checkReadable } from '../denied-reads.js';
import { isOpeningToRead } from './callers.js';
import {
  attributesReply,
  direntPlusBytes,
  entryReply,
  FALLOC_KEEP_SIZE,
  FALLOC_PUNCH_HOLE,
  HAS_LOCK_OWNER,
  type KernelRequest,
  Opcode,
  readChange,
  RenameFlag,
  SEEK_DATA,
  statfsReply,
  writeDirentPlus,
  WriteFlag,
} from './protocol.js';

export type Handler = (filesystem: Filesystem, request: KernelRequest, pages: PageGuard) => Buffer | Promise<Buffer>;

/**
 * How long the kernel may cache the attributes in the reply to a creation. The kernel applies the attributes in the
 * reply to a change even if an invalidation has overtaken that reply. So those of an existing object may not be cached
 * at all. A new object, which others are unlikely to have changed yet, gets this short time.
 */
export const NEW_ATTRIBUTES_MS = 1000;

export const entryOf = ({ ino, body }: KernelRequest): Entry => ({ folder: ino, name: body.cString() });
export const emptyReply = (): Buffer => NO_BYTES;

/**
 * Builds an entry reply and holds the inode until the kernel's FORGET. An `ino` of 0 gives a negative entry. A request
 * that was already answered with EINTR must hold nothing, since the kernel never gets the entry and would never forget
 * it.
 */
export function holdAndReply(
  filesystem: Filesystem,
  request: KernelRequest,
  pages: PageGuard,
  ino: number,
  attributesMs?: number,
): Buffer {
  checkStillWanted(request);
  return ino === 0
    ? entryReply(undefined, filesystem.missingNameValidMs)
    : entryReply(pages.show(filesystem.hold(ino), attributesMs));
}

async function create(
  filesystem: Filesystem,
  request: KernelRequest,
  pages: PageGuard,
  entry: Entry,
  what: NewObject,
): Promise<Buffer> {
  return holdAndReply(filesystem, request, pages, await filesystem.create(entry, what, request), NEW_ATTRIBUTES_MS);
}

async function rename(
  filesystem: Filesystem,
  request: KernelRequest,
  toFolder: number,
  flags: number,
): Promise<Buffer> {
  const [from, to] = [entryOf(request), { folder: toFolder, name: request.body.cString() }];
  const [how, mayReplace] = [flags & ~RenameFlag.NOREPLACE, !(flags & RenameFlag.NOREPLACE)];
  if (how === 0) await filesystem.rename(from, to, mayReplace, request);
  else if (flags === RenameFlag.EXCHANGE && filesystem.exchange) await filesystem.exchange(from, to, request);
  else if (how === RenameFlag.WHITEOUT && filesystem.renameWithWhiteout)
    await filesystem.renameWithWhiteout(from, to, mayReplace, request);
  else throw new FsError('EINVAL');
  return NO_BYTES;
}

/** The reply to GETXATTR or LISTXATTR. A size of 0 asks only for the length. */
function xattrReply(bytes: Buffer, size: number): Buffer {
  if (size === 0) return new Writer(8).u53(bytes.length).finish();
  if (bytes.length > size) throw new FsError('ERANGE');
  return bytes;
}

/** A program may give a huge length for "to the end". */
const readLength = (body: Reader): number => Math.min(Number(body.u64()), Number.MAX_SAFE_INTEGER);

const fsync: Handler = (filesystem, { ino }) => filesystem.fsync(ino).then(emptyReply);

export const HANDLERS: Partial<Record<number, Handler>> = {
  [Opcode.LOOKUP]: async (filesystem, request, pages) =>
    holdAndReply(filesystem, request, pages, await filesystem.lookup(entryOf(request))),
  [Opcode.GETATTR](filesystem, request, pages) {
    const { ino } = request;
    const reply = (): Buffer => attributesReply(pages.show(filesystem.view(ino)));
    const replyWhenSafe = (): Buffer | Promise<Buffer> => pages.untilSizeCanShow(ino)?.then(reply) ?? reply();
    // Without handles there is no OPEN. The GETATTR of the kernel's permission check is all that can fail an open.
    if (!filesystem.handles && filesystem.view(ino).mayBeUnreadable)
      return isOpeningToRead(request.pid)
        .then((isOpening) => (isOpening ? checkReadable(filesystem, ino, request) : undefined))
        .then(replyWhenSafe);
    return filesystem.refresh?.(ino)?.then(replyWhenSafe) ?? replyWhenSafe();
  },
  [Opcode.READLINK]: async (filesystem, { ino }) => new Writer().name(await filesystem.readLink(ino)).finish(),
  [Opcode.STATFS]: (filesystem, { ino }) => filesystem.diskSpace(ino).then(statfsReply),
  [Opcode.READ](filesystem, request, pages) {
    const [offset, size, readFlags] = [request.readHandle().u53(), request.body.u32(), request.body.u32()];
    return readFlags & HAS_LOCK_OWNER
      ? filesystem.read(request.ino, offset, size, request)
      : pages.read(request, { start: offset, end: offset + size });
  },
  [Opcode.FSYNC]: fsync,
  [Opcode.FSYNCDIR]: fsync,
  [Opcode.DESTROY]: emptyReply,

  async [Opcode.READDIRPLUS](filesystem, request, pages) {
    const [offset, size] = [request.body.skip(8).u53(), request.body.u32()];
    const writer = new Writer(size);
    await filesystem.list(request.ino, offset, (entry) => {
      if (request.interrupted || writer.length + direntPlusBytes(entry) > size) return false;
      const view = entry.name === '.' || entry.name === '..' ? undefined : pages.show(filesystem.hold(entry.ino));
      if (view && filesystem.wantsLookup?.(entry.ino)) view.validMs = 0;
      writeDirentPlus(writer, entry, view?.attributes.mode ?? S_IFDIR, view);
      return true;
    });
    return writer.finish();
  },

  async [Opcode.WRITE](filesystem, request, pages) {
    const { ino, body } = request;
    const [offset, size, writeFlags, openFlags] = [
      request.readHandle().u53(),
      body.u32(),
      body.u32(),
      body.skip(8).u32(),
    ];
    const append = (openFlags & constants.O_APPEND) !== 0 && !(writeFlags & WriteFlag.FROM_CACHE);
    const dropPrivileges = (writeFlags & WriteFlag.KILL_SUIDGID) !== 0;
    const data = body.skip(4).bytes(size);
    const write = (): Promise<number> => filesystem.write(ino, offset, data, { append, dropPrivileges }, request);
    const isDirect = (writeFlags & HAS_LOCK_OWNER) !== 0;
    // The page guard may wait for an invalidation, and an invalidation waits for dirty mapped pages to be written. So
    // the WRITEs of those pages bypass the guard.
    const isBuffered = !isDirect && !(writeFlags & WriteFlag.FROM_CACHE);
    const count = await (isBuffered
      ? pages.write(ino, { start: offset, end: offset + size }, write)
      : pages.edit(request, write));
    if (isDirect) pages.noteExtended(ino, offset + count);
    // The kernel sends no FSYNC after a write to a direct_io handle, so O_DSYNC, which O_SYNC includes, is honored
    // here. A device file may not support syncing.
    if (isDirect && filesystem.handles && openFlags & constants.O_DSYNC)
      await unless(['EINVAL', 'EOPNOTSUPP'], filesystem.fsync(ino));
    return new Writer(8).u53(count).finish();
  },

  async [Opcode.SETATTR](filesystem, request, pages) {
    const change = readChange(request);
    const apply = async (): Promise<void> => {
      await filesystem.change(request.ino, change, request);
      if (change.size !== undefined) pages.noteTruncated(request.ino, change.size);
    };
    await (change.size === undefined ? pages.edit(request, apply) : pages.change(request, apply));
    return attributesReply(pages.show(filesystem.view(request.ino), 0));
  },

  async [Opcode.FALLOCATE](filesystem, request, pages) {
    const { ino, body } = request;
    const [start, length, mode] = [body.skip(8).u53(), readLength(body), body.u32()];
    const end = start + length;
    if (mode === (FALLOC_PUNCH_HOLE | FALLOC_KEEP_SIZE) && filesystem.punchHole)
      await filesystem.punchHole(ino, { start, end }, request);
    else if (mode & ~FALLOC_KEEP_SIZE) throw new FsError('EOPNOTSUPP');
    else if (mode === 0) {
      await filesystem.change(ino, { size: end, growOnly: true }, request);
      await pages.untilSizeCanShow(ino);
      pages.noteExtended(ino, end);
    }
    return NO_BYTES;
  },

  // After EOPNOTSUPP the kernel makes the copy itself, with reads and writes, and asks again the next time.
  async [Opcode.COPY_FILE_RANGE](filesystem, request, pages) {
    const { ino, body } = request;
    const from = { ino, offset: body.skip(8).u53() };
    const to = { ino: body.u53(), offset: body.skip(8).u53() };
    const count = await filesystem.copyRange?.(from, to, readLength(body), request);
    if (!count) {
      filesystem.noteCopy?.(from, to);
      throw new FsError('EOPNOTSUPP');
    }
    await pages.untilSizeCanShow(to.ino);
    pages.noteExtended(to.ino, to.offset + count);
    return new Writer(8).u53(count).finish();
  },

  async [Opcode.LSEEK](filesystem, { ino, body }) {
    if (!filesystem.seek) throw new FsError('EINVAL');
    const [offset, whence] = [readLength(body.skip(8)), body.u32()];
    return new Writer(8).u53(await filesystem.seek(ino, offset, whence === SEEK_DATA ? 'data' : 'hole')).finish();
  },

  [Opcode.MKNOD](filesystem, request, pages) {
    const [asked, rdev, umask] = [request.body.u32(), request.body.u32(), request.body.u32()];
    const what = { mode: filesystem.creationMode(request.ino, asked, umask), rdev };
    request.body.skip(4);
    return create(filesystem, request, pages, entryOf(request), what);
  },

  [Opcode.MKDIR](filesystem, request, pages) {
    const asked = S_IFDIR | (request.body.u32() & PERMISSION_BITS);
    const mode = filesystem.creationMode(request.ino, asked, request.body.u32());
    return create(filesystem, request, pages, entryOf(request), { mode });
  },

  [Opcode.SYMLINK]: (filesystem, request, pages) =>
    create(filesystem, request, pages, entryOf(request), { mode: S_IFLNK | 0o777, target: request.body.cString() }),

  async [Opcode.LINK](filesystem, request, pages) {
    const ino = request.body.u53();
    await filesystem.link(entryOf(request), ino, request);
    return holdAndReply(filesystem, request, pages, ino, 0);
  },

  [Opcode.UNLINK]: (filesystem, request) => filesystem.remove(entryOf(request), false, request).then(emptyReply),
  [Opcode.RMDIR]: (filesystem, request) => filesystem.remove(entryOf(request), true, request).then(emptyReply),
  [Opcode.RENAME]: (filesystem, request) => rename(filesystem, request, request.body.u53(), 0),
  [Opcode.RENAME2]: (filesystem, request) =>
    rename(filesystem, request, request.body.u53(), request.body.bytes(8).readUInt32LE()),

  async [Opcode.GETXATTR](filesystem, { ino, body }) {
    const size = body.u32();
    return xattrReply(await xattrValue(filesystem, ino, body.skip(4).cString()), size);
  },

  [Opcode.LISTXATTR]: async (filesystem, { ino, body }) => xattrReply(await xattrNames(filesystem, ino), body.u32()),

  [Opcode.SETXATTR](filesystem, request) {
    const { ino, body } = request;
    const [size, flags] = [body.u32(), body.u32()];
    return filesystem.setXattr(ino, body.cString(), body.bytes(size), xattrCondition(flags), request).then(emptyReply);
  },

  [Opcode.REMOVEXATTR]: (filesystem, request) =>
    filesystem.setXattr(request.ino, request.body.cString(), undefined, 'exist', request).then(emptyReply),
};
