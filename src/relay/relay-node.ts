import { crc32 } from 'node:zlib';
import {
  type AttributeChanges,
  isFile,
  isFolder,
  isSymlink,
  type NewObject,
  PERMISSION_BITS,
} from '../base/attributes.js';
import { FsError } from '../base/errors.js';
import type { Name } from '../base/names.js';
import { qidTypeOf } from '../styx/constants.js';
import type { Qid } from '../styx/messages.js';
import type { Access, Description, NodeEditor, OpenFile, ServedNode } from '../styx/server/service.js';
import {
  type Caller,
  type Filesystem,
  type NodeView,
  type OpenedFile,
  type Entry,
  ROOT_INO,
} from '../vfs/filesystem.js';

/** Caching 9P clients compare the qid's version, so it is a hash of the attributes that reveal a change. */
function qidOf({ ino, attributes: { mode, size, mtime, ctime } }: NodeView): Qid {
  return { type: qidTypeOf(mode), version: crc32(`${size} ${mtime} ${ctime}`) || 1, path: BigInt(ino) };
}

/** Presents one node of a cache to the 9P server, by translating each request into `Filesystem` calls. */
export class RelayNode implements ServedNode, NodeEditor {
  readonly edit: NodeEditor | undefined;

  readonly #filesystem: Filesystem;
  readonly #user: Caller;
  readonly #ino: number;
  /** For a file with several hard links: the entry that the client walked to. */
  readonly #walkedEntry: Entry | undefined;
  #view: NodeView;
  #isUncached = false;
  #opener: Caller | undefined;

  constructor(filesystem: Filesystem, user: Caller, ino = ROOT_INO, walkedEntry?: Entry) {
    this.#filesystem = filesystem;
    this.#user = user;
    this.#ino = ino;
    this.#view = filesystem.view(ino);
    this.#walkedEntry =
      this.#view.attributes.nlink > 1 && !isFolder(this.#view.attributes.mode) ? walkedEntry : undefined;
    this.edit = filesystem.readOnly ? undefined : this;
  }

  get qid(): Qid {
    return { ...qidOf(this.#view), ...(this.#isUncached && { version: 0 }) };
  }

  retain(): () => void {
    this.#filesystem.hold(this.#ino);
    return () => this.#filesystem.forget(this.#ino, 1);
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

  async open(access: Access): Promise<OpenFile> {
    const { mode, uid, gid } = this.#view.attributes;
    const { handles, readOnly } = this.#filesystem;
    const write = access.write || access.truncate;
    if (!isFile(mode)) throw new FsError(isSymlink(mode) ? 'ELOOP' : 'ENXIO');
    if (write && readOnly) throw new FsError('EROFS');
    // Under FUSE the kernel checks permissions. A relay has no kernel in front of it, and must check them itself.
    const granted = this.#user.uid === 0 ? 6 : mode >> (uid === this.#user.uid ? 6 : gid === this.#user.gid ? 3 : 0);
    if (((access.read ? 4 : 0) | (write ? 2 : 0)) & ~granted) throw new FsError('EACCES');
    if (!handles && access.truncate) await this.change({ size: 0 });
    return this.#asOpenFile(access, await handles?.open(this.#ino, { ...access, exclusive: false }, this.#user));
  }

  async create(name: Name, what: NewObject): Promise<RelayNode> {
    return this.#node(await this.#filesystem.create(this.#entryNamed(name), what, this.#user), name);
  }

  async createAndOpen(name: Name, mode: number, access: Access): Promise<[ServedNode, OpenFile]> {
    const opened = await this.#filesystem.handles?.create(
      this.#entryNamed(name),
      mode & PERMISSION_BITS,
      { ...access, exclusive: true },
      this.#user,
    );
    const node = opened ? this.#node(opened.ino, name) : await this.create(name, { mode });
    return [node, node.#asOpenFile(access, opened)];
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
    return this.#filesystem.change(this.#ino, changes, this.#opener ?? this.#user);
  }

  setXattr(name: Name, value: Buffer | undefined): Promise<void> {
    return this.#filesystem.setXattr(this.#ino, name, value, undefined, this.#user);
  }

  #asOpenFile({ append }: Access, opened: OpenedFile | undefined): OpenFile {
    const [filesystem, ino] = [this.#filesystem, this.#ino];
    const caller = (this.#opener = { ...this.#user, handle: opened?.handle });
    this.#isUncached = opened?.caching === 'never';
    this.#view = filesystem.view(ino);
    return {
      mayBlock: this.#isUncached,
      read: (offset, count, signal) => filesystem.read(ino, offset, count, { ...caller, abortSignal: () => signal }),
      write: (offset, data) => filesystem.write(ino, offset, data, { append, dropPrivileges: true }, caller),
      sync: () => filesystem.fsync(ino),
      close: async () => opened && filesystem.handles?.release(opened.handle),
    };
  }

  async #describe(ino: number, name: Name): Promise<Description> {
    const view = this.#filesystem.view(ino);
    if (ino === this.#ino) this.#view = view;
    const target = isSymlink(view.attributes.mode) ? await this.#filesystem.readLink(ino) : undefined;
    return { qid: qidOf(view), name, attributes: view.attributes, target };
  }

  /** A hard link keeps the entry that was walked to, even once removed, so that no other link is removed instead. */
  #entry(): Entry {
    return this.#walkedEntry ?? this.#filesystem.entryOf(this.#ino);
  }

  #entryNamed(name: Name): Entry {
    return { folder: this.#ino, name };
  }

  #node(ino: number, name?: Name): RelayNode {
    return new RelayNode(this.#filesystem, this.#user, ino, name && this.#entryNamed(name));
  }
}
