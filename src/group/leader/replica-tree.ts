/**
 * A member's folder, as its controller sees it. A copy has the backing id of its original and, until it changes here, all its
 * attributes. So neither the catalog nor any cache can tell that another member is serving.
 */
import {
  type AttributeChanges,
  type Attributes,
  isFolder,
  type NewObject,
  splitTime,
  type Xattr,
} from '../../base/attributes.js';
import { FsError, Unreachable } from '../../base/errors.js';
import type { Name } from '../../base/names.js';
import type { Catalog } from '../../controller/state/catalog.js';
import type { Attachment, Board, FileAccess, LockHandle, Tree, TreeFile, TreeNode, TreeStat } from '../../tree/tree.js';
import { BLOCK_BYTES } from '../sparse.js';
import type { Copy, CopyTable } from '../state/copies.js';
import { MeteredFile } from './metered-file.js';
import type { Room } from './room.js';

interface NodeParts {
  disguise(stat: TreeStat): TreeStat;
  room: Room;
}

class ReplicaNode implements TreeNode {
  constructor(
    readonly node: Required<Pick<TreeNode, 'exchange' | 'touch' | 'openLocks' | 'openBoard'>> & TreeNode,
    private readonly parts: NodeParts,
  ) {}

  async stat(): Promise<TreeStat> {
    return this.parts.disguise(await this.node.stat());
  }

  async child(name: Name): Promise<TreeNode | undefined> {
    const child = await this.node.child(name);
    return child && wrap(child, this.parts);
  }

  link(name: Name, existing: TreeNode): Promise<void> {
    return this.node.link(name, unwrap(existing));
  }

  rename(name: Name, toFolder: TreeNode, toName: Name, mayReplace: boolean): Promise<void> {
    return this.node.rename(name, unwrap(toFolder), toName, mayReplace);
  }

  exchange(name: Name, otherFolder: TreeNode, otherName: Name): Promise<void> {
    return this.node.exchange(name, unwrap(otherFolder), otherName);
  }

  target(): Promise<Name> {
    return this.node.target();
  }

  xattrs(): Promise<Xattr[]> {
    return this.node.xattrs();
  }

  names(): Promise<Name[]> {
    return this.node.names();
  }

  async open(access: FileAccess): Promise<TreeFile> {
    const file = await this.node.open(access);
    return access.write ? new MeteredFile(file, this.parts.room) : file;
  }

  openLocks(access: { write: boolean; asOwner: boolean }): Promise<LockHandle> {
    return this.node.openLocks(access);
  }

  openBoard(): Promise<Board> {
    return this.node.openBoard();
  }

  async create(name: Name, what: NewObject): Promise<void> {
    await this.parts.room.admit(BLOCK_BYTES, 1);
    return this.node.create(name, what);
  }

  unlink(name: Name, isFolder: boolean): Promise<void> {
    return this.node.unlink(name, isFolder);
  }

  change(changes: Omit<AttributeChanges, 'size'>): Promise<void> {
    return this.node.change(changes);
  }

  touch(): Promise<void> {
    return this.node.touch();
  }

  setXattr(name: Name, value: Buffer | undefined): Promise<void> {
    return this.node.setXattr(name, value);
  }

  watch(token: number): void {
    this.node.watch(token);
  }

  close(): void {
    this.node.close();
  }
}

/** The tree of a member is always a local one, whose nodes have every optional method that `ReplicaNode` passes on. */
const wrap = (node: TreeNode, parts: NodeParts): TreeNode => new ReplicaNode(node as ReplicaNode['node'], parts);
const unwrap = (node: TreeNode): TreeNode => (node as ReplicaNode).node;

/** With a coarse clock, a change can leave the ctime as it was. A disk may keep only whole seconds of an mtime. */
function looksUnchanged(original: Attributes, { mode, size, mtime }: Attributes): boolean {
  return (isFolder(mode) || size === original.size) && (mtime === original.mtime || splitTime(mtime)[1] === 0);
}

function showCopy(stat: TreeStat, { key: backingId, ctime, originalCtime }: Copy, catalog: () => Catalog): TreeStat {
  const own = { ...stat, backingId };
  if (ctime !== stat.attributes.ctime || originalCtime === undefined) return own;
  const known = catalog().withBackingId(backingId)?.metadata;
  if (known?.attributes.ctime === originalCtime && looksUnchanged(known.attributes, stat.attributes))
    return { backingId, volume: known.volume, attributes: known.attributes };
  if (known?.attributes.ctime === originalCtime || known?.attributes.ctime === ctime) return own;
  // The catalog has moved on, and a power cut has taken the file back. Caches know that version by the original's ctime.
  return { ...own, attributes: { ...stat.attributes, ctime: originalCtime } };
}

export interface ReplicaTree extends Tree {
  adopt(node: TreeNode): TreeNode;
}

export interface ReplicaTreeParts {
  copies: CopyTable;
  catalog: () => Catalog;
  room: Room;
  /** How caches know the export's disk. */
  shown: Attachment;
}

/** The member stays the owner of `tree`, which it has attached. */
export function replicaTree(tree: Tree, { copies, catalog, room, shown }: ReplicaTreeParts): ReplicaTree {
  const disguise = (stat: TreeStat): TreeStat => {
    const copy = copies.withLocal(stat.backingId);
    return copy ? showCopy(stat, copy, catalog) : stat;
  };
  const parts = { disguise, room };
  let isAttached = false;
  return {
    location: tree.location,
    watcher: tree.watcher,
    lacks: tree.lacks,
    keepsAcls: tree.keepsAcls,
    hidesMappedWrites: tree.hidesMappedWrites,
    onUnreachable: tree.onUnreachable?.bind(tree),
    offloadWhile: tree.offloadWhile?.bind(tree),
    warmUp: tree.warmUp?.bind(tree),
    sync: tree.sync?.bind(tree),
    diskSpace: () => room.diskSpace(),
    attach() {
      if (isAttached) throw new Unreachable(new FsError('ENODEV', `${tree.location} has been away`));
      isAttached = true;
      return shown;
    },
    root: async () => wrap(await tree.root(), parts),
    adopt: (node) => wrap(node, parts),
    close: () => undefined,
  };
}
