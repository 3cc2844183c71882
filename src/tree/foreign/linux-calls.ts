import {
  type AttributeChanges,
  type DiskSpace,
  isFile,
  isFolder,
  isKnownType,
  isSymlink,
  joinTime,
  MAX_XATTR_BYTES,
  type NewObject,
  PERMISSION_BITS,
  splitDevice,
  splitTime,
  type Xattr,
  XATTR_PREFIX,
} from '../../base/attributes.js';
import { Reader } from '../../base/bytes.js';
import { type ErrorCode, FsError, hasCode, Unreachable, unless } from '../../base/errors.js';
import { isFileName, type Name, nameFromBytes, NO_NAME } from '../../base/names.js';
import {
  ACL_LISTING_OFFSET,
  AT_REMOVEDIR,
  GETATTR_ACLS,
  GETATTR_BASIC,
  LinuxOpen,
  SetattrValid,
  STAT_LISTING_OFFSET,
} from '../../styx/constants.js';
import { direntLayout, statEntryLayout, type Reply } from '../../styx/messages.js';
import type { Connection, Path } from './connection.js';
import {
  type DialectCalls,
  type ForeignStat,
  backingIdOf,
  type Listing,
  MAX_LISTED_NAMES,
  type OpenAccess,
  type Opened,
  removeByFid,
  UNKNOWN_SPACE,
} from './dialect.js';

const XATTR_REPLACE = 2;
/** Linux file times advance once per kernel tick. */
const GRAIN_MS = 20;

/** EACCES is among them because an object whose attributes may not be read must still be listed. */
const MAY_MEAN_UNSUPPORTED: ErrorCode[] = [
  'EOPNOTSUPP',
  'ENOSYS',
  'EINVAL',
  'ENODATA',
  'ENOENT',
  'EIO',
  'EPERM',
  'EACCES',
  'EBADF',
  'EPROTO',
  'ELOOP',
  'ERANGE',
];

type WireTime = Reply<'getattr'>['mtime'];

const fromWire = ({ seconds, nanoseconds }: WireTime): bigint => joinTime(seconds, nanoseconds % 1_000_000_000n);

function toWire(time = 0n): WireTime {
  const [seconds, nanoseconds] = splitTime(time);
  return { seconds, nanoseconds: BigInt(nanoseconds) };
}

function flagsOf({ read, write, truncate, append }: OpenAccess): number {
  const use = write ? (read ? LinuxOpen.RDWR : LinuxOpen.WRONLY) : LinuxOpen.RDONLY;
  return use | (truncate ? LinuxOpen.TRUNC : 0) | (append ? LinuxOpen.APPEND : 0);
}

/** The calls in 9P2000.L. */
export class LinuxCalls implements DialectCalls {
  readonly lacks = [];
  readonly #connection: Connection;
  /** False once the server has rejected Tunlinkat or Trenameat. diod 1.0 has only Tremove and Trename. */
  #hasAtForms = true;

  constructor(connection: Connection) {
    this.#connection = connection;
  }

  async stat(fid: number): Promise<ForeignStat> {
    const askedAt = performance.now();
    const mask = this.#connection.givesAcls ? GETATTR_BASIC | GETATTR_ACLS : GETATTR_BASIC;
    const found = await this.#connection.request('getattr', { fid, mask });
    return this.#statOf(found, askedAt);
  }

  list(path: Path, backingId?: string): Promise<Listing> {
    const connection = this.#connection;
    if (connection.listsStats) return connection.withFid(path, (fid) => this.#listWithStats(fid, backingId));
    return connection.withFid(path, async (fid) => {
      await this.open(fid, { read: true, write: false });
      const names = new Set<Name>();
      for (let offset = 0n, idle = 0; idle < 3 && names.size < MAX_LISTED_NAMES;) {
        const reader = new Reader(
          (await connection.request('readdir', { fid, offset, count: connection.client.ioLimit })).data,
        );
        if (reader.left === 0) return { entries: [...names].filter(isFileName).map((name) => ({ name })) };
        const before = names.size;
        while (reader.left > 0) {
          const entry = direntLayout.read(reader);
          names.add(entry.name);
          ({ offset } = entry);
        }
        idle = names.size === before ? idle + 1 : 0;
      }
      throw connection.protocolError('a listing without an end');
    });
  }

  async readLink(fid: number): Promise<Name> {
    return (await this.#connection.request('readlink', { fid })).target;
  }

  open(fid: number, access: OpenAccess, signal?: AbortSignal): Promise<Opened> {
    return this.#connection.request('lopen', { fid, flags: flagsOf(access) }, signal);
  }

  createFile(fid: number, name: Name, mode: number, access: OpenAccess): Promise<Opened> {
    const flags = flagsOf(access) | LinuxOpen.CREATE | LinuxOpen.EXCL;
    return this.#connection.request('lcreate', {
      fid,
      name,
      flags,
      mode: mode & PERMISSION_BITS,
      gid: this.#connection.account.gid,
    });
  }

