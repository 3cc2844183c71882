/** Handlers for the requests that only 9P2000 and 9P2000.u have. */
import {
  type AttributeChanges,
  isDevice,
  isFile,
  isFolder,
  isSymlink,
  joinDevice,
  joinTime,
  type NewObject,
  PERMISSION_BITS,
} from '../../base/attributes.js';
import { FsError } from '../../base/errors.js';
import { checkName, type Name, NO_NAME } from '../../base/names.js';
import { DMLINK, fromClassicMode, toStat, UNCHANGED_32, UNCHANGED_64 } from '../classic-stat.js';
import { ACCESS_MASK, type Dialect, OpenMode } from '../constants.js';
import type { ClassicKind, Stat } from '../messages.js';
import { editorOf, type Handlers, isFolderNode, openFid, renameNode, toSafeNumber } from './fids.js';
import type { Access, OpenFile, ServedNode } from './service.js';

function accessOf(mode: number): Access {
  const use = mode & ACCESS_MASK;
  return {
    read: use !== OpenMode.WRITE,
    write: use === OpenMode.WRITE || use === OpenMode.RDWR,
    truncate: (mode & OpenMode.TRUNC) !== 0,
    append: (mode & OpenMode.APPEND) !== 0,
  };
}

function specialObject(mode: number, extension: Name): NewObject {
  if (isSymlink(mode)) return { mode, target: extension };
  if (!isDevice(mode)) return { mode };
  const [, major, minor] = /^[bc] (\d+) (\d+)$/.exec(extension) ?? [];
  if (major === undefined) throw new FsError('EINVAL', 'a device is described as "b MAJOR MINOR" or "c MAJOR MINOR"');
  return { mode, rdev: joinDevice(Number(major), Number(minor)) };
}

function idOf(numeric: number | undefined, text: Name): number | undefined {
  if (numeric !== undefined && numeric !== UNCHANGED_32) return numeric;
  if (text === '') return undefined;
  if (!/^\d{1,9}$/.test(text)) throw new FsError('EINVAL', 'owners are given by number');
  return Number(text);
}

function changesOf(stat: Stat, dialect: Dialect, folder: boolean): AttributeChanges {
  const mode = stat.mode === UNCHANGED_32 ? undefined : fromClassicMode(stat.mode, dialect);
  if (mode !== undefined && isFolder(mode) !== folder) throw new FsError('EINVAL', 'the directory bit cannot change');
  const timeOf = (seconds: number): bigint | undefined =>
    seconds === UNCHANGED_32 ? undefined : joinTime(BigInt(seconds), 0);
  return {
    mode: mode === undefined ? undefined : mode & PERMISSION_BITS,
    uid: idOf(stat.numericUid, stat.uid),
    gid: idOf(stat.numericGid, stat.gid),
    size: stat.length === UNCHANGED_64 || (folder && stat.length === 0n) ? undefined : toSafeNumber(stat.length),
    atime: timeOf(stat.atime),
    mtime: timeOf(stat.mtime),
  };
}

export const classicHandlers: Handlers<ClassicKind> = {
  async open({ fids }, { fid: number, mode }) {
    const fid = fids.unopened(number);
    const reply = await openFid(fids, fid, accessOf(mode));
    fid.removeOnClunk = (mode & OpenMode.RCLOSE) !== 0;
    return reply;
  },

  async create({ fids, dialect }, request) {
    const fid = fids.unopened(request.fid);
    const { perm, extension = NO_NAME } = request;
    const name = checkName(request.name);
    const access = accessOf(request.mode);
    const folder = editorOf(fid.node);
    const { attachment } = fid;
    const { attributes } = await fid.node.describe();
    let mode = fromClassicMode(perm, dialect, extension);
    // As Tcreate specifies, the new object gets no permission that its folder lacks, but for a file's execute bits.
    mode &= ~(isFolder(mode) ? 0o777 : 0o666) | attributes.mode;
    // It also gets the group of its folder.
    const owner = { uid: attachment.uid, gid: attachment.uid === undefined ? undefined : attributes.gid };

    let made: [ServedNode, OpenFile];
    if (dialect === '9P2000.u' && perm & DMLINK) {
      await folder.link(name, fids.get(Number.parseInt(extension, 10)).node);
      made = [await fid.node.child(name), {}];
    } else if (isFile(mode)) made = await folder.createAndOpen(name, { mode, ...owner }, access);
    else if (isFolder(mode) && access.write) throw new FsError('EISDIR');
    else made = [await folder.create(name, { ...specialObject(mode, extension), ...owner }), {}];
    const [node, file] = made;
    const opened = { access, file, isCreation: file.write !== undefined };
    fids.set(request.fid, { node, attachment, opened, removeOnClunk: (request.mode & OpenMode.RCLOSE) !== 0 });
    return { qid: node.qid, iounit: 0 };
  },

  async stat({ fids, dialect }, { fid }) {
    return { stat: toStat(await fids.get(fid).node.describe(), dialect) };
  },

  async wstat({ fids, dialect }, { fid, stat }) {
    const { node } = fids.get(fid);
    const changes = changesOf(stat, dialect, isFolderNode(node));
    const changesAttributes = Object.values(changes).some((value) => value !== undefined);
    // The rename is the likeliest part to fail, so it goes first: if it fails, nothing has changed.
    if (stat.name !== '' && stat.name !== (await node.describe()).name) await renameNode(node, checkName(stat.name));
    if (changesAttributes) await editorOf(node).change(changes);
    else if (stat.name === '') await node.sync?.();
    return {};
  },
};
