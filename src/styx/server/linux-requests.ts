/** Handlers for the requests that only 9P2000.L has. */
import {
  type AttributeChanges,
  isFile,
  joinDevice,
  joinTime,
  type NewObject,
  PERMISSION_BITS,
  S_IFDIR,
  S_IFLNK,
  S_IFREG,
  typeOf,
} from '../../base/attributes.js';
import { KiB } from '../../base/bytes.js';
import { FsError, hasCode } from '../../base/errors.js';
import { checkName, MAX_NAME_BYTES, type Name, nameToBytes } from '../../base/names.js';
import {
  ACCESS_MASK,
  AT_REMOVEDIR,
  LinuxOpen,
  NO_ID,
  SetattrValid,
  GETATTR_ACLS,
  GETATTR_BASIC,
  STAT_LISTING_OFFSET,
  V9FS_MAGIC,
} from '../constants.js';
import type { LinuxKind, Qid, Request } from '../messages.js';
import type { Fid } from './fid.js';
import {
  type Conversation,
  editorOf,
  type Handlers,
  ioLimit,
  isFolderNode,
  openedFor,
  openFid,
  renameNode,
  toSafeNumber,
} from './fids.js';
import { getattrReply } from './getattr-reply.js';
import { readDirents, readStatEntries } from './listings.js';
import { lockHandlers } from './lock-requests.js';
import type { Access, OpenFile, ServedNode } from './service.js';

const XATTR_CREATE = 1;
const XATTR_REPLACE = 2;
const MAX_XATTR_VALUE_BYTES = 64 * KiB;

function accessOf(flags: number): Access {
  const use = flags & ACCESS_MASK;
  return {
    read: use === LinuxOpen.RDONLY || use === LinuxOpen.RDWR,
    write: use === LinuxOpen.WRONLY || use === LinuxOpen.RDWR,
    truncate: (flags & LinuxOpen.TRUNC) !== 0,
    append: (flags & LinuxOpen.APPEND) !== 0,
  };
}

function changesOf(request: Request<'setattr'>, now: bigint): AttributeChanges {
  const has = (bit: number): boolean => (request.valid & bit) !== 0;
  const timeOf = (bit: number, givenBit: number, given: Request<'setattr'>['mtime']): bigint | undefined => {
    if (!has(bit)) return undefined;
    return has(givenBit) ? joinTime(given.seconds, given.nanoseconds) : now;
  };
  return {
    mode: has(SetattrValid.MODE) ? request.mode & PERMISSION_BITS : undefined,
    uid: has(SetattrValid.UID) ? request.uid : undefined,
    gid: has(SetattrValid.GID) ? request.gid : undefined,
    size: has(SetattrValid.SIZE) ? toSafeNumber(request.size) : undefined,
    atime: timeOf(SetattrValid.ATIME, SetattrValid.ATIME_SET, request.atime),
    mtime: timeOf(SetattrValid.MTIME, SetattrValid.MTIME_SET, request.mtime),
  };
}

function withOwner(what: NewObject, { attachment }: Fid, gid: number): NewObject {
  return { ...what, uid: attachment.uid, gid: gid === NO_ID ? undefined : gid };
}

async function make(
  { fids }: Conversation,
  at: { fid: number; name: Name; gid: number },
  what: NewObject,
): Promise<{ qid: Qid }> {
  const folder = fids.get(at.fid);
  return { qid: (await editorOf(folder.node).create(checkName(at.name), withOwner(what, folder, at.gid))).qid };
}

async function xattrBytes(node: ServedNode, name: Name): Promise<Buffer | undefined> {
  const xattrs = (await node.xattrs?.()) ?? [];
  if (name === '') return nameToBytes(xattrs.map((xattr) => `${xattr.name}\0`).join('') as Name);
  return xattrs.find((xattr) => xattr.name === name)?.value;
}

/** A file that collects the value of an xattr from writes, and sets the xattr when its fid is clunked. */
function xattrWriter(node: ServedNode, { name, size, flags }: Request<'xattrcreate'>): OpenFile {
  const editor = editorOf(node);
  if (size > MAX_XATTR_VALUE_BYTES) throw new FsError('E2BIG');
  const value = Buffer.alloc(Number(size));
  let filled = 0;
  return {
    write(offset, data) {
      if (offset !== filled || offset + data.length > value.length) return Promise.reject(new FsError('EINVAL'));
      filled += data.copy(value, offset);
      return Promise.resolve(data.length);
    },
    async close() {
      if (filled !== value.length) throw new FsError('EINVAL', 'the value is shorter than announced');
      const exists = (await xattrBytes(node, name)) !== undefined;
      if (exists && flags & XATTR_CREATE) throw new FsError('EEXIST');
      if (!exists && flags & XATTR_REPLACE) throw new FsError('ENODATA');
      await editor.setXattr(name, value.length === 0 && flags & XATTR_REPLACE ? undefined : value);
    },
  };
}

