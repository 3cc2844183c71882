/** The files behind a controller. No method follows a symlink, and names have passed `checkName`. */
import type { AttributeChanges, Attributes, DiskSpace, NewObject, Xattr } from '../base/attributes.js';
import type { Range } from '../base/bytes.js';
import type { Name } from '../base/names.js';

/** What some servers cannot do. `moves` are renames from one folder to another, and `specialFiles` include symlinks. */
export type Feature = 'moves' | 'links' | 'specialFiles' | 'xattrs';

export interface TreeStat {
  /** The same for an object under any name, and never that of another living one. See `reusesBackingIds`. */
  backingId: string;
  volume: number;
  attributes: Attributes;
}

export interface TreeEvent {
  /** The token that the folder is watched under. */
  folder: number;
  /** Empty for the folder itself. */
  name: Name;
  kind: 'written' | 'closedAfterWriting' | 'attributes' | 'added' | 'movedIn' | 'movedOut' | 'removed';
}

export interface TreeFile {
  /** Short only at the end of the file. */
  read(offset: number, length: number): Promise<Buffer>;
  write(offset: number, data: Buffer): Promise<void>;
  truncate(size: number): Promise<void>;
  sync(): Promise<void>;
  close(): void;
}

/** A range that ends at `Number.MAX_SAFE_INTEGER` has no end. A flock covers the whole file. */
export interface FileLock extends Range {
  type: 'read' | 'write' | 'unlock';
  isFlock: boolean;
}

/** One owner's locks on a file, which exclude those of every program on the server. They end at `close`. */
export interface LockHandle {
  /** False if another owner's lock is in the way. A flock that cannot be converted is then lost. */
  set(lock: FileLock): Promise<boolean>;
  /** Another owner's fcntl lock that is in the way. */
  blocker(lock: FileLock): Promise<FileLock | undefined>;
  close(): void;
}

/**
 * A few numbers that a process shows to those with a board on the same folder, on one above it or on one below it.
 * They vanish when the board is closed or the process dies. Calls take effect in the order they are made.
 */
export interface Board {
  /** There are 8 fields, each 0 at first. A value is a whole number below 2 ** 42 - 1. */
  post(field: number, value: number): Promise<void>;
  /** The fields of the other boards, by a number that stands for the process. Those that are 0 are left out. */
  read(): Promise<Map<number, number[]>>;
  close(): void;
}

/** A hold on one object, which follows it through renames and outlives its last name. */
export interface TreeNode {
  stat(): Promise<TreeStat>;
  target(): Promise<Name>;
  xattrs(): Promise<Xattr[]>;
  child(name: Name): Promise<TreeNode | undefined>;
  names(): Promise<Name[]>;
  /** With `asOwner`, the owner's own mode bits do not stand in the way: they were checked when a program opened it. */
  open(access: { read?: boolean; write?: boolean; asOwner?: boolean; keepAtime?: boolean }): Promise<TreeFile>;
  /** Absent where files cannot be locked. A write lock by fcntl needs `write`. */
  openLocks?(access: { write: boolean; asOwner: boolean }): Promise<LockHandle>;
  /** For a folder. Absent where processes cannot find each other by it. */
  openBoard?(): Promise<Board>;
  /** Fails if the name exists. The mode is subject to the umask, and no owner is set. */
  create(name: Name, what: NewObject): Promise<void>;
  link(name: Name, existing: TreeNode): Promise<void>;
  unlink(name: Name, isFolder: boolean): Promise<void>;
  rename(name: Name, toFolder: TreeNode, toName: Name, mayReplace: boolean): Promise<void>;
  change(changes: Omit<AttributeChanges, 'size'>): Promise<void>;
  setXattr(name: Name, value: Buffer | undefined): Promise<void>;
  /** Called before it loses its last name, if it is to be read afterwards. */
  keepReadable?(): Promise<void>;
  /** Asks for events about a folder and its entries. Throws if they cannot be had. */
  watch(token: number): void;
  close(): void;
}

export interface TreeWatcher {
  isWatching(token: number): boolean;
  tokens(): number[];
  unwatch(token: number): void;
  /** Every event up to now. `lost` means that some were dropped. */
  take(): { events: TreeEvent[]; lost: boolean };
  onEvents(listener: () => void): void;
}

/** The filesystem that holds a tree's root. */
export interface Attachment {
  /** Tells apart filesystems whose roots have the same key. Empty where the filesystem has no lasting id. */
  volumeId: string;
  /** Changes whenever unflushed writes may have been dropped: at a reboot, or when the filesystem is mounted again. */
  mountId: string;
}

export interface Tree {
  /** Where the files are, such as the full path of a folder. */
  readonly location: string;
  readonly watcher: TreeWatcher;
  readonly lacks?: readonly Feature[];
  /** A new object may get the key of one that is gone. */
  readonly reusesBackingIds?: boolean;
  /** Until it is back, calls fail with `Unreachable`, and it may change unseen. */
  onUnreachable?(listener: (reason: string) => void): void;
  /** Goes on with whatever is at the location now. The caller decides whether that is the export. */
  attach?(): Attachment;
  /** Whether writes through a shared mapping leave no trace even after a flush, as on tmpfs. */
  readonly hidesMappedWrites?: boolean;
  root(): Promise<TreeNode>;
  diskSpace(): Promise<DiskSpace>;
  /** Puts every change to the tree on disk. Without it, each object is synced by itself. */
  sync?(): Promise<void>;
  close(): void;
}
