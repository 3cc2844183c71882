import { crc32 } from 'node:zlib';
import {
  type AttributeChanges,
  isFile,
  isFolder,
  isSymlink,
  type NewObject,
  PERMISSION_BITS,
  S_ISGID,
} from '../base/attributes.js';
import { FsError, unless } from '../base/errors.js';
import type { Name } from '../base/names.js';
import { qidTypeOf } from '../styx/constants.js';
import type { Qid } from '../styx/messages.js';
import type {
  Access,
  Bookmark,
  Description,
  LockHandle,
  NodeEditor,
  OpenFile,
  ServedNode,
  WalkedEntry,
} from '../styx/server/service.js';
import {
  type Caller,
  type Filesystem,
  type NodeView,
  type OpenedFile,
  type Entry,
  ROOT_INO,
} from '../vfs/filesystem.js';
import type { RelayLocks } from './relay-locks.js';

/** What all nodes of a relay share. */
export interface Relayed {
  filesystem: Filesystem;
  /** The user who runs the relay. */
  user: Caller & { groups?: readonly number[] };
  locks: RelayLocks;
}

const hasOtherNames = ({ attributes }: NodeView): boolean => attributes.nlink > 1 && !isFolder(attributes.mode);

/** Caching 9P clients compare the qid's version, so it is a hash of the attributes that reveal a change. */
function qidOf({ ino, attributes: { mode, size, mtime, ctime } }: NodeView): Qid {
  return { type: qidTypeOf(mode), version: crc32(`${size} ${mtime} ${ctime}`) || 1, path: BigInt(ino) };
}

/** Presents one node of a cache to the 9P server, by translating each request into `Filesystem` calls. */
export class RelayNode implements ServedNode, NodeEditor {
  readonly edit: NodeEditor | undefined;

  readonly #relayed: Relayed;
  readonly #filesystem: Filesystem;
  readonly #user: Caller;
  readonly #ino: number;
  #walkedEntry: WalkedEntry | undefined;
  #view: NodeView;
  #isUncached = false;
  #opener: Caller | undefined;

