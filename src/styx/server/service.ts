/** What a tree must offer to be served. The server core deals with fids, tags, flushes, names and dialects. */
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
  /** Its reads may wait for an event. */
  mayBlock?: boolean;
  /** One that blocks must fail with EINTR once the signal aborts, and have had no effect. */
  read?(offset: number, count: number, signal: AbortSignal): Promise<Buffer>;
  write?(offset: number, data: Buffer): Promise<number>;
  sync?(): Promise<void>;
  close?(): Promise<void>;
}

/** Names have passed `checkName`. A node with no `edit` is read-only. */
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
  /** Called when a fid comes to stand for it. What it returns is called when that ends. */
  retain?(): () => void;
}

export interface NodeEditor {
  create(name: Name, what: NewObject): Promise<ServedNode>;
  /** The new file can be written whatever its mode says. */
  createAndOpen(name: Name, mode: number, access: Access): Promise<[ServedNode, OpenFile]>;
  link(name: Name, existing: ServedNode): Promise<void>;
  unlink(name: Name, expectFolder?: boolean): Promise<void>;
  rename(name: Name, toFolder: ServedNode, toName: Name, mayReplace: boolean): Promise<void>;
  change(changes: AttributeChanges): Promise<void>;
  setXattr(name: Name, value: Buffer | undefined): Promise<void>;
}

/** The server's side of one connection. */
export interface Service {
  attach(aname: Name): Promise<ServedNode>;
  diskSpace(): Promise<DiskSpace>;
  /** Nanoseconds since 1970. */
  now(): bigint;
  /** Hears of whatever a request fails with. */
  noteFailure?(error: unknown): void;
}
