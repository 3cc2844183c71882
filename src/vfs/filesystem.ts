/**
 * The interface between a coherence mode and the driver that serves it: a FUSE driver, or the 9P relay. "The kernel"
 * stands for whatever caches the driver's replies. User and group ids are those of this machine.
 */
import type { AttributeChanges, Attributes, DiskSpace, NewObject, Xattr } from '../base/attributes.js';
import type { Range } from '../base/bytes.js';
import { FsError } from '../base/errors.js';
import type { Name } from '../base/names.js';
import type { Lock } from '../journal/leases.js';
import type { Entry } from '../journal/operations.js';

export { ROOT_INO } from '../store/nodes.js';
export type { Lock, Entry };

/** The process on whose behalf a call is made. */
export interface Caller {
  uid: number;
  gid: number;
  /** Set once the caller has been answered with EINTR. From then on its request must have no effect. */
  interrupted?: boolean;
  /** The open file that the call is made through, if the filesystem has `handles`. */
  handle?: number;
  /** For a call that may block indefinitely. Once this has been called, any signal to the caller aborts the call. */
  abortSignal?(): AbortSignal;
}

export function checkStillWanted(caller: Caller): void {
  if (caller.interrupted) throw new FsError('EINTR');
}

export interface NodeView {
  ino: number;
  generation: number;
  attributes: Attributes;
  /** How long the kernel may cache the attributes, and the name that led to the node. */
  validMs: number;
  /** With `cachesUnderLease`: how long the attributes alone may be cached, if the reply is not that to a change. */
  leasedMs?: number;
  /** With a journal: the file's mode or ACL does not let the serving user read it. */
  mayBeUnreadable?: boolean;
  /** The same, and the server need not be asked. */
  isUnreadable?: boolean;
}

export interface ListedEntry {
  name: Name;
  ino: number;
  /** The offset from which the listing continues after this entry. */
  offset: number;
}

export interface FilePosition {
  ino: number;
  offset: number;
}

export interface WriteOptions {
  append?: boolean;
  /** The writer has no right to keep the setuid and setgid bits. */
  dropPrivileges?: boolean;
}

/** A setattr. Setting a time to 'now' needs only write permission, whereas any other time needs ownership. */
export interface ChangeRequest extends Omit<AttributeChanges, 'atime' | 'mtime'> {
  atime?: bigint | 'now';
  mtime?: bigint | 'now';
  /** The driver cannot tell a request for the present time from one for a time that the program chose. */
  mayMeanNow?: boolean;
  /** For fallocate: if the file has `size` bytes or more, nothing changes. The caller's idea of its size may be old. */
  growOnly?: boolean;
  dropPrivileges?: boolean;
}

/**
 * A driver's means of invalidating the kernel's caches. Each call resolves once the invalidation has taken effect: to
 * true if the kernel had the inode or name cached, and to false if not.
 */
export interface Invalidator {
  /** Whether attributes that were sent before an invalidation can still take effect after it. */
  readonly repliesUndoInvalidations: boolean;
  /** Invalidates the inode's attributes, and its bytes or listing within `range`. */
  node(ino: number, range: Range | undefined): Promise<boolean>;
  /** Invalidates a name. Without `drop` it is enough to expire the name, so that its next use looks it up again. */
  entry(entry: Entry, drop: boolean): Promise<boolean>;
  /** Invalidates the inode's attributes before it returns, also those of replies in flight. Not every kernel can. */
  expireNow?: ((ino: number) => boolean) | undefined;
}

/** A driver's view of the queue of invalidations. */
export interface Invalidations {
  /** Whether an invalidation of some of the file's bytes is queued or running. */
  hasStaleBytes(ino: number): boolean;
  /** Resolves once the invalidations that are queued for the file have ended. */
  nodeSettled(ino: number): Promise<void>;
  /** Queues an invalidation of the inode's attributes, and of its bytes within `range`. */
  nodeChanged(ino: number, range?: Range): void;
}

/** XATTR_REPLACE, XATTR_CREATE, or neither. */
export type XattrCondition = 'exist' | 'beNew' | undefined;

export interface OpenRequest {
  read: boolean;
  write: boolean;
  truncate: boolean;
  exclusive: boolean;
}

export interface OpenedFile {
  handle: number;
  /** Whether the kernel may cache the file's bytes. */
  caching: 'keep' | 'never';
  /** The file may be a device, for which each open is a stream of its own. */
  isDevice?: boolean;
}

/** Implemented by a filesystem that needs to see every open and release. */
export interface Handles {
  /** Whether a file that is not cached may be mapped for writing all the same. */
  readonly allowsSharedMaps: boolean;
  open(ino: number, request: OpenRequest, caller: Caller): Promise<OpenedFile>;
  create(entry: Entry, mode: number, request: OpenRequest, caller: Caller): Promise<OpenedFile & { ino: number }>;
  release(handle: number): Promise<void>;
}

