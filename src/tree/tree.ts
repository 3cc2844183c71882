/**
 * The interface between a controller and the files that it serves. `LocalTree` implements it for a folder on this
 * machine, and `ForeignTree` for another 9P server. No method follows a symlink, and every name passed in has passed
 * `checkName`.
 */
import type { AttributeChanges, Attributes, DiskSpace, NewObject, Xattr } from '../base/attributes.js';
import type { Range } from '../base/bytes.js';
import type { FileLock } from '../base/file-lock.js';
import type { Name } from '../base/names.js';

/** A feature that a tree may lack. `moves` are renames between folders, and `specialFiles` include symlinks. */
export type Feature = 'moves' | 'links' | 'specialFiles' | 'xattrs' | 'exchanges';

export interface TreeStat {
  /** The same under each of an object's names, and unique among existing objects. See `Tree.reusesBackingIds`. */
  backingId: string;
  /** Tells apart the filesystems within a tree. That of the root is 0. */
  volume: number;
  attributes: Attributes;
}

export interface TreeEvent {
  /** The token that was passed to `TreeNode.watch` for the folder. */
  folder: number;
  /** The entry that the event is about. Empty if it is about the folder itself. */
  name: Name;
  kind: 'written' | 'closedAfterWriting' | 'attributes' | 'added' | 'movedIn' | 'movedOut' | 'removed';
}

export interface FileAccess {
  read?: boolean;
  write?: boolean;
  /** If the tree can, it puts every write at the end of the file, whatever its offset. */
  append?: boolean;
  /** Bypasses the owner's permission bits, which were checked when a program opened the file in a mount. */
  asOwner?: boolean;
  keepAtime?: boolean;
}

export interface TreeFile {
  /** Returns fewer than `length` bytes only at the end of the file. */
  read(offset: number, length: number): Promise<Buffer>;
  write(offset: number, data: Buffer): Promise<void>;
  truncate(size: number): Promise<void>;
  /** The first hole that ends after the offset, from there on. */
  nextHole?(offset: number): Promise<Range | undefined>;
  /** Zeros a range within the file, and frees its blocks. Resolves to false if it cannot. */
  punchHole?(range: Range): Promise<boolean>;
  /** Copies within the kernel, with a reflink where it can. Resolves to the number of bytes, or to 0 if it cannot. */
  copyFrom?(source: TreeFile, range: Range, offset: number): Promise<number>;
  /** Shares the source's blocks. Resolves to false if it cannot. */
  cloneFrom?(source: TreeFile, range: Range, offset: number): Promise<boolean>;
  sync(): Promise<void>;
  close(): void;
}

export type { FileLock };

/** One owner's locks on a file. They conflict with the locks of any program on the server. `close` releases them. */
export interface LockHandle {
  /** Resolves to false if another owner's lock conflicts. A flock that fails to convert is then lost. */
  set(lock: FileLock): Promise<boolean>;
  /** Finds another owner's fcntl lock that conflicts with `lock`. */
  blocker(lock: FileLock): Promise<FileLock | undefined>;
  close(): void;
}

/**
 * A few numbers that a process publishes to every process with a board on the same folder, on an ancestor or on a
 * descendant. The numbers vanish when the board is closed or the process dies. Calls take effect in the order in which
 * they are made.
 */
export interface Board {
  /** Sets one of the 8 fields, which all start at 0. A value is a whole number below 2 ** 42 - 1. */
  post(field: number, value: number): Promise<void>;
  /**
   * The fields of the other boards, indexed by a number that identifies the process. Fields that are 0 are left out.
   */
  read(): Promise<Map<number, number[]>>;
  close(): void;
}

