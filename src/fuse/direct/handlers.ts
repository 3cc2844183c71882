/** One function for each request that every filesystem is sent. */
import { constants } from 'node:fs';
import { type NewObject, PERMISSION_BITS, S_IFDIR, S_IFLNK } from '../../base/attributes.js';
import { NO_BYTES, Writer } from '../../base/bytes.js';
import { FsError } from '../../base/errors.js';
import { checkStillWanted, type Filesystem, type Place } from '../../vfs/filesystem.js';
import { xattrCondition, xattrNames, xattrValue } from '../xattrs.js';
import {
  attributesReply,
  direntPlusBytes,
  entryReply,
  FALLOC_KEEP_SIZE,
  type KernelRequest,
  Opcode,
  readChange,
  RENAME_NOREPLACE,
  statfsReply,
  writeDirentPlus,
  WriteFlag,
} from './protocol.js';

export type Handler = (filesystem: Filesystem, request: KernelRequest) => Buffer | Promise<Buffer>;

export const placeOf = ({ ino, body }: KernelRequest): Place => ({ folder: ino, name: body.cString() });
export const nothing = (): Buffer => NO_BYTES;

/** The kernel counts each entry that it is given, so none may be held for a request that was answered with EINTR. */
export function held(filesystem: Filesystem, request: KernelRequest, ino: number): Buffer {
  checkStillWanted(request);
  return ino === 0 ? entryReply(undefined, filesystem.validMs(0)) : entryReply(filesystem.hold(ino));
}

async function create(filesystem: Filesystem, request: KernelRequest, place: Place, what: NewObject): Promise<Buffer> {
  return held(filesystem, request, await filesystem.create(place, what, request));
}

async function rename(
  filesystem: Filesystem,
  request: KernelRequest,
  toFolder: number,
  flags: number,
): Promise<Buffer> {
  if (flags & ~RENAME_NOREPLACE) throw new FsError('EINVAL');
  await filesystem.rename(placeOf(request), { folder: toFolder, name: request.body.cString() }, flags === 0, request);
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
  [Opcode.LOOKUP]: async (filesystem, request) => held(filesystem, request, await filesystem.lookup(placeOf(request))),
  [Opcode.GETATTR](filesystem, { ino }) {
    const reply = (): Buffer => attributesReply(filesystem.view(ino));
    return filesystem.refresh?.(ino)?.then(reply) ?? reply();
  },
  [Opcode.READLINK]: async (filesystem, { ino }) => new Writer().name(await filesystem.readLink(ino)).finish(),
  [Opcode.STATFS]: (filesystem) => filesystem.diskSpace().then(statfsReply),
  [Opcode.READ]: (filesystem, request) =>
    filesystem.read(request.ino, request.readHandle().u53(), request.body.u32(), request),
  [Opcode.FSYNC]: fsync,
  [Opcode.FSYNCDIR]: fsync,
  [Opcode.DESTROY]: nothing,

  async [Opcode.READDIRPLUS](filesystem, request) {
    const [offset, size] = [request.body.skip(8).u53(), request.body.u32()];
    const writer = new Writer(size);
    await filesystem.list(request.ino, offset, (entry) => {
      if (request.interrupted || writer.length + direntPlusBytes(entry) > size) return false;
      const view = entry.name === '.' || entry.name === '..' ? undefined : filesystem.hold(entry.ino);
      writeDirentPlus(writer, entry, view?.attributes.mode ?? S_IFDIR, view);
      return true;
    });
    return writer.finish();
  },

  async [Opcode.WRITE](filesystem, request) {
    const { ino, body } = request;
    const [offset, size, writeFlags, openFlags] = [
      request.readHandle().u53(),
      body.u32(),
      body.u32(),
      body.skip(8).u32(),
    ];
    const append = (openFlags & constants.O_APPEND) !== 0 && !(writeFlags & WriteFlag.FROM_CACHE);
    const dropPrivileges = (writeFlags & WriteFlag.KILL_SUIDGID) !== 0;
    const count = await filesystem.write(ino, offset, body.skip(4).bytes(size), { append, dropPrivileges }, request);
    return new Writer(8).u53(count).finish();
  },

  async [Opcode.SETATTR](filesystem, request) {
    await filesystem.change(request.ino, readChange(request), request);
    return attributesReply(filesystem.view(request.ino));
  },

  async [Opcode.FALLOCATE](filesystem, request) {
    const { ino, body } = request;
    const [end, mode] = [body.skip(8).u53() + body.u53(), body.u32()];
    if (mode & ~FALLOC_KEEP_SIZE) throw new FsError('EOPNOTSUPP');
    if (mode === 0 && end > filesystem.view(ino).attributes.size) await filesystem.change(ino, { size: end }, request);
    return NO_BYTES;
  },

  [Opcode.MKNOD](filesystem, request) {
    const what = { mode: request.body.u32(), rdev: request.body.u32() };
    request.body.skip(8);
    return create(filesystem, request, placeOf(request), what);
  },

  [Opcode.MKDIR](filesystem, request) {
    const mode = S_IFDIR | (request.body.u32() & PERMISSION_BITS);
    request.body.skip(4);
    return create(filesystem, request, placeOf(request), { mode });
  },

  [Opcode.SYMLINK]: (filesystem, request) =>
    create(filesystem, request, placeOf(request), { mode: S_IFLNK | 0o777, target: request.body.cString() }),

  async [Opcode.LINK](filesystem, request) {
    const ino = request.body.u53();
    await filesystem.link(placeOf(request), ino, request);
    return held(filesystem, request, ino);
  },

  [Opcode.UNLINK]: (filesystem, request) => filesystem.remove(placeOf(request), false, request).then(nothing),
  [Opcode.RMDIR]: (filesystem, request) => filesystem.remove(placeOf(request), true, request).then(nothing),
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
