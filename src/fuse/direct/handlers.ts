/** One function for each request that every filesystem is sent. */
import { constants } from 'node:fs';
import { type NewObject, PERMISSION_BITS, S_IFDIR, S_IFLNK } from '../../base/attributes.js';
import { NO_BYTES, Writer } from '../../base/bytes.js';
import { FsError, unless } from '../../base/errors.js';
import { checkStillWanted, type Filesystem, type Entry } from '../../vfs/filesystem.js';
import { xattrCondition, xattrNames, xattrValue } from '../xattrs.js';
import type { PageGuard } from './page-guard.js';
import {
  attributesReply,
  direntPlusBytes,
  entryReply,
  FALLOC_KEEP_SIZE,
  HAS_LOCK_OWNER,
  type KernelRequest,
  Opcode,
  readChange,
  RENAME_NOREPLACE,
  statfsReply,
  writeDirentPlus,
  WriteFlag,
} from './protocol.js';

export type Handler = (filesystem: Filesystem, request: KernelRequest, pages: PageGuard) => Buffer | Promise<Buffer>;

/**
 * The kernel applies the attributes in a reply to a change even if an invalidation has overtaken it. So it may keep
 * those of an existing object for no time, and those of a new one, which others hardly know of yet, for this long.
 */
export const NEW_ATTRIBUTES_MS = 1000;

export const entryOf = ({ ino, body }: KernelRequest): Entry => ({ folder: ino, name: body.cString() });
export const nothing = (): Buffer => NO_BYTES;

/** The kernel counts each entry that it is given, so none may be held for a request that was answered with EINTR. */
export function held(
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
  return held(filesystem, request, pages, await filesystem.create(entry, what, request), NEW_ATTRIBUTES_MS);
}

async function rename(
  filesystem: Filesystem,
  request: KernelRequest,
  toFolder: number,
  flags: number,
): Promise<Buffer> {
  if (flags & ~RENAME_NOREPLACE) throw new FsError('EINVAL');
  await filesystem.rename(entryOf(request), { folder: toFolder, name: request.body.cString() }, flags === 0, request);
  return NO_BYTES;
}

/** A size of 0 asks how large the answer is. */
function sized(bytes: Buffer, size: number): Buffer {
  if (size === 0) return new Writer(8).u53(bytes.length).finish();
  if (bytes.length > size) throw new FsError('ERANGE');
  return bytes;
}

const fsync: Handler = (filesystem, { ino }) => filesystem.fsync(ino).then(nothing);