  constructor(relayed: Relayed, ino = ROOT_INO, walkedEntry?: Entry | WalkedEntry) {
    const { filesystem } = (this.#relayed = relayed);
    this.#filesystem = filesystem;
    this.#user = relayed.user;
    this.#ino = ino;
    this.#view = filesystem.view(ino);
    this.#walkedEntry = walkedEntry && { hadOtherNames: hasOtherNames(this.#view), ...walkedEntry };
    this.edit = filesystem.readOnly ? undefined : this;
  }

  get qid(): Qid {
    return { ...qidOf(this.#view), ...(this.#isUncached && { version: 0 }) };
  }

  bookmark(): Bookmark {
    return { qid: this.qid, entry: this.#walkedEntry };
  }

  resume({ qid, entry }: Bookmark): RelayNode {
    return new RelayNode(this.#relayed, Number(qid.path), entry);
  }

  noteRenamed(folder: ServedNode, name: Name): void {
    this.#walkedEntry &&= { ...this.#walkedEntry, folder: Number(folder.qid.path), name };
  }

  async describe(): Promise<Description> {
    await this.#filesystem.refresh?.(this.#ino);
    const name = this.#ino === ROOT_INO ? ('/' as Name) : this.#entry().name;
    return { ...(await this.#describe(this.#ino, name)), qid: this.qid };
  }

  xattrs(): ReturnType<Filesystem['xattrs']> {
    return this.#filesystem.xattrs(this.#ino);
  }

  async parent(): Promise<ServedNode> {
    return this.#node(this.#entry().folder);
  }

  async child(name: Name): Promise<RelayNode> {
    const ino = await this.#filesystem.lookup(this.#entryNamed(name));
    if (ino === 0) throw new FsError('ENOENT');
    return this.#node(ino, name);
  }

  async list(): Promise<Description[]> {
    const described: Promise<Description>[] = [];
    await this.#filesystem.list(
      this.#ino,
      0,
      ({ name, ino, offset }) => offset <= 2 || described.push(this.#describe(ino, name)) > 0,
    );
    return Promise.all(described);
  }

  async open(access: Access, isGranted = false): Promise<OpenFile> {
    const { mode, uid, gid } = this.#filesystem.view(this.#ino).attributes;
    const { handles, readOnly } = this.#filesystem;
    const write = access.write || access.truncate;
    if (!isFile(mode)) throw new FsError(isSymlink(mode) ? 'ELOOP' : 'ENXIO');
    if (write && readOnly) throw new FsError('EROFS');
    // Under FUSE the kernel checks permissions. A relay has no kernel in front of it, and must check them itself.
    const isMember = gid === this.#user.gid || this.#relayed.user.groups?.includes(gid) === true;
    const granted = isGranted || this.#user.uid === 0 ? 6 : mode >> (uid === this.#user.uid ? 6 : isMember ? 3 : 0);
    if (((access.read ? 4 : 0) | (write ? 2 : 0)) & ~granted) throw new FsError('EACCES');
    if (!handles && access.truncate) await this.change({ size: 0 });
    const opened = await handles?.open(this.#ino, { ...access, exclusive: false }, this.#user);
    // Any empty file looks like a device, but one that the client has just created is none.
    return this.#asOpenFile(access, opened, opened?.isDevice === true && !isGranted);
  }

  openLocks(): LockHandle {
    return this.#relayed.locks.open(this.#ino);
  }

  sync(): Promise<void> {
    return this.#filesystem.fsync(this.#ino);
  }

  async create(name: Name, { uid, gid, ...what }: NewObject): Promise<RelayNode> {
    const owner = this.#ownerOfNew(uid, gid);
    const node = this.#node(await this.#filesystem.create(this.#entryNamed(name), what, owner), name);
    await node.#giveTo(owner);
    return node;
  }

  async createAndOpen(name: Name, what: NewObject, access: Access): Promise<[ServedNode, OpenFile]> {
    const { handles } = this.#filesystem;
    const owner = this.#ownerOfNew(what.uid, what.gid);
    const request = { ...access, exclusive: true };
    const opened = await handles?.create(this.#entryNamed(name), what.mode & PERMISSION_BITS, request, owner);
    try {
      const node = opened ? this.#node(opened.ino, name) : await this.create(name, what);
      if (opened) await node.#giveTo(owner);
      return [node, node.#asOpenFile(access, opened)];
    } catch (error) {
      if (opened) await handles?.release(opened.handle);
      throw error;
    }
  }

  link(name: Name, existing: ServedNode): Promise<void> {
    return this.#filesystem.link(this.#entryNamed(name), (existing as RelayNode).#ino, this.#user);
  }

  async unlink(name: Name, expectFolder?: boolean): Promise<void> {
    const folder = expectFolder ?? isFolder((await this.child(name)).#view.attributes.mode);
    await this.#filesystem.remove(this.#entryNamed(name), folder, this.#user);
  }

  rename(name: Name, toFolder: ServedNode, toName: Name, mayReplace: boolean): Promise<void> {
    return this.#filesystem.rename(
      this.#entryNamed(name),
      (toFolder as RelayNode).#entryNamed(toName),
      mayReplace,
      this.#user,
    );
  }

  change(changes: AttributeChanges): Promise<void> {
    return this.#filesystem.change(this.#ino, { ...changes, mayMeanNow: true }, this.#opener ?? this.#user);
  }

  setXattr(name: Name, value: Buffer | undefined): Promise<void> {
    return this.#filesystem.setXattr(this.#ino, name, value, undefined, this.#user);
  }

  /** Only root may make objects for others. */
  #ownerOfNew(uid = this.#user.uid, gid = this.#user.gid): Caller {
    if (this.#user.uid !== 0) return this.#user;
    const folder = this.#filesystem.view(this.#ino).attributes;
    return { uid, gid: folder.mode & S_ISGID ? folder.gid : gid };
  }

  /** Without a journal, an object is created for the user who attached to the server. A server may refuse to change that. */
  async #giveTo({ uid, gid }: Caller): Promise<void> {
    const { attributes } = this.#view;
    const isOwn = uid === this.#user.uid && gid === this.#user.gid;
    // diod would change the owner of a symlink's target.
    if (isOwn || (uid === attributes.uid && gid === attributes.gid) || isSymlink(attributes.mode)) return;
    await unless(['EPERM', 'EACCES', 'EINVAL', 'EOPNOTSUPP'], this.change({ uid, gid }));
  }

  #asOpenFile({ append }: Access, opened: OpenedFile | undefined, mayBeDevice = false): OpenFile {
    const [filesystem, ino] = [this.#filesystem, this.#ino];
    const caller = (this.#opener = { ...this.#user, handle: opened?.handle });
    this.#isUncached = opened?.caching === 'never';
    this.#view = filesystem.view(ino);
    return {
      mayBlock: this.#isUncached,
      read: (offset, count, signal) => filesystem.read(ino, offset, count, { ...caller, abortSignal: () => signal }),
      write: (offset, data) => filesystem.write(ino, offset, data, { append, dropPrivileges: true }, caller),
      canReopen: () => !mayBeDevice && this.#hasName(),
      close: async () => opened && filesystem.handles?.release(opened.handle),
    };
  }

  #hasName(): boolean {
    try {
      return this.#filesystem.view(this.#ino).attributes.nlink > 0;
    } catch (error) {
      this.#filesystem.noteFailure(error);
      return false;
    }
  }

  async #describe(ino: number, name: Name): Promise<Description> {
    const view = this.#filesystem.view(ino);
    if (ino === this.#ino) this.#view = view;
    const target = isSymlink(view.attributes.mode) ? await this.#filesystem.readLink(ino) : undefined;
    return { qid: qidOf(view), name, attributes: view.attributes, target };
  }

  /** A hard link keeps the entry that was walked to, even once removed, so that no other link is removed instead. */
  #entry(): Entry {
    const walked = this.#walkedEntry;
    const isLinked = walked && (walked.hadOtherNames || hasOtherNames(this.#filesystem.view(this.#ino)));
    return isLinked ? walked : this.#filesystem.entryOf(this.#ino);
  }

  #entryNamed(name: Name): Entry {
    return { folder: this.#ino, name };
  }

  #node(ino: number, name?: Name): RelayNode {
    return new RelayNode(this.#relayed, ino, name && this.#entryNamed(name));
  }
}