/** Implemented by a filesystem whose locks hold beyond this machine. */
export interface Locks {
  /** Resolves to a lock that conflicts with `lock`, if there is one. */
  find(ino: number, lock: Lock): Promise<Lock | undefined>;
  set(ino: number, lock: Lock, mayWait: boolean, caller: Caller): Promise<void>;
  /** A process has closed the file, which ends its fcntl locks. */
  releaseOwner(ino: number, owner: bigint): Promise<void>;
}

export interface Filesystem {
  readonly readOnly: boolean;
  /** How long the kernel may remember that a name is missing. */
  readonly missingNameValidMs: number;
  /**
   * Whether the kernel must check a file's attributes before it serves cached bytes, and may get new attributes only once
   * it has dropped the outdated bytes. To expire the attributes then hides all that it has of the file.
   */
  readonly cachesUnderLease?: boolean;
  readonly handles?: Handles;
  readonly locks?: Locks;
  attach(invalidator: Invalidator): Invalidations;

  /**
   * Takes a reference to the inode, as a FUSE lookup does. The kernel may use the inode and cache the view until it has
   * forgotten every hold. The call is synchronous, so that no change can fall between reading the view and the start of
   * invalidations for the inode.
   */
  hold(ino: number): NodeView;
  /** Releases `count` holds. Returns true if none is left. */
  forget(ino: number, count: number): boolean;
  view(ino: number): NodeView;
  /** Brings the node up to date. The driver calls this before a `view` that does not follow a lookup. */
  refresh?(ino: number): Promise<void> | undefined;
  /** Whether the kernel should look a name up again before it uses one that it has only had from a listing. */
  wantsLookup?(ino: number): boolean;
  /** The node's current entry, or else its last entry. */
  entryOf(ino: number): Entry;

  /** Resolves to 0 if the name is missing. */
  lookup(entry: Entry): Promise<number>;
  /** Offers entries, "." and ".." first, until `accept` returns false. */
  list(folder: number, afterOffset: number, accept: (entry: ListedEntry) => boolean): Promise<void>;
  read(ino: number, offset: number, length: number, caller: Caller): Promise<Buffer>;
  readLink(ino: number): Promise<Name>;
  /** Includes the ACLs. */
  xattrs(ino: number): Promise<Xattr[]>;
  /** The ACLs alone, which are as fresh as the node's view. */
  acls(ino: number): Xattr[];
  /** The mode for a new object in the folder. A default ACL takes the place of the umask. */
  creationMode(folder: number, asked: number, umask: number): number;
  /** For a mount that several users share. If it returns true, the kernel must check ACLs, and views do not allow for them. */
  leaveAclsToKernel(): boolean;
  /** Of the disk that has the inode, or else the root. */
  diskSpace(ino?: number): Promise<DiskSpace>;

  create(entry: Entry, what: NewObject, caller: Caller): Promise<number>;
  /** As O_TMPFILE: makes a file that has no name until it is linked. The caller must `forget` it once. */
  createUnnamed?(folder: number, what: NewObject, caller: Caller): Promise<number>;
  link(entry: Entry, ino: number, caller: Caller): Promise<void>;
  remove(entry: Entry, isFolder: boolean, caller: Caller): Promise<void>;
  rename(from: Entry, to: Entry, mayReplace: boolean, caller: Caller): Promise<void>;
  /** As RENAME_WHITEOUT: a rename that leaves a whiteout under the old name. */
  renameWithWhiteout?(from: Entry, to: Entry, mayReplace: boolean, caller: Caller): Promise<void>;
  /** As RENAME_EXCHANGE: gives two objects each other's names. */
  exchange?(one: Entry, other: Entry, caller: Caller): Promise<void>;
  /** Resolves to the number of bytes written, which is short only for a device. `data` may then be reused. */
  write(ino: number, offset: number, data: Buffer, options: WriteOptions, caller: Caller): Promise<number>;
  /** A hint that the writes to come are a copy of another file's bytes. */
  noteCopy?(from: FilePosition, to: FilePosition): void;
  /** Resolves to the number of bytes copied. After 0, the caller copies by reading and writing. */
  copyRange?(from: FilePosition, to: FilePosition, length: number, caller: Caller): Promise<number>;
  punchHole?(ino: number, range: Range, caller: Caller): Promise<void>;
  /** As lseek(2) with SEEK_DATA or SEEK_HOLE. Without it, a file is all data. */
  seek?(ino: number, offset: number, target: 'data' | 'hole'): Promise<number>;
  change(ino: number, request: ChangeRequest, caller: Caller): Promise<void>;
  /** An undefined `value` removes the attribute. */
  setXattr(ino: number, name: Name, value: Buffer | undefined, must: XattrCondition, caller: Caller): Promise<void>;
  fsync(ino: number): Promise<void>;

  /** The driver calls this with any error that another method throws, before it turns the error into an errno. */
  noteFailure(error: unknown): void;
}