export const HANDLERS: Partial<Record<number, Handler>> = {
  [Opcode.LOOKUP]: async (filesystem, request, pages) =>
    held(filesystem, request, pages, await filesystem.lookup(entryOf(request))),
  [Opcode.GETATTR](filesystem, { ino }, pages) {
    const reply = (): Buffer => attributesReply(pages.show(filesystem.view(ino)));
    const replyWhenSafe = (): Buffer | Promise<Buffer> => pages.untilSizeCanShow(ino)?.then(reply) ?? reply();
    return filesystem.refresh?.(ino)?.then(replyWhenSafe) ?? replyWhenSafe();
  },
  [Opcode.READLINK]: async (filesystem, { ino }) => new Writer().name(await filesystem.readLink(ino)).finish(),
  [Opcode.STATFS]: (filesystem) => filesystem.diskSpace().then(statfsReply),
  [Opcode.READ](filesystem, request, pages) {
    const [offset, size, readFlags] = [request.readHandle().u53(), request.body.u32(), request.body.u32()];
    return readFlags & HAS_LOCK_OWNER
      ? filesystem.read(request.ino, offset, size, request)
      : pages.read(request, { start: offset, end: offset + size });
  },
  [Opcode.FSYNC]: fsync,
  [Opcode.FSYNCDIR]: fsync,
  [Opcode.DESTROY]: nothing,

  async [Opcode.READDIRPLUS](filesystem, request, pages) {
    const [offset, size] = [request.body.skip(8).u53(), request.body.u32()];
    const writer = new Writer(size);
    await filesystem.list(request.ino, offset, (entry) => {
      if (request.interrupted || writer.length + direntPlusBytes(entry) > size) return false;
      const view = entry.name === '.' || entry.name === '..' ? undefined : pages.show(filesystem.hold(entry.ino));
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
    // An invalidation waits for the writeback of mapped pages, which therefore must not wait for one.
    const isBuffered = !isDirect && !(writeFlags & WriteFlag.FROM_CACHE);
    const count = await (isBuffered ? pages.write(ino, { start: offset, end: offset + size }, write) : write());
    if (isDirect) pages.noteExtended(ino, offset + count);
    // The kernel sends no FSYNC for a direct_io handle. O_SYNC includes this bit, and a device may have nothing to sync.
    if (isDirect && filesystem.handles && openFlags & constants.O_DSYNC)
      await unless(['EINVAL', 'EOPNOTSUPP'], filesystem.fsync(ino));
    return new Writer(8).u53(count).finish();
  },

  async [Opcode.SETATTR](filesystem, request, pages) {
    const change = readChange(request);
    await filesystem.change(request.ino, change, request);
    if (change.size !== undefined) pages.noteTruncated(request.ino, change.size);
    return attributesReply(pages.show(filesystem.view(request.ino), 0));
  },

  async [Opcode.FALLOCATE](filesystem, request, pages) {
    const { ino, body } = request;
    const [end, mode] = [body.skip(8).u53() + body.u53(), body.u32()];
    if (mode & ~FALLOC_KEEP_SIZE) throw new FsError('EOPNOTSUPP');
    if (mode === 0 && end > filesystem.view(ino).attributes.size) await filesystem.change(ino, { size: end }, request);
    if (mode === 0) {
      await pages.untilSizeCanShow(ino);
      pages.noteExtended(ino, end);
    }
    return NO_BYTES;
  },

  [Opcode.MKNOD](filesystem, request, pages) {
    const what = { mode: request.body.u32(), rdev: request.body.u32() };
    request.body.skip(8);
    return create(filesystem, request, pages, entryOf(request), what);
  },

  [Opcode.MKDIR](filesystem, request, pages) {
    const mode = S_IFDIR | (request.body.u32() & PERMISSION_BITS);
    request.body.skip(4);
    return create(filesystem, request, pages, entryOf(request), { mode });
  },

  [Opcode.SYMLINK]: (filesystem, request, pages) =>
    create(filesystem, request, pages, entryOf(request), { mode: S_IFLNK | 0o777, target: request.body.cString() }),

  async [Opcode.LINK](filesystem, request, pages) {
    const ino = request.body.u53();
    await filesystem.link(entryOf(request), ino, request);
    return held(filesystem, request, pages, ino, 0);
  },

  [Opcode.UNLINK]: (filesystem, request) => filesystem.remove(entryOf(request), false, request).then(nothing),
  [Opcode.RMDIR]: (filesystem, request) => filesystem.remove(entryOf(request), true, request).then(nothing),
  [Opcode.RENAME]: (filesystem, request) => rename(filesystem, request, request.body.u53(), 0),
  [Opcode.RENAME2]: (filesystem, request) =>
    rename(filesystem, request, request.body.u53(), request.body.bytes(8).readUInt32LE()),

  async [Opcode.GETXATTR](filesystem, { ino, body }) {
    const size = body.u32();
    return sized(await xattrValue(filesystem, ino, body.skip(4).cString()), size);
  },

  [Opcode.LISTXATTR]: async (filesystem, { ino, body }) => sized(await xattrNames(filesystem, ino), body.u32()),

  [Opcode.SETXATTR](filesystem, request) {
    const { ino, body } = request;
    const [size, flags] = [body.u32(), body.u32()];
    return filesystem.setXattr(ino, body.cString(), body.bytes(size), xattrCondition(flags), request).then(nothing);
  },

  [Opcode.REMOVEXATTR]: (filesystem, request) =>
    filesystem.setXattr(request.ino, request.body.cString(), undefined, 'exist', request).then(nothing),
};
