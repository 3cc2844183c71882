/** What a front end, such as a FUSE driver, sees of a mounted tree. Ids of owners are those of this machine. */
import type { AttributeChanges, Attributes, DiskSpace, NewObject, Xattr } from '../base/attributes.js';
import type { Range } from '../base/bytes.js';
import { FsError } from '../base/errors.js';
import type { Name } from '../base/names.js';
import type { Lock } from '../journal/leases.js';
import type { Entry } from '../journal/operations.js';

export { ROOT_INO } from '../store/nodes.js';
export type { Lock, Entry };

export interface Caller {
  uid: number;
  gid: number;
  /** Once this is set, the caller has been told EINTR, so its request must have no effect. */
  interrupted?: boolean;
  /** The open file that the call is made through, if the filesystem has `handles`. */
  handle?: number;
  /** For a call that may block for good. Once this is asked for, any signal to the caller aborts it. */
  abortSignal?(): AbortSignal;
}

export function checkStillWanted(caller: Caller): void {
  if (caller.interrupted) throw new FsError('EINTR');
}

export interface NodeView {
  ino: number;
  generation: number;
  attributes: Attributes;
  /** How long the front end may keep it, and the name that led to it. */
  validMs: number;
}

export interface ListedEntry {
  name: Name;
  ino: number;
  /** Where the listing goes on after it. */
  offset: number;
}

export interface WriteOptions {
  append?: boolean;
  /** The writer has no right to keep the setuid and setgid bits. */
  dropPrivileges?: boolean;
}

/** A time of 'now' needs only the right to write, not that of the owner. */
export interface ChangeRequest extends Omit<AttributeChanges, 'atime' | 'mtime'> {
  atime?: bigint | 'now';
  mtime?: bigint | 'now';
  dropPrivileges?: boolean;
}

/** The caches of a front end. Each call resolves once what it names is out of them: to false if it was not there. */
export interface Invalidator {
  /** Whether attributes that were sent before an invalidation can still take effect after it. */
  readonly repliesUndoInvalidations: boolean;
  /** Its attributes, and the bytes or the listing in `range`. */
  node(ino: number, range: Range | undefined): Promise<boolean>;
  /** Without `drop`, it is enough that the name is looked up again before its next use. */
  entry(entry: Entry, drop: boolean): Promise<boolean>;
}

/** A front end's view of the invalidations that are queued for it. */
export interface Invalidations {
  /** Whether an invalidation of some of the file's bytes has yet to end. */
  hasStaleBytes(ino: number): boolean;
  /** Resolves once the invalidations that are queued for the file have ended. */
  nodeSettled(ino: number): Promise<void>;
  nodeChanged(ino: number, range?: Range): void;
}

export type XattrCondition = 'exist' | 'beNew' | undefined;

export interface OpenRequest {
  read: boolean;
  write: boolean;
  truncate: boolean;
  exclusive: boolean;
}

export interface OpenedFile {
  handle: number;
  /** Whether the front end may cache its bytes. */
  caching: 'keep' | 'never';
}

/** For a filesystem that must hear of each open. */
export interface Handles {
  /** Whether a file that is not cached may be mapped for writing all the same. */
  readonly allowsSharedMaps: boolean;
  open(ino: number, request: OpenRequest, caller: Caller): Promise<OpenedFile>;
  create(entry: Entry, mode: number, request: OpenRequest, caller: Caller): Promise<OpenedFile & { ino: number }>;
  release(handle: number): Promise<void>;
}

/** For a filesystem whose locks reach beyond this machine. */
export interface Locks {
  /** Resolves to a lock that is in the way, if any is. */
  find(ino: number, lock: Lock): Promise<Lock | undefined>;
  set(ino: number, lock: Lock, mayWait: boolean, caller: Caller): Promise<void>;
  /** A process has closed the file, which ends its fcntl locks. */
  releaseOwner(ino: number, owner: bigint): Promise<void>;
}

export interface Filesystem {
  readonly readOnly: boolean;
  /** How long the kernel may remember that a name is missing. */
  readonly missingNameValidMs: number;
  readonly handles?: Handles;
  readonly locks?: Locks;
  attach(invalidator: Invalidator): Invalidations;

  /**
   * The front end may cache what this returns, and use the inode, until it has forgotten it as often as it held it.
   * It is synchronous, so that no change can come between the look and the start of the invalidations.
   */
  hold(ino: number): NodeView;
  /** True if that was the last hold. */
  forget(ino: number, count: number): boolean;
  view(ino: number): NodeView;
  /** If there is one, it comes before a `view` that no lookup led to. */
  refresh?(ino: number): Promise<void> | undefined;
  entryOf(ino: number): Entry;

  /** Resolves to 0 if the name is missing. */
  lookup(entry: Entry): Promise<number>;
  /** Offers entries, "." and ".." first, until `accept` returns false. */
  list(folder: number, afterOffset: number, accept: (entry: ListedEntry) => boolean): Promise<void>;
  read(ino: number, offset: number, length: number, caller: Caller): Promise<Buffer>;
  readLink(ino: number): Promise<Name>;
  xattrs(ino: number): Promise<Xattr[]>;
  diskSpace(): Promise<DiskSpace>;

  create(entry: Entry, what: NewObject, caller: Caller): Promise<number>;
  link(entry: Entry, ino: number, caller: Caller): Promise<void>;
  remove(entry: Entry, isFolder: boolean, caller: Caller): Promise<void>;
  rename(from: Entry, to: Entry, mayReplace: boolean, caller: Caller): Promise<void>;
  /** Resolves to how many it took, which only a device makes fewer than all. The bytes may then be reused. */
  write(ino: number, offset: number, data: Buffer, options: WriteOptions, caller: Caller): Promise<number>;
  change(ino: number, request: ChangeRequest, caller: Caller): Promise<void>;
  /** No value removes it. */
  setXattr(ino: number, name: Name, value: Buffer | undefined, must: XattrCondition, caller: Caller): Promise<void>;
  fsync(ino: number): Promise<void>;

  /** For whatever any of these throws, before it becomes an errno. */
  noteFailure(error: unknown): void;
}
