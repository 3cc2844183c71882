import {
  type AttributeChanges,
  type DiskSpace,
  isDevice,
  isFile,
  isFolder,
  joinDevice,
  joinTime,
  type NewObject,
  PERMISSION_BITS,
  S_IFREG,
  typeOf,
  type Xattr,
} from '../../base/attributes.js';
import { Reader } from '../../base/bytes.js';
import { FsError, hasCode, unless } from '../../base/errors.js';
import { isFileName, type Name, nameFromText, NO_NAME } from '../../base/names.js';
import {
  DMLINK,
  extensionOf,
  fromClassicMode,
  toClassicMode,
  toSeconds,
  UNCHANGED_STAT,
} from '../../styx/classic-stat.js';
import { NO_ID, OpenMode, QidType } from '../../styx/constants.js';
import { type Stat, statLayout } from '../../styx/messages.js';
import type { Feature } from '../tree.js';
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

const NOBODY = 65534;

function modeOf({ read, write, truncate }: OpenAccess): number {
  return (write ? (read ? OpenMode.RDWR : OpenMode.WRITE) : OpenMode.READ) | (truncate ? OpenMode.TRUNC : 0);
}

/** The calls in 9P2000 and 9P2000.u. An unsupported call fails with the errno that makes mv and cp fall back. */
export class ClassicCalls implements DialectCalls {
  readonly lacks: readonly Feature[];
  readonly #connection: Connection;

  constructor(connection: Connection) {
    this.#connection = connection;
    this.lacks = ['moves', 'xattrs', ...(connection.dialect === '9P2000' ? (['links', 'specialFiles'] as const) : [])];
  }

  async stat(fid: number): Promise<ForeignStat> {
    const askedAt = performance.now();
    return this.#describe(await this.#stat(fid), askedAt);
  }