/** An open reference to one object. It follows the object through renames, and stays valid after the last unlink. */
export interface TreeNode {
  stat(): Promise<TreeStat>;
  target(): Promise<Name>;
  xattrs(): Promise<Xattr[]>;
  /** Only in a tree that may have ACLs, and leaves them out of `xattrs`. */
  hasDefaultAcl?(): Promise<boolean>;
  child(name: Name): Promise<TreeNode | undefined>;
  names(): Promise<Name[]>;
  open(access: FileAccess): Promise<TreeFile>;
  /** Absent if the tree cannot lock files. An fcntl write lock needs `write`. */
  openLocks?(access: { write: boolean; asOwner: boolean }): Promise<LockHandle>;
  /** Opens the board of a folder. Absent if processes cannot find each other through the tree. */
  openBoard?(): Promise<Board>;
  /** Fails if the name exists. The mode is subject to the umask or the folder's default ACL, and no owner is set. */
  create(name: Name, what: NewObject): Promise<void>;
  link(name: Name, existing: TreeNode): Promise<void>;
  unlink(name: Name, isFolder: boolean): Promise<void>;
  rename(name: Name, toFolder: TreeNode, toName: Name, mayReplace: boolean): Promise<void>;
  /** Gives two objects each other's names, atomically. */
  exchange?(name: Name, otherFolder: TreeNode, otherName: Name): Promise<void>;
  change(changes: Omit<AttributeChanges, 'size'>): Promise<void>;
  /** Sets the times to the present, which takes only the right to write. */
  touch?(): Promise<void>;
  setXattr(name: Name, value: Buffer | undefined): Promise<void>;
  /** Called before the object's last name is removed, if the object must still be read afterwards. */
  keepReadable?(): Promise<void>;
  /** Whether a link count of 0 may only mean that another writer has moved the object. Absent if it never does. */
  mayHaveMoved?(): boolean;
  /** Starts to watch a folder and its entries, whose events will carry `token`. Throws if the watch cannot be set. */
  watch(token: number): void;
  close(): void;
}

/** Collects the events of the folders that `TreeNode.watch` was called on. */
export interface TreeWatcher {
  isWatching(token: number): boolean;
  tokens(): number[];
  unwatch(token: number): void;
  /** Removes and returns every event so far. `lost` means that some events were dropped. */
  take(): { events: TreeEvent[]; lost: boolean };
  onEvents(listener: () => void): void;
}

/** Identifies the filesystem that holds a tree's root, and its current mount. */
export interface Attachment {
  /** Tells apart filesystems whose roots have the same backing id. Empty if the filesystem has no lasting id. */
  volumeId: string;
  /** Changes whenever unflushed writes may have been dropped: at a reboot, or when the filesystem is mounted again. */
  mountId: string;
}

export interface Tree {
  /** Where the files are, such as the full path of a folder. */
  readonly location: string;
  readonly watcher: TreeWatcher;
  /** It may change with each `attach`. */
  readonly lacks?: readonly Feature[];
  /** Whether the root's filesystem has POSIX ACLs, which its nodes then have among their xattrs. */
  readonly keepsAcls?: boolean;
  /** Whether a new object may get the backing id of a deleted object. */
  readonly reusesBackingIds?: boolean;
  /**
   * Sets the listener for the tree becoming unreachable. Until the tree is back, calls fail with `Unreachable`, and
   * changes to it produce no events.
   */
  onUnreachable?(listener: (reason: string) => void): void;
  /** Makes whatever folder is at `location` the tree's root. The caller decides whether that folder is the export. */
  attach?(): Attachment;
  /** Whether writes through a shared mapping leave no trace even after a flush, as on tmpfs. */
  readonly hidesMappedWrites?: boolean;
  /** While the predicate holds, the calls that move data or change names wait for the disk in a thread. */
  offloadWhile?(isWanted: () => boolean): void;
  /**
   * Waits in a thread until the kernel has cached the way to an object, up to `maxEntries` of a folder's entries, and their
   * bytes up to `maxFileBytes` each. Looking at those then seldom blocks the event loop.
   */
  warmUp?(path: Name[], maxEntries?: number, maxFileBytes?: number): Promise<void>;
  root(): Promise<TreeNode>;
  diskSpace(): Promise<DiskSpace>;
  /** Puts every change to the tree on disk. If this is absent, the caller syncs each object separately. */
  sync?(): Promise<void>;
  close(): void;
}