  async create(
    folder: Path,
    name: Name,
    { mode, rdev = 0, target = NO_NAME }: NewObject,
  ): Promise<ForeignStat | undefined> {
    const connection = this.#connection;
    const { gid } = connection.account;
    const [major, minor] = splitDevice(rdev);
    const make = (fid: number): Promise<unknown> => {
      if (isFolder(mode)) return connection.request('mkdir', { fid, name, mode: mode & PERMISSION_BITS, gid });
      return isSymlink(mode)
        ? connection.request('symlink', { fid, name, target, gid })
        : connection.request('mknod', { fid, name, mode, major, minor, gid });
    };
    const [, stat] = await connection.withFid(folder, (fid) =>
      connection.withExtra(make(fid), () => connection.withFid([name], (made) => this.stat(made), fid)),
    );
    return stat;
  }

  async link(folder: Path, name: Name, existing: Path): Promise<void> {
    await this.#withTwoFids(folder, existing, (fid, otherFid) =>
      this.#connection.request('link', { fid, otherFid, name }),
    );
  }

  async remove(folder: Path, name: Name, folderExpected: boolean): Promise<void> {
    const connection = this.#connection;
    await this.#withFallback(
      () =>
        connection.withFid(folder, (fid) =>
          connection.request('unlinkat', { fid, name, flags: folderExpected ? AT_REMOVEDIR : 0 }),
        ),
      () => removeByFid(connection, this, [...folder, name], folderExpected),
    );
  }

  async rename(folder: Path, name: Name, toFolder: Path, newName: Name): Promise<void> {
    const connection = this.#connection;
    await this.#withFallback(
      () =>
        this.#withTwoFids(folder, toFolder, (fid, otherFid) =>
          connection.request('renameat', { fid, name, otherFid, newName }),
        ),
      () =>
        this.#withTwoFids([...folder, name], toFolder, (fid, otherFid) =>
          connection.request('rename', { fid, otherFid, name: newName }),
        ),
    );
  }

  async change(fid: number, { mode, uid, gid, size, atime, mtime }: AttributeChanges): Promise<void> {
    const { MODE, UID, GID, SIZE, ATIME, ATIME_SET, MTIME, MTIME_SET } = SetattrValid;
    const bits = [
      [mode, MODE],
      [uid, UID],
      [gid, GID],
      [size, SIZE],
      [atime, ATIME | ATIME_SET],
      [mtime, MTIME | MTIME_SET],
    ] as const;
    const valid = bits.reduce((all, [value, bit]) => all | (value === undefined ? 0 : bit), 0);
    const values = {
      mode: (mode ?? 0) & PERMISSION_BITS,
      uid: uid ?? 0,
      gid: gid ?? 0,
      size: BigInt(size ?? 0),
      atime: toWire(atime),
      mtime: toWire(mtime),
    };
    if (valid !== 0) await this.#connection.request('setattr', { fid, valid, ...values });
  }

  async sync(fid: number): Promise<void> {
    await this.#connection.request('fsync', { fid, dataOnly: 0 });
  }

  xattrs(path: Path, prefix: string = XATTR_PREFIX): Promise<Xattr[]> {
    return this.#connection.withFid(path, async (fid) => {
      const names = nameFromBytes((await this.#readXattr(fid, NO_NAME)) ?? Buffer.alloc(0)).split('\0') as Name[];
      const xattrs: Xattr[] = [];
      let room = MAX_XATTR_BYTES;
      for (const name of names.filter((candidate) => candidate.startsWith(prefix)).sort()) {
        const value = await this.#readXattr(fid, name);
        room -= name.length + (value?.length ?? 0);
        if (room < 0) break;
        if (value) xattrs.push({ name, value });
      }
      return xattrs;
    });
  }

  async setXattr(path: Path, name: Name, value: Buffer | undefined): Promise<void> {
    const connection = this.#connection;
    const fid = await connection.walk(path);
    try {
      await connection.request('xattrcreate', {
        fid,
        name,
        size: BigInt(value?.length ?? 0),
        flags: value ? 0 : XATTR_REPLACE,
      });
      for (let done = 0; value && done < value.length;) {
        const { count } = await connection.request('write', {
          fid,
          offset: BigInt(done),
          data: value.subarray(done, done + connection.client.ioLimit),
        });
        if (count === 0) throw new FsError('EIO');
        done += count;
      }
    } catch (error) {
      connection.client.release(fid);
      throw error;
    }
    await connection.end('clunk', fid);
  }

  async diskSpace(): Promise<DiskSpace> {
    const space = await this.#connection.withFid([], (fid) =>
      this.#optional(this.#connection.request('statfs', { fid })),
    );
    return space?.blockSize ? space : UNKNOWN_SPACE;
  }

  async #listWithStats(fid: number, backingId: string | undefined): Promise<Listing> {
    const connection = this.#connection;
    const entries: Listing['entries'] = [];
    const askedAt = performance.now();
    const readMore = (): Promise<Reply<'readdir'>> => {
      const offset = BigInt((connection.givesAcls ? ACL_LISTING_OFFSET : STAT_LISTING_OFFSET) + entries.length);
      return connection.request('readdir', { fid, offset, count: connection.client.ioLimit });
    };
    const [own, , first] = await Promise.all([
      this.stat(fid),
      this.open(fid, { read: true, write: false }),
      readMore(),
    ]);
    if (backingId && own.backingId !== backingId) throw new FsError('ESTALE');
    for (let { data } = first; data.length > 0; { data } = await readMore()) {
      for (const reader = new Reader(data); reader.left > 0;) {
        const entry = statEntryLayout.read(reader);
        if (!isFileName(entry.name) || entries.length >= MAX_LISTED_NAMES)
          throw connection.protocolError('an impossible listing');
        entries.push({ name: entry.name, stat: this.#statOf(entry.stat, askedAt) });
        if (entry.isLast) return { entries, own };
      }
    }
    return { entries, own };
  }

  #statOf(found: Reply<'getattr'>, askedAt: number): ForeignStat {
    const { qid, mode, uid, gid } = found;
    const [size, blocks] = [Number(found.size), Number(BigInt.asUintN(48, found.blocks))];
    if (!Number.isSafeInteger(size) || !isKnownType(mode))
      throw this.#connection.protocolError('an impossible size or mode');
    const [nlink, rdev] = [
      Math.max(1, Number(BigInt.asUintN(32, found.nlink))),
      Number(BigInt.asUintN(32, found.rdev)),
    ];
    const times = { atime: fromWire(found.atime), mtime: fromWire(found.mtime), ctime: fromWire(found.ctime) };
    const attributes = { mode, nlink, uid, gid, rdev, size, blocks, ...times };
    const grainMs = found.ctime.nanoseconds === 0n ? 2000 : GRAIN_MS;
    // Files in /proc report a size of 0. Those in /sys report one page, and use no blocks.
    return {
      backingId: backingIdOf(qid, mode),
      attributes,
      acls: found.acls?.map(({ name, value }) => ({ name, value: Buffer.from(value) })),
      mayBeSynthetic: isFile(mode) && (size === 0 || (size === 4096 && blocks === 0)),
      grainMs,
      askedAt,
    };
  }

  async #readXattr(fid: number, name: Name): Promise<Buffer | undefined> {
    const connection = this.#connection;
    const newfid = connection.client.newFid();
    const found = await this.#optional(connection.request('xattrwalk', { fid, newfid, name }));
    try {
      if (!found || found.size > MAX_XATTR_BYTES) return undefined;
      const parts: Buffer[] = [];
      for (
        let offset = 0n;
        offset < found.size && parts.at(-1)?.length !== 0;
        offset += BigInt((parts.at(-1) as Buffer).length)
      ) {
        parts.push(
          (
            await connection.request('read', {
              fid: newfid,
              offset,
              count: Math.min(connection.client.ioLimit, Number(found.size - offset)),
            })
          ).data,
        );
      }
      return Buffer.concat(parts);
    } finally {
      if (found) connection.client.release(newfid);
      else connection.client.returnFid(newfid);
    }
  }

  /** Resolves to undefined if the server rejects a request with any of the errors that servers use for "not supported". */
  #optional<T>(request: Promise<T>): Promise<T | undefined> {
    const isFailure = (error: unknown): boolean =>
      error instanceof Unreachable || !hasCode(error, ...MAY_MEAN_UNSUPPORTED);
    return request.catch((error: unknown) => (isFailure(error) ? Promise.reject(error as Error) : undefined));
  }

  #withTwoFids(one: Path, other: Path, work: (fid: number, otherFid: number) => Promise<unknown>): Promise<unknown> {
    return this.#connection.withFid(one, (fid) => this.#connection.withFid(other, (otherFid) => work(fid, otherFid)));
  }

  async #withFallback(atForm: () => Promise<unknown>, olderForm: () => Promise<unknown>): Promise<void> {
    if (this.#hasAtForms && (await unless(['EOPNOTSUPP', 'ENOSYS'], atForm()))) return;
    this.#hasAtForms = false;
    await olderForm();
  }
}