  list(path: Path): Promise<Listing> {
    const connection = this.#connection;
    const askedAt = performance.now();
    const layout = statLayout(connection.dialect);
    return connection.withFid(path, async (fid) => {
      const { iounit } = await this.open(fid, { read: true, write: false });
      const count = Math.min(iounit || Infinity, connection.client.ioLimit);
      const found = new Map<Name, ForeignStat>();
      for (let offset = 0n, before = -1; found.size > before && found.size < MAX_LISTED_NAMES;) {
        const reader = new Reader((await connection.request('read', { fid, offset, count })).data);
        if (reader.left === 0)
          return { entries: [...found].flatMap(([name, stat]) => (isFileName(name) ? { name, stat } : [])) };
        offset += BigInt(reader.left);
        before = found.size;
        while (reader.left > 0) {
          const stat = layout.read(reader);
          found.set(stat.name, this.#describe(stat, askedAt));
        }
      }
      throw connection.protocolError('a listing without an end');
    });
  }

  async readLink(fid: number): Promise<Name> {
    return (await this.#stat(fid)).extension ?? NO_NAME;
  }

  open(fid: number, access: OpenAccess, signal?: AbortSignal): Promise<Opened> {
    return this.#connection.request('open', { fid, mode: modeOf(access) }, signal);
  }

  async createFile(fid: number, name: Name, mode: number, access: OpenAccess): Promise<Opened> {
    // The name is checked first, since a Tcreate on exportfs truncates an existing file.
    const existing = await unless(['ENOENT'], this.#connection.walk([name], fid));
    if (existing === undefined) return this.#create(fid, name, { mode: S_IFREG | mode }, modeOf(access));
    this.#connection.client.release(existing);
    throw new FsError('EEXIST');
  }

  async create(folder: Path, name: Name, what: NewObject): Promise<undefined> {
    if (!isFolder(what.mode) && this.lacks.includes('specialFiles')) throw new FsError('EPERM');
    await this.#connection.withFid(folder, (fid) => this.#create(fid, name, what, OpenMode.READ));
  }

  async link(folder: Path, name: Name, existing: Path): Promise<void> {
    const connection = this.#connection;
    if (this.lacks.includes('links')) throw new FsError('EPERM');
    const link = (fid: number, source: number): Promise<unknown> =>
      connection.request('create', {
        fid,
        name,
        perm: DMLINK,
        mode: OpenMode.READ,
        extension: nameFromText(`${source}\n`),
      });
    await connection.withFid(existing, (source) => connection.withFid(folder, (fid) => link(fid, source)));
  }

  remove(folder: Path, name: Name, folderExpected: boolean): Promise<void> {
    return removeByFid(this.#connection, this, [...folder, name], folderExpected);
  }

  async rename(folder: Path, name: Name, toFolder: Path, toName: Name): Promise<void> {
    if (folder.join('/') !== toFolder.join('/')) throw new FsError('EXDEV');
    const rename = (from: Name, to: Name): Promise<void> =>
      this.#connection.withFid([...folder, from], (fid) => this.#wstat(fid, { name: to }));
    try {
      return await rename(name, toName);
    } catch (error) {
      if (!hasCode(error, 'EEXIST')) throw error;
    }
    // A Twstat cannot replace an existing name. So the old target is renamed aside, and removed only once the source
    // has its name. If a step fails, the earlier renames are undone.
    const aside = nameFromText(`.jcfs-replaced-${process.pid}-${Date.now()}`);
    await rename(toName, aside);
    await rename(name, toName).catch((error: unknown) =>
      rename(aside, toName).then(() => Promise.reject(error as Error)),
    );
    await this.#connection
      .end('remove', await this.#connection.walk([...folder, aside]))
      .catch(async (error: unknown) => {
        await rename(toName, name);
        await rename(aside, toName);
        throw error;
      });
  }

  /** Ignores `atime`, which a Twstat cannot set. */
  async change(fid: number, { mode, uid, gid, size, mtime }: AttributeChanges): Promise<void> {
    const { dialect } = this.#connection;
    const changes: Partial<Stat> = { numericUid: uid, numericGid: gid };
    if (dialect === '9P2000' && (uid ?? gid) !== undefined) throw new FsError('EPERM');
    if (mode !== undefined) {
      const current = await this.#stat(fid);
      const kept = current.mode & ~toClassicMode(S_IFREG | PERMISSION_BITS, dialect);
      changes.mode = (kept | toClassicMode(S_IFREG | (mode & PERMISSION_BITS), dialect)) >>> 0;
    }
    if (mtime !== undefined) changes.mtime = toSeconds(mtime);
    if (size !== undefined) changes.length = BigInt(size);
    if ((mode ?? uid ?? gid ?? size ?? mtime) !== undefined) await this.#wstat(fid, changes);
  }

  sync(fid: number): Promise<void> {
    return this.#wstat(fid, {});
  }

  async xattrs(): Promise<Xattr[]> {
    return [];
  }

  setXattr(): Promise<void> {
    return Promise.reject(new FsError('EOPNOTSUPP'));
  }

  async diskSpace(): Promise<DiskSpace> {
    await this.#connection.withFid([], async () => undefined);
    return UNKNOWN_SPACE;
  }

  async #stat(fid: number): Promise<Stat> {
    return (await this.#connection.request('stat', { fid })).stat;
  }

  async #wstat(fid: number, changes: Partial<Stat>): Promise<void> {
    await this.#connection.request('wstat', { fid, stat: { ...UNCHANGED_STAT, ...changes } });
  }

  #create(fid: number, name: Name, what: NewObject, mode: number): Promise<Opened> {
    const perm = toClassicMode(what.mode, this.#connection.dialect);
    return this.#connection.request('create', { fid, name, perm, mode, extension: extensionOf(what) });
  }

  #describe(stat: Stat, askedAt: number): ForeignStat {
    const { dialect, account } = this.#connection;
    const { qid, extension = NO_NAME } = stat;
    const mode = fromClassicMode(stat.mode, dialect, extension);
    const size = Number(stat.length);
    if (!Number.isSafeInteger(size)) throw this.#connection.protocolError('an impossible size');
    const idOf = (numeric: number | undefined, name: Name, own: number): number => {
      if (numeric !== undefined && numeric !== NO_ID) return numeric;
      return name === nameFromText(account.uname) ? own : /^\d{1,9}$/.test(name) ? Number(name) : NOBODY;
    };
    const [, major = 0, minor = 0] = isDevice(mode) ? extension.split(' ').map(Number) : [];
    const [atime, mtime] = [joinTime(BigInt(stat.atime), 0), joinTime(BigInt(stat.mtime), 0)];
    // These dialects have no ctime, so it is made of the mtime, with qid.version as the nanoseconds. Folders leave the
    // version out, since u9fs reports two different versions for one folder.
    const ctime = mtime + BigInt(isFolder(mode) ? 0 : qid.version % 999_999_937);
    const owners = {
      uid: idOf(stat.numericUid, stat.uid, account.uid),
      gid: idOf(stat.numericGid, stat.gid, account.gid),
    };
    const attributes = {
      mode,
      nlink: 1,
      ...owners,
      rdev: joinDevice(major, minor),
      size,
      blocks: Math.ceil(size / 512),
      atime,
      mtime,
      ctime,
    };
    const isSpecial = size === 0 || qid.version === 0 || (qid.type & (QidType.APPEND | QidType.EXCLUSIVE)) !== 0;
    return {
      backingId: backingIdOf(qid, typeOf(mode)),
      attributes,
      mayBeSynthetic: isFile(mode) && isSpecial,
      grainMs: 2000,
      askedAt,
    };
  }
}
