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
  /** They are told when a rename changes their paths. */
  readonly openNodes = new Set<ForeignNode>();
  /** Goes up with each change, which outdates every stat. */
  changes = 0;

  constructor(
    readonly server: ForeignServer,
    readonly location: string,
    readonly lacks: readonly Feature[],
  ) {}

  onUnreachable(listener: (reason: string) => void): void {
    this.server.onFailure = () => listener('its upstream server is away');
  }

  async root(): Promise<TreeNode> {
    const stat = await this.server.stat([]);
    if (!stat) throw new FsError('EIO', 'the upstream server has lost its root');
    return new ForeignNode(this, [], stat);
  }

  async diskSpace(): Promise<DiskSpace> {
    return (await this.server.calls()).diskSpace();
  }

  close(): void {
    this.server.close();
  }
}

class ForeignNode implements TreeNode {
  path: Path;

  readonly #tree: ForeignTree;
  readonly #server: ForeignServer;
  #last: ForeignStat;
  #seen: { changes: number; atMs: number };
  #kept: ForeignFile | undefined;
  #isNameless = false;

  constructor(tree: ForeignTree, path: Path, stat: ForeignStat) {
    this.#tree = tree;
    this.#server = tree.server;
    this.path = path;
    this.#last = stat;
    this.#seen = { changes: tree.changes, atMs: performance.now() };
    tree.openNodes.add(this);
  }

  /** Once its path leads elsewhere, all that can be said of it is how it was last seen. */
  async stat(): Promise<TreeStat> {
    const { changes } = this.#tree;
    if (!this.#isNameless && (this.#seen.changes !== changes || performance.now() - this.#seen.atMs > STAT_REUSE_MS)) {
      const stat = await this.#server.stat(this.path);
      const { attributes } = this.#last;
      this.#isNameless = stat?.backingId !== this.#last.backingId;
      const nlink = isFolder(attributes.mode) ? 0 : attributes.nlink - 1;
      this.#last = stat && !this.#isNameless ? stat : { ...this.#last, attributes: { ...attributes, nlink } };
      this.#seen = { changes, atMs: performance.now() };
    }
    return { backingId: this.#last.backingId, volume: 0, attributes: this.#last.attributes };
  }

  async target(): Promise<Name> {
    return this.#isNameless ? ('' as Name) : this.#server.readLink(this.path);
  }

  async xattrs(): Promise<Xattr[]> {
    return this.#isNameless ? [] : ((await unless(['ENOENT'], (await this.#server.calls()).xattrs(this.path))) ?? []);
  }

  async child(name: Name): Promise<TreeNode | undefined> {
    const path = [...this.#folder(), name];
    const stat = await this.#server.stat(path);
    return stat && new ForeignNode(this.#tree, path, stat);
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
    await this.#changing((await this.#server.calls()).link(this.#folder(), name, (existing as ForeignNode).path));
  }

  async unlink(name: Name, folder: boolean): Promise<void> {
    await this.#changing((await this.#server.calls()).remove(this.#folder(), name, folder));
  }

  async rename(name: Name, toFolder: TreeNode, toName: Name, mayReplace: boolean): Promise<void> {
    const [from, destination] = [[...this.#folder(), name], (toFolder as ForeignNode).#folder()];
    await this.#changing(this.#server.rename(this.path, name, destination, toName, mayReplace));
    for (const node of this.#tree.openNodes) {
      if (startsWith(node.path, from)) node.path = [...destination, toName, ...node.path.slice(from.length)];
    }
  }

  /** Servers follow symlinks when they change attributes, so those of a symlink are left alone. */
  async change(changes: AttributeChanges): Promise<void> {
    if (
      this.#isNameless ||
      isSymlink(this.#last.attributes.mode) ||
      Object.values(changes).every((value) => value === undefined)
    )
      return;
    await this.#changing(this.#server.change(this.path, this.#last.backingId, changes));
  }

  async setXattr(name: Name, value: Buffer | undefined): Promise<void> {
    if (this.#isNameless || isSymlink(this.#last.attributes.mode)) throw new FsError('EPERM');
    await unless(['ENODATA'], this.#changing((await this.#server.calls()).setXattr(this.path, name, value)));
  }

  watch(): void {
    // There are no events to ask for.
  }

  close(): void {
    this.#kept?.close();
    this.#tree.openNodes.delete(this);
  }

  #folder(): Path {
    if (this.#isNameless) throw new FsError('ENOENT');
    if (!isFolder(this.#last.attributes.mode)) throw new FsError('ENOTDIR');
    return this.path;
  }

  async #open(access: OpenAccess): Promise<ForeignFile> {
    const vet = ({ backingId, attributes: { mode } }: ForeignStat): boolean => {
      if (backingId !== this.#last.backingId || this.#isNameless) throw new FsError('ESTALE');
      if (!isFile(mode) && !isFolder(mode)) throw new FsError(isSymlink(mode) ? 'ELOOP' : 'ENXIO');
      return true;
    };
    const file = (await this.#server.open(this.path, access, vet)) as ForeignFile;
    file.onChange = () => this.#tree.changes++;
    return file;
  }

  #changing(work: Promise<void>): Promise<void> {
    return work.finally(() => this.#tree.changes++);
  }
}
