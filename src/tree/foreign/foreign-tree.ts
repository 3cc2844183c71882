import {
  type AttributeChanges,
  type DiskSpace,
  isFile,
  isFolder,
  isSymlink,
  type NewObject,
  PERMISSION_BITS,
  type Xattr,
} from '../../base/attributes.js';
import { FsError, hasCode, unless } from '../../base/errors.js';
import type { Name } from '../../base/names.js';
import type { Feature, Tree, TreeFile, TreeNode, TreeStat, TreeWatcher } from '../tree.js';
import type { Path } from './connection.js';
import type { ForeignStat, OpenAccess } from './dialect.js';
import type { ForeignFile } from './file.js';
import type { ForeignServer } from './server.js';

/** 9P has no way to tell of a change. */
const DEAF: TreeWatcher = {
  isWatching: () => true,
  tokens: () => [],
  unwatch: () => undefined,
  take: () => ({ events: [], lost: false }),
  onEvents: () => undefined,
};

/** The controller looks at an object several times in one job, and one look serves for all. */
const STAT_REUSE_MS = 20;

const startsWith = (path: Path, prefix: Path): boolean =>
  prefix.length <= path.length && prefix.every((name, index) => name === path[index]);

/** A foreign 9P server behind the interface that the controller knows. */
export class ForeignTree implements Tree {
  readonly watcher = DEAF;
  readonly reusesBackingIds = true;
  readonly #openNodes = new OpenNodes();

  constructor(
    readonly server: ForeignServer,
    readonly location: string,
    readonly lacks: readonly Feature[],
  ) {}

  onUnreachable(listener: (reason: string) => void): void {
    this.server.onFailure(() => listener('its upstream server is away'));
  }

  async root(): Promise<TreeNode> {
    const stat = await this.server.stat([]);
    if (!stat) throw new FsError('EIO', 'the upstream server has lost its root');
    return new ForeignNode(this.server, this.#openNodes, [], stat);
  }

  async diskSpace(): Promise<DiskSpace> {
    return (await this.server.calls()).diskSpace();
  }

  close(): void {
    this.server.close();
  }
}

/** The open nodes of one tree. A change made through one node can outdate the path and the last stat of any other. */
class OpenNodes {
  readonly #nodes = new Set<ForeignNode>();
  #changeCount = 0;

  /** Rises with each change made through the tree. A stat that was taken at a lower count is out of date. */
  get changeCount(): number {
    return this.#changeCount;
  }

  add(node: ForeignNode): void {
    this.#nodes.add(node);
  }

  delete(node: ForeignNode): void {
    this.#nodes.delete(node);
  }

  noteChange(): void {
    this.#changeCount++;
  }

  noteRename(from: Path, to: Path): void {
    for (const node of this.#nodes) node.followRename(from, to);
  }
}

/** An object on a foreign server, addressed by its path and recognized by its backing id. */
class ForeignNode implements TreeNode {
  readonly #server: ForeignServer;
  readonly #openNodes: OpenNodes;
  #path: Path;
  #last: ForeignStat;
  #seen: { changeCount: number; atMs: number };
  #kept: ForeignFile | undefined;
  #isNameless = false;

  constructor(server: ForeignServer, openNodes: OpenNodes, path: Path, stat: ForeignStat) {
    this.#server = server;
    this.#openNodes = openNodes;
    this.#path = path;
    this.#last = stat;
    this.#seen = { changeCount: openNodes.changeCount, atMs: performance.now() };
    openNodes.add(this);
  }

