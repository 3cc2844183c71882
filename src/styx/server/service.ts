/** The interfaces that a tree implements to be served over 9P. The server handles fids, tags, flushes and dialects. */
import type { AttributeChanges, Attributes, DiskSpace, NewObject, Xattr } from '../../base/attributes.js';
import type { FileLock } from '../../base/file-lock.js';
import type { Name } from '../../base/names.js';
import type { Qid } from '../messages.js';

export interface Description {
  qid: Qid;
  name: Name;
  attributes: Attributes;
  target?: Name | undefined;
  /** Given where that costs nothing. Only the ACLs among them are used. */
  xattrs?: Xattr[];
}

export interface Access {
  read: boolean;
  write: boolean;
  truncate: boolean;
  append: boolean;
}

export interface OpenFile {
  /** Whether a read may wait indefinitely for an event. */
  mayBlock?: boolean;
  /** A read that blocks must fail with EINTR, and have no effect, once the signal aborts. Parts are sent without being joined. */
  read?(offset: number, count: number, signal: AbortSignal): Promise<Buffer | Buffer[]>;
  write?(offset: number, data: Buffer): Promise<number>;
  close?(): Promise<void>;
  /** Whether nothing would be lost if the file were closed now, and its node opened again later. */
  canReopen?(): boolean;
}

/** The entry through which a client walked to an object, which tells hard links apart. */
export interface WalkedEntry {
  folder: number;
  name: Name;
  /** The object was a file with several names at that time. */
  hadOtherNames: boolean;
}

/** All that is needed to make a node again. The path of the qid must be a safe integer. */
export interface Bookmark {
  qid: Qid;
  entry?: WalkedEntry;
}

export type { FileLock };

/** One owner's locks on a file. `close` releases them. */
export interface LockHandle {
  /** Resolves to false if another owner's lock conflicts. */
  set(lock: FileLock): Promise<boolean>;
  blocker(lock: FileLock): Promise<FileLock | undefined>;
  close(): Promise<void>;
}

/** One object of a served tree. Names passed in have passed `checkName`. A node with no `edit` is read-only. */
export interface ServedNode {
  readonly qid: Qid;
  describe(): Promise<Description>;
  xattrs?(): Promise<Xattr[]>;
  /** The root is its own parent. */
  parent(): Promise<ServedNode>;
  child(name: Name): Promise<ServedNode>;
  list(): Promise<Description[]>;
  /** Not called for folders. With `isGranted`, the client has had this access already, so the file's mode does not count. */
  open(access: Access, isGranted?: boolean): Promise<OpenFile>;
  openLocks?(): LockHandle;
  /** Puts the changes to the object on disk. */
  sync?(): Promise<void>;
  readonly edit?: NodeEditor;
  /** Called once the object has been renamed through this node. */
  noteRenamed?(folder: ServedNode, name: Name): void;
  /** A fid is parked only if its node has this, and the root that it was walked from has `resume`. */
  bookmark?(): Bookmark;
  resume?(bookmark: Bookmark): ServedNode;
}

export interface NodeEditor {
  /** The owner and group in `what` are wishes, which the tree may pass over. */
  create(name: Name, what: NewObject): Promise<ServedNode>;
  /** Creates and opens a file. The returned file can be written even if its mode forbids writing. */
  createAndOpen(name: Name, what: NewObject, access: Access): Promise<[ServedNode, OpenFile]>;
  link(name: Name, existing: ServedNode): Promise<void>;
  unlink(name: Name, expectFolder?: boolean): Promise<void>;
  rename(name: Name, toFolder: ServedNode, toName: Name, mayReplace: boolean): Promise<void>;
  change(changes: AttributeChanges): Promise<void>;
  setXattr(name: Name, value: Buffer | undefined): Promise<void>;
}

/** The tree that one connection is served. */
export interface Service {
  attach(aname: Name): Promise<ServedNode>;
  diskSpace(): Promise<DiskSpace>;
  /** Nanoseconds since 1970. */
  now(): bigint;
  /** Called with the path of a qid when a fid starts to refer to that object, and when it no longer does. */
  retain?(path: bigint): void;
  release?(path: bigint): void;
  /** Runs each request but Tattach, or refuses it. `node` is that of the request's fid, unless the fid is parked or unknown. */
  guard?<T>(node: ServedNode | undefined, handle: () => Promise<T>): Promise<T>;
  /** Called with the error of each request whose handler fails. */
  noteFailure?(error: unknown): void;
}