export const linuxHandlers: Handlers<LinuxKind> = {
  async statfs({ fids, service }, { fid }) {
    fids.get(fid);
    return { ...(await service.diskSpace()), type: V9FS_MAGIC, fsid: 0n, nameLength: MAX_NAME_BYTES };
  },

  lopen: async ({ fids }, { fid, flags }) => openFid(fids, fids.unopened(fid), accessOf(flags)),

  async lcreate({ fids }, request) {
    const fid = fids.unopened(request.fid);
    const name = checkName(request.name);
    const access = accessOf(request.flags);
    const what = withOwner({ mode: S_IFREG | (request.mode & PERMISSION_BITS) }, fid, request.gid);
    let made: [ServedNode, OpenFile];
    let isCreation = true;
    try {
      made = await editorOf(fid.node).createAndOpen(name, what, access);
    } catch (error) {
      if (!hasCode(error, 'EEXIST') || request.flags & LinuxOpen.EXCL) throw error;
      const existing = await fid.node.child(name);
      if (isFolderNode(existing)) throw new FsError('EISDIR');
      made = [existing, await existing.open(access)];
      isCreation = false;
    }
    const [node, file] = made;
    fids.set(request.fid, { node, attachment: fid.attachment, opened: { access, file, isCreation } });
    return { qid: node.qid, iounit: 0 };
  },

  symlink: (conversation, request) => make(conversation, request, { mode: S_IFLNK | 0o777, target: request.target }),

  mkdir: (conversation, request) => make(conversation, request, { mode: S_IFDIR | (request.mode & PERMISSION_BITS) }),

  mknod(conversation, request) {
    const mode = (typeOf(request.mode) || S_IFREG) | (request.mode & PERMISSION_BITS);
    return make(conversation, request, { mode, rdev: joinDevice(request.major, request.minor) });
  },

  async link({ fids }, { fid, otherFid, name }) {
    await editorOf(fids.get(fid).node).link(checkName(name), fids.get(otherFid).node);
    return {};
  },

  async rename({ fids }, { fid, otherFid, name: toName }) {
    const [{ node }, { node: to }] = [fids.get(fid), fids.get(otherFid)];
    await fids.whileRemoving(to, checkName(toName), () => renameNode(node, toName, to));
    return {};
  },

  async renameat({ fids }, { fid, name, otherFid, newName }) {
    const [{ node: from }, { node: to }] = [fids.get(fid), fids.get(otherFid)];
    await fids.whileRemoving(to, checkName(newName), () => editorOf(from).rename(checkName(name), to, newName, true));
    return {};
  },

  async unlinkat({ fids }, { fid, name, flags }) {
    const { node } = fids.get(fid);
    await fids.whileRemoving(node, checkName(name), () => editorOf(node).unlink(name, (flags & AT_REMOVEDIR) !== 0));
    return {};
  },

  async readlink({ fids }, { fid }) {
    const { target } = await fids.get(fid).node.describe();
    if (target === undefined) throw new FsError('EINVAL');
    return { target };
  },

  async getattr({ fids, linkedVersion }, { fid, mask }) {
    const description = await fids.get(fid).node.describe();
    const { qid, attributes } = description;
    // Linux takes two names for one inode only if their versions are equal. Otherwise it caches the file twice.
    const isLinked = isFile(attributes.mode) && attributes.nlink > 1 && qid.version !== 0;
    // A stock client may ask for every bit, and could not decode the ACLs.
    const wantsAcls = mask === (GETATTR_BASIC | GETATTR_ACLS);
    return getattrReply(
      isLinked ? { ...description, qid: { ...qid, version: linkedVersion } } : description,
      wantsAcls,
    );
  },

  async setattr({ fids, service }, request) {
    await editorOf(fids.get(request.fid).node).change(changesOf(request, service.now()));
    return {};
  },

  async xattrwalk({ fids }, { fid, newfid, name }) {
    const { node, attachment } = fids.get(fid);
    fids.checkUnused(newfid);
    const bytes = await xattrBytes(node, name);
    if (!bytes) throw new FsError('ENODATA');
    const file: OpenFile = { read: (offset, count) => Promise.resolve(bytes.subarray(offset, offset + count)) };
    fids.set(newfid, { node, attachment, opened: { access: accessOf(LinuxOpen.RDONLY), file } });
    return { size: BigInt(bytes.length) };
  },

  xattrcreate({ fids }, request) {
    const fid = fids.unopened(request.fid);
    fid.opened = { access: accessOf(LinuxOpen.WRONLY), file: xattrWriter(fid.node, request) };
    return Promise.resolve({});
  },

  async readdir(conversation, request) {
    const fid = conversation.fids.get(request.fid);
    openedFor(fid, 'read');
    if (!isFolderNode(fid.node)) throw new FsError('ENOTDIR');
    const [offset, count] = [toSafeNumber(request.offset), ioLimit(conversation, request.count)];
    if (offset >= STAT_LISTING_OFFSET) return { data: await readStatEntries(fid, offset, count) };
    return { data: await readDirents(fid, offset, count) };
  },

  async fsync({ fids }, { fid }) {
    await fids.get(fid).node.sync?.();
    return {};
  },

  ...lockHandlers,
};