  /** Once its path leads elsewhere, all that can be said of it is how it was last seen. */
  async stat(): Promise<TreeStat> {
    const { changeCount } = this.#openNodes;
    if (
      !this.#isNameless &&
      (this.#seen.changeCount !== changeCount || performance.now() - this.#seen.atMs > STAT_REUSE_MS)
    ) {
      const stat = await this.#server.stat(this.#path);
      const { attributes } = this.#last;
      this.#isNameless = stat?.backingId !== this.#last.backingId;
      const nlink = isFolder(attributes.mode) ? 0 : attributes.nlink - 1;
      this.#last = stat && !this.#isNameless ? stat : { ...this.#last, attributes: { ...attributes, nlink } };
      this.#seen = { changeCount, atMs: performance.now() };
    }
    return { backingId: this.#last.backingId, volume: 0, attributes: this.#last.attributes };
  }

  async target(): Promise<Name> {
    return this.#isNameless ? ('' as Name) : this.#server.readLink(this.#path);
  }

  async xattrs(): Promise<Xattr[]> {
    return this.#isNameless ? [] : ((await unless(['ENOENT'], (await this.#server.calls()).xattrs(this.#path))) ?? []);
  }

  async child(name: Name): Promise<TreeNode | undefined> {
    const path = [...this.#folder(), name];
    const stat = await this.#server.stat(path);
    return stat && new ForeignNode(this.#server, this.#openNodes, path, stat);
  }

  async names(): Promise<Name[]> {
    return (await (await this.#server.calls()).list(this.#folder())).map(({ name }) => name);
  }

  async keepReadable(): Promise<void> {
    if (isFile(this.#last.attributes.mode))
      this.#kept ??= await unless(['EACCES'], this.#open({ read: true, write: false }));
  }

  async open({ read = false, write = false, asOwner = false }): Promise<TreeFile> {
    if (this.#isNameless && this.#kept?.isConnected && !write) return this.#kept.share();
    try {
      return await this.#open({ read, write });
    } catch (error) {
      if (!asOwner || !hasCode(error, 'EACCES')) throw error;
      const mode = this.#last.attributes.mode & PERMISSION_BITS;
      await this.change({ mode: mode | 0o600 }).catch(() => Promise.reject(error as Error));
      return this.#open({ read, write }).finally(() => this.change({ mode }));
    }
  }

  create(name: Name, what: NewObject): Promise<void> {
    return this.#changing(this.#server.create(this.#folder(), name, { ...what, mode: what.mode & ~0o7000 }));
  }

  async link(name: Name, existing: TreeNode): Promise<void> {
    await this.#changing((await this.#server.calls()).link(this.#folder(), name, (existing as ForeignNode).#path));
  }

  async unlink(name: Name, folder: boolean): Promise<void> {
    await this.#changing((await this.#server.calls()).remove(this.#folder(), name, folder));
  }

  async rename(name: Name, toFolder: TreeNode, toName: Name, mayReplace: boolean): Promise<void> {
    const [from, destination] = [[...this.#folder(), name], (toFolder as ForeignNode).#folder()];
    await this.#changing(this.#server.rename(this.#path, name, destination, toName, mayReplace));
    this.#openNodes.noteRename(from, [...destination, toName]);
  }

  /** Updates the node's path if the rename moved the node or a folder above it. */
  followRename(from: Path, to: Path): void {
    if (startsWith(this.#path, from)) this.#path = [...to, ...this.#path.slice(from.length)];
  }

  /** Servers follow symlinks when they change attributes, so those of a symlink are left alone. */
  async change(changes: AttributeChanges): Promise<void> {
    if (
      this.#isNameless ||
      isSymlink(this.#last.attributes.mode) ||
      Object.values(changes).every((value) => value === undefined)
    )
      return;
    await this.#changing(this.#server.change(this.#path, this.#last.backingId, changes));
  }

  async setXattr(name: Name, value: Buffer | undefined): Promise<void> {
    if (this.#isNameless || isSymlink(this.#last.attributes.mode)) throw new FsError('EPERM');
    await unless(['ENODATA'], this.#changing((await this.#server.calls()).setXattr(this.#path, name, value)));
  }

  watch(): void {
    // There are no events to ask for.
  }

  close(): void {
    this.#kept?.close();
    this.#openNodes.delete(this);
  }

  #folder(): Path {
    if (this.#isNameless) throw new FsError('ENOENT');
    if (!isFolder(this.#last.attributes.mode)) throw new FsError('ENOTDIR');
    return this.#path;
  }

  async #open(access: OpenAccess): Promise<ForeignFile> {
    const vet = ({ backingId, attributes: { mode } }: ForeignStat): boolean => {
      if (backingId !== this.#last.backingId || this.#isNameless) throw new FsError('ESTALE');
      if (!isFile(mode) && !isFolder(mode)) throw new FsError(isSymlink(mode) ? 'ELOOP' : 'ENXIO');
      return true;
    };
    const file = (await this.#server.open(this.#path, access, vet)) as ForeignFile;
    file.onChange(() => this.#openNodes.noteChange());
    return file;
  }

  #changing(work: Promise<void>): Promise<void> {
    return work.finally(() => this.#openNodes.noteChange());
  }
}
