import { DEFAULT_ACL } from '../../base/acl.js';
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

/** A watcher that never has events, since 9P cannot report changes. */
const SILENT_WATCHER: TreeWatcher = {
  isWatching: () => true,
  tokens: () => [],
  unwatch: () => undefined,
  take: () => ({ events: [], lost: false }),
  onEvents: () => undefined,
};

/** How long a stat is reused. The controller stats an object several times in one job, and one request is enough. */
const STAT_REUSE_MS = 20;

const startsWith = (path: Path, prefix: Path): boolean =>
  prefix.length <= path.length && prefix.every((name, index) => name === path[index]);

/** A foreign 9P server as a `Tree`, so that a controller can serve it. */
export class ForeignTree implements Tree {
  readonly watcher = SILENT_WATCHER;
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

  /** Runs work that removes the name at the path, and tells the kept nodes for which it was the last. */
  async removingName(path: Path, work: () => Promise<void>): Promise<void> {
    const last: ForeignNode[] = [];
    for (const node of [...this.#nodes].filter((each) => each.isKeptAt(path)))
      if ((await node.stat()).attributes.nlink === 1 && node.isKeptAt(path)) last.push(node);
    await work();
    for (const node of last) node.noteRemoved();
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
  #lastStat: ForeignStat;
  #lastStatTaken: { changeCount: number; atMs: number };
  #readableFile: ForeignFile | undefined;
  #hasLostPath = false;
  #isKept = false;
  #isRemoved = false;

  constructor(server: ForeignServer, openNodes: OpenNodes, path: Path, stat: ForeignStat) {
    this.#server = server;
    this.#openNodes = openNodes;
    this.#path = path;
    this.#lastStat = stat;
    this.#lastStatTaken = { changeCount: openNodes.changeCount, atMs: performance.now() };
    openNodes.add(this);
  }

  /** Once the path no longer leads to this object, returns its last known attributes with the link count lowered. */
  async stat(): Promise<TreeStat> {
    const { changeCount } = this.#openNodes;
    if (
      !this.#hasLostPath &&
      (this.#lastStatTaken.changeCount !== changeCount || performance.now() - this.#lastStatTaken.atMs > STAT_REUSE_MS)
    ) {
      const stat = await this.#server.stat(this.#path);
      const { attributes } = this.#lastStat;
      this.#hasLostPath = stat?.backingId !== this.#lastStat.backingId;
      const nlink = isFolder(attributes.mode) ? 0 : attributes.nlink - 1;
      this.#lastStat = stat && !this.#hasLostPath ? stat : { ...this.#lastStat, attributes: { ...attributes, nlink } };
      this.#lastStatTaken = { changeCount, atMs: performance.now() };
    }
    return { backingId: this.#lastStat.backingId, volume: 0, attributes: this.#lastStat.attributes };
  }

  async target(): Promise<Name> {
    return this.#hasLostPath ? ('' as Name) : this.#server.readLink(this.#path);
  }

  async xattrs(): Promise<Xattr[]> {
    return this.#hasLostPath ? [] : ((await unless(['ENOENT'], (await this.#server.calls()).xattrs(this.#path))) ?? []);
  }

  async hasDefaultAcl(): Promise<boolean> {
    return (await (await this.#server.calls()).xattrs(this.#folderPath(), DEFAULT_ACL)).length > 0;
  }

  async child(name: Name): Promise<TreeNode | undefined> {
    const path = [...this.#folderPath(), name];
    const stat = await this.#server.stat(path);
    return stat && new ForeignNode(this.#server, this.#openNodes, path, stat);
  }

  async names(): Promise<Name[]> {
    return (await (await this.#server.calls()).list(this.#folderPath())).entries.map(({ name }) => name);
  }

  mayHaveMoved(): boolean {
    return !this.#isRemoved;
  }

  isKeptAt(path: Path): boolean {
    return this.#isKept && !this.#hasLostPath && path.length === this.#path.length && startsWith(this.#path, path);
  }

  noteRemoved(): void {
    this.#isRemoved = true;
  }

  async keepReadable(): Promise<void> {
    this.#isKept = true;
    if (isFile(this.#lastStat.attributes.mode))
      this.#readableFile ??= await unless(['EACCES'], this.#open({ read: true, write: false }));
  }

  async open({ read = false, write = false, asOwner = false }): Promise<TreeFile> {
    if (this.#hasLostPath && this.#readableFile?.isConnected && !write) return this.#readableFile.share();
    try {
      return await this.#open({ read, write });
    } catch (error) {
      if (!asOwner || !hasCode(error, 'EACCES')) throw error;
      const mode = this.#lastStat.attributes.mode & PERMISSION_BITS;
      await this.change({ mode: mode | 0o600 }).catch(() => Promise.reject(error as Error));
      return this.#open({ read, write }).finally(() => this.change({ mode }));
    }
  }

  async create(name: Name, what: NewObject): Promise<void> {
    await this.#countAsChange(this.#server.create(this.#folderPath(), name, { ...what, mode: what.mode & ~0o7000 }));
  }

  async link(name: Name, existing: TreeNode): Promise<void> {
    await this.#countAsChange(
      (await this.#server.calls()).link(this.#folderPath(), name, (existing as ForeignNode).#path),
    );
  }

  async unlink(name: Name, folder: boolean): Promise<void> {
    await this.#openNodes.removingName([...this.#folderPath(), name], async () =>
      this.#countAsChange((await this.#server.calls()).remove(this.#folderPath(), name, folder)),
    );
  }

  async rename(name: Name, toFolder: TreeNode, toName: Name, mayReplace: boolean): Promise<void> {
    const [from, destination] = [[...this.#folderPath(), name], (toFolder as ForeignNode).#folderPath()];
    await this.#openNodes.removingName([...destination, toName], () =>
      this.#countAsChange(this.#server.rename(this.#path, name, destination, toName, mayReplace)),
    );
    this.#openNodes.noteRename(from, [...destination, toName]);
  }

  /** Updates the node's path if the rename moved the node or a folder above it. */
  followRename(from: Path, to: Path): void {
    if (startsWith(this.#path, from)) this.#path = [...to, ...this.#path.slice(from.length)];
  }

  /** Does nothing for a symlink, since servers would follow it and change its target. */
  async change(changes: AttributeChanges): Promise<void> {
    if (
      this.#hasLostPath ||
      isSymlink(this.#lastStat.attributes.mode) ||
      Object.values(changes).every((value) => value === undefined)
    )
      return;
    await this.#countAsChange(this.#server.change(this.#path, this.#lastStat.backingId, changes));
  }

  async setXattr(name: Name, value: Buffer | undefined): Promise<void> {
    if (this.#hasLostPath || isSymlink(this.#lastStat.attributes.mode)) throw new FsError('EPERM');
    await unless(['ENODATA'], this.#countAsChange((await this.#server.calls()).setXattr(this.#path, name, value)));
  }

  watch(): void {
    // 9P has no change events.
  }

  close(): void {
    this.#readableFile?.close();
    this.#openNodes.delete(this);
  }

  #folderPath(): Path {
    if (this.#hasLostPath) throw new FsError('ENOENT');
    if (!isFolder(this.#lastStat.attributes.mode)) throw new FsError('ENOTDIR');
    return this.#path;
  }

  async #open(access: OpenAccess): Promise<ForeignFile> {
    const shouldOpen = ({ backingId, attributes: { mode } }: ForeignStat): boolean => {
      if (backingId !== this.#lastStat.backingId || this.#hasLostPath) throw new FsError('ESTALE');
      if (!isFile(mode) && !isFolder(mode)) throw new FsError(isSymlink(mode) ? 'ELOOP' : 'ENXIO');
      return true;
    };
    const file = (await this.#server.open(this.#path, access, shouldOpen)) as ForeignFile;
    file.onChange(() => this.#openNodes.noteChange());
    return file;
  }

  async #countAsChange(work: Promise<unknown>): Promise<void> {
    await work.finally(() => this.#openNodes.noteChange());
  }
}
