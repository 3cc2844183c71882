/** The interface that hides a foreign server's dialect, and what its two implementations share. */
import {
  type AttributeChanges,
  type Attributes,
  type DiskSpace,
  isFolder,
  type NewObject,
  type Xattr,
} from '../../base/attributes.js';
import { FsError } from '../../base/errors.js';
import type { Name } from '../../base/names.js';
import type { Qid } from '../../styx/messages.js';
import type { Feature } from '../tree.js';
import type { Connection, Path } from './connection.js';

export interface ForeignStat {
  /** Made of qid.path and the file type. A server may reuse it for a new object once this object is deleted. */
  backingId: string;
  /** The ctime changes with every change that the server reveals, even in a dialect that has no ctime. */
  attributes: Attributes;
  /** From a controller, if the object has any. */
  acls?: Xattr[] | undefined;
  /** Whether the file may be generated, like those in /proc: its bytes may differ at each read, or exceed its size. */
  mayBeSynthetic: boolean;
  /** How far apart two changes must be for the ctime to tell them apart. */
  grainMs: number;
  /** When the stat was requested, by `performance.now`. It may not reflect a change that finished later. */
  askedAt: number;
}

export interface OpenAccess {
  read: boolean;
  write: boolean;
  truncate?: boolean;
  append?: boolean;
}

export interface Listing {
  /** A stat is included if the dialect's listing has it anyway. */
  entries: { name: Name; stat?: ForeignStat }[];
  /** The folder's own stat, taken before the entries, if that cost no round trip. */
  own?: ForeignStat;
}

export interface Opened {
  qid: Qid;
  iounit: number;
}

/** The calls that differ between 9P2000.L and the two older dialects. A fid that is passed in stays the caller's. */
export interface DialectCalls {
  readonly lacks: readonly Feature[];
  stat(fid: number): Promise<ForeignStat>;
  /** With `backingId`, it may fail with ESTALE for another folder. */
  list(path: Path, backingId?: string): Promise<Listing>;
  readLink(fid: number): Promise<Name>;
  open(fid: number, access: OpenAccess, signal?: AbortSignal): Promise<Opened>;
  /** Creates and opens a file, after which the folder's fid refers to that file. Fails if the name exists. */
  createFile(fid: number, name: Name, mode: number, access: OpenAccess): Promise<Opened>;
  /** Creates any object other than a regular file. Resolves to its stat, if that costs no round trip. */
  create(folder: Path, name: Name, what: NewObject): Promise<ForeignStat | undefined>;
  link(folder: Path, name: Name, existing: Path): Promise<void>;
  remove(folder: Path, name: Name, isFolder: boolean): Promise<void>;
  /** Replaces any object that already has the new name. */
  rename(folder: Path, name: Name, toFolder: Path, toName: Name): Promise<void>;
  change(fid: number, changes: AttributeChanges): Promise<void>;
  sync(fid: number): Promise<void>;
  /** Those whose names begin with the prefix, which is `user.` unless given. */
  xattrs(path: Path, prefix?: string): Promise<Xattr[]>;
  setXattr(path: Path, name: Name, value: Buffer | undefined): Promise<void>;
  diskSpace(): Promise<DiskSpace>;
}

/** A listing with this many names is assumed to be endless. */
export const MAX_LISTED_NAMES = 2_000_000;

/** Reported for a server that gives no disk space. It is large, so that programs that check for room go ahead. */
export const UNKNOWN_SPACE: DiskSpace = {
  blockSize: 4096,
  blocks: 2n ** 28n,
  freeBlocks: 2n ** 28n,
  availableBlocks: 2n ** 28n,
  files: 0n,
  freeFiles: 0n,
};

export const backingIdOf = (qid: Qid, mode: number): string => `${qid.path.toString(36)}.${(mode >> 12) & 15}`;

/** Removes an object with Tremove. That request removes files and folders alike, so the type is checked first. */
export async function removeByFid(
  connection: Connection,
  calls: DialectCalls,
  path: Path,
  folderExpected: boolean,
): Promise<void> {
  const fid = await connection.walk(path);
  try {
    if (isFolder((await calls.stat(fid)).attributes.mode) !== folderExpected)
      throw new FsError(folderExpected ? 'ENOTDIR' : 'EISDIR');
  } catch (error) {
    connection.client.release(fid);
    throw error;
  }
  await connection.end('remove', fid);
}
