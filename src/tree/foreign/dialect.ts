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
  /** A server may give it to another object once this one is gone. */
  backingId: string;
  /** Any change that the server shows in any way moves the ctime. */
  attributes: Attributes;
  /** Its bytes may differ at each read, or go on beyond its size. */
  mayBeSynthetic: boolean;
  /** How far apart two changes must be for the ctime to tell them apart. */
  grainMs: number;
  /** When it was asked for, by `performance.now`. A change that ended later may not show in it. */
  askedAt: number;
}

export interface OpenAccess {
  read: boolean;
  write: boolean;
  truncate?: boolean;
  append?: boolean;
}

export interface Opened {
  qid: Qid;
  iounit: number;
}

/** What differs between 9P2000.L and the older two. A fid that is passed in stays the caller's. */
export interface DialectCalls {
  readonly lacks: readonly Feature[];
  stat(fid: number): Promise<ForeignStat>;
  /** With attributes where they come at no cost. */
  list(path: Path): Promise<{ name: Name; stat?: ForeignStat }[]>;
  readLink(fid: number): Promise<Name>;
  open(fid: number, access: OpenAccess, signal?: AbortSignal): Promise<Opened>;
  /** The folder's fid becomes that of the open file. Fails if the name exists. */
  createFile(fid: number, name: Name, mode: number, access: OpenAccess): Promise<Opened>;
  /** For all but regular files. */
  create(folder: Path, name: Name, what: NewObject): Promise<void>;
  link(folder: Path, name: Name, existing: Path): Promise<void>;
  remove(folder: Path, name: Name, isFolder: boolean): Promise<void>;
  /** Replaces what has the new name. */
  rename(folder: Path, name: Name, toFolder: Path, toName: Name): Promise<void>;
  change(fid: number, changes: AttributeChanges): Promise<void>;
  sync(fid: number): Promise<void>;
  xattrs(path: Path): Promise<Xattr[]>;
  setXattr(path: Path, name: Name, value: Buffer | undefined): Promise<void>;
  diskSpace(): Promise<DiskSpace>;
}

/** More names than this in one folder are taken for a listing without an end. */
export const MAX_LISTED_NAMES = 2_000_000;

/** Programs that check for room before they copy must not be stopped by a server that does not say. */
export const UNKNOWN_SPACE: DiskSpace = {
  blockSize: 4096,
  blocks: 2n ** 28n,
  freeBlocks: 2n ** 28n,
  availableBlocks: 2n ** 28n,
  files: 0n,
  freeFiles: 0n,
};

export const backingIdOf = (qid: Qid, mode: number): string => `${qid.path.toString(36)}.${(mode >> 12) & 15}`;

/** Tremove takes whatever has the name, so its type is looked at first. */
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
