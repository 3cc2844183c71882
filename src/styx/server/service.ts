/** The interfaces that a tree implements to be served over 9P. The server handles fids, tags, flushes and dialects. */
import type { AttributeChanges, Attributes, DiskSpace, NewObject, Xattr } from '../../base/attributes.js';
import type { Name } from '../../base/names.js';
import type { Qid } from '../messages.js';

export interface Description {
  qid: Qid;
  name: Name;
  attributes: Attributes;
  target?: Name | undefined;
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
  sync?(): Promise<void>;
  close?(): Promise<void>;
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
  /** Not called for folders. */
  open(access: Access): Promise<OpenFile>;
  readonly edit?: NodeEditor;
  /** Called when a fid starts to refer to this node. The returned function is called when the fid no longer does. */
  retain?(): () => void;
}

export interface NodeEditor {
  create(name: Name, what: NewObject): Promise<ServedNode>;
  /** Creates and opens a file. The returned file can be written even if `mode` forbids writing. */
  createAndOpen(name: Name, mode: number, access: Access): Promise<[ServedNode, OpenFile]>;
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
  /** Called with the error of each request whose handler fails. */
  noteFailure?(error: unknown): void;
}
