import { createHash } from 'node:crypto';
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmdirSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { GiB } from '../base/bytes.js';
import { systemClock } from '../base/clock.js';
import { isOpenHere } from '../base/database.js';
import { codeOf, FsError, hasCode, messageOf, toFsError } from '../base/errors.js';
import { hasNative } from '../base/native.js';
import { createPrivately } from '../base/sqlite/files.js';
import { REDO_SUFFIX } from '../base/sqlite/redo-log.js';
import { cacheHome } from '../host/default-folders.js';
import { LAST_MOUNT_FILE, type LastMount, liveMountOf, readLastMount } from '../host/last-mount.js';
import type { MountInfo } from '../host/mounts.js';
import { canonical } from '../host/paths.js';
import { isRunning } from '../host/processes.js';
import { BULK_SUFFIX } from '../store/bulk/bulk-file.js';
import { isDamage } from '../store/damage.js';
import { RawCache } from '../store/raw/raw-cache.js';
import { Store } from '../store/store.js';
import { findRangeLock, type RangeLock, setRangeLock } from '../tree/kernel-locks.js';

const DATABASE = 'cache.db';
/** The files of the database. The main one is last, so that it is still in place if a move is interrupted. */
const DATABASE_FILES = ['-wal', REDO_SUFFIX, `${BULK_SUFFIX}-journal`, BULK_SUFFIX, ''].map(
  (suffix) => DATABASE + suffix,
);
const DAMAGE_MARK = 'damaged';
const SET_ASIDE_PREFIX = 'set-aside-';
const LOG = 'jcfs.log';
/** The sources by which the cache was mounted before it moved to this folder, one on each line. */
const FORMER_SOURCES = 'former-sources';
/** The lock that an SQLite reader takes. A process that has the cache open holds these bytes for writing. */
const READER_LOCK: RangeLock = { type: 'read', start: BigInt(GiB + 2), length: 510n };

function bytesBelow(path: string): number {
  const stat = statSync(path, { throwIfNoEntry: false });
  if (!stat?.isDirectory()) return stat?.size ?? 0;
  // Symlinks are not followed: if the cache's folder is ~/.cache, one of them leads back to it.
  return readdirSync(path, { withFileTypes: true })
    .filter((entry) => !entry.isSymbolicLink() && !entry.name.startsWith(SET_ASIDE_PREFIX))
    .reduce((sum, { name }) => sum + bytesBelow(join(path, name)), 0);
}

/** The folder that holds one cache: its database, its log, and the notes that commands read without opening it. */
export class CacheFolder {
  constructor(readonly path: string) {}

  /** Every cache in the default place. */
  static allDefault(): CacheFolder[] {
    const names = existsSync(cacheHome()) ? readdirSync(cacheHome()) : [];
    return names.map((name) => new CacheFolder(join(cacheHome(), name))).filter((folder) => folder.exists);
  }

  get isInDefaultPlace(): boolean {
    return dirname(this.path) === canonical(cacheHome());
  }

  get exists(): boolean {
    return existsSync(join(this.path, DATABASE));
  }

  get logFile(): string {
    return join(this.path, LOG);
  }

  /** See remembered-group.ts. */
  get groupFile(): string {
    return join(this.path, 'group.json');
  }

  /** When the source is a local folder: the state folder of the controller that runs in the same process. */
  get controllerState(): string {
    return join(this.path, 'controller');
  }

  /** The size of the folder, without the databases that have been set aside. */
  get bytes(): number {
    return bytesBelow(this.path);
  }

  get controllerStateBytes(): number {
    return bytesBelow(join(this.controllerState, 'state.db'));
  }

  get lastMount(): LastMount | undefined {
    return readLastMount(this.path);
  }

  get lastMountedMs(): number {
    return statSync(join(this.path, LAST_MOUNT_FILE), { throwIfNoEntry: false })?.mtimeMs ?? 0;
  }

  get formerSources(): string[] {
    const path = join(this.path, FORMER_SOURCES);
    return existsSync(path) ? readFileSync(path, 'utf8').split('\n') : [];
  }

  get isMarkedDamaged(): boolean {
    return existsSync(join(this.path, DAMAGE_MARK));
  }

  /** The subfolders that hold damaged databases, newest first. */
  get setAsideFolders(): CacheFolder[] {
    const names = existsSync(this.path)
      ? readdirSync(this.path).filter((name) => name.startsWith(SET_ASIDE_PREFIX))
      : [];
    return names
      .sort()
      .reverse()
      .map((name) => new CacheFolder(join(this.path, name)));
  }

  /** The mount or relay that is using this cache, if any. */
  get liveMount(): MountInfo | undefined {
    return liveMountOf(this.path);
  }

  noteMount(mount: LastMount): void {
    this.#writeHint(LAST_MOUNT_FILE, JSON.stringify(mount));
  }

  markDamaged(reason: string): void {
    this.#writeHint(DAMAGE_MARK, reason);
  }

  create(): void {
    try {
      mkdirSync(this.path, { recursive: true, mode: 0o700 });
      createPrivately(join(this.path, DATABASE));
    } catch (cause) {
      const { code, message } = toFsError(cause);
      throw new FsError(code, `cannot make the cache in ${this.path} (${message}): give another --cache-dir`, {
        cause,
      });
    }
  }

  /**
   * Call this before `create`. The returned function removes what has been made here since, if the cache has never been
   * connected. It leaves alone a cache that was here before, that has moved here, or that another process has opened.
   */
  prepareUndo(): () => void {
    if (this.exists) return () => undefined;
    const missing: string[] = [];
    for (let path = this.path; !existsSync(path); path = dirname(path)) missing.push(path);
    const made = [this.controllerState, this.logFile, this.groupFile].filter((path) => !existsSync(path));
    const remove = (): void => {
      for (const path of [...made, ...DATABASE_FILES.map((name) => join(this.path, name))])
        rmSync(path, { recursive: true, force: true });
      // Other mounts may be about to make their folders in the default place.
      for (const path of missing.slice(0, this.isInDefaultPlace ? 1 : undefined)) rmdirSync(path);
    };
    return () => {
      try {
        if (this.exists) this.readRaw(({ isBlank }) => isBlank && remove());
      } catch (error) {
        // The folder is in use, or holds something else by now. The error to report is that of the mount.
        if (codeOf(error) === undefined) throw error;
      }
    };
  }

  /** Opens the database. If it is damaged, returns the reason instead. */
  open(): Store | { damage: string } {
    if (!this.exists) throw new FsError('ENOENT', `${this.path} holds no jcfs cache`);
    const mark = join(this.path, DAMAGE_MARK);
    let store: Store;
    try {
      store = new Store(join(this.path, DATABASE), systemClock);
    } catch (error) {
      if (isDamage(error)) return { damage: messageOf(error) };
      const holder = hasCode(error, 'EBUSY') ? this.lastMount : undefined;
      if (!holder || !isRunning(holder.pid)) throw error;
      const use = this.liveMount
        ? `for ${holder.mountpoint ?? 'a relay'}: give another --cache-dir`
        : 'which has no mount here but may still be sending: try again once it has ended, or end it with kill';
      throw new FsError('EBUSY', `the cache ${this.path} is in use by process ${holder.pid}, ${use}`);
    }
    if (!existsSync(mark)) return store;
    store.close();
    return { damage: readFileSync(mark, 'utf8') };
  }

  /** Reads the database without SQLite, and keeps mounts away meanwhile. Throws EBUSY if it is in use. */
  readRaw<T>(read: (cache: RawCache) => T): T {
    return this.#withRawCache((fd) => setRangeLock(fd, READER_LOCK), read);
  }

  /** Like `readRaw`, but takes no lock, so that it cannot get in the way of a mount or a command. */
  peek<T>(read: (cache: RawCache) => T): T {
    return this.#withRawCache((fd) => findRangeLock(fd, READER_LOCK) === undefined, read);
  }

  /**
   * Moves another cache to this path. If there is a database here, it must be unused and never have been connected. All
   * else here stays: the log is open, and what was set aside may hold work. The caller keeps other moves out meanwhile.
   */
  replaceWith(other: CacheFolder): void {
    const taken = new FsError('EBUSY', `another mount has just taken the cache ${this.path}`);
    const removeIfBlank = ({ isBlank }: RawCache): void => {
      if (!isBlank) throw taken;
      for (const name of [...DATABASE_FILES, FORMER_SOURCES]) rmSync(join(this.path, name), { force: true });
    };
    other.readRaw(() => {
      if (this.exists) this.readRaw(removeIfBlank);
      const staying = existsSync(this.path) ? readdirSync(this.path) : [];
      if (staying.some((name) => DATABASE_FILES.includes(name))) throw taken;
      other.#writeHint(FORMER_SOURCES, [...new Set([...other.formerSources, other.lastMount?.source])].join('\n'));
      if (staying.includes(LOG) && existsSync(other.logFile)) renameSync(other.logFile, `${other.logFile}.1`);
      for (const name of staying) renameSync(join(this.path, name), join(other.path, name));
      renameSync(other.path, this.path);
    });
  }

  /**
   * Moves the database away, so that an empty one can be made. It must be closed, and hold no unsent work. `commit`
   * then deletes it, and `undo` puts it back.
   */
  replaceWithEmpty(): { commit(): void; undo(): void } {
    const all = DATABASE_FILES.map((name) => join(this.path, name));
    const moved = all.filter((path) => existsSync(path));
    for (const path of moved) renameSync(path, `${path}.former`);
    const undo = (): void => {
      for (const path of all) rmSync(path, { force: true });
      for (const path of moved) renameSync(`${path}.former`, path);
    };
    return { commit: () => moved.forEach((path) => rmSync(`${path}.former`)), undo };
  }

  /**
   * Renames this folder after the export that it holds, and brings back the folder of the export that is served now,
   * if an earlier switch kept one. Returns the new path of the folder that was moved away.
   */
  switchExport(cached: string, served: string): string {
    const pathFor = (id: string): string => `${this.path}-${createHash('sha256').update(id).digest('hex').slice(0, 8)}`;
    const keptIn = existsSync(pathFor(cached)) ? pathFor(`${cached} ${Date.now()}`) : pathFor(cached);
    renameSync(this.path, keptIn);
    if (existsSync(pathFor(served))) renameSync(pathFor(served), this.path);
    return keptIn;
  }

  /** Moves a damaged database into a subfolder, and returns that. It is not deleted: it may hold unsent work. */
  setAside(): string {
    const aside = join(this.path, SET_ASIDE_PREFIX + new Date().toISOString().replace(/[-:.]/g, ''));
    mkdirSync(aside, { mode: 0o700 });
    for (const name of [...DATABASE_FILES, DAMAGE_MARK].filter((file) => existsSync(join(this.path, file)))) {
      renameSync(join(this.path, name), join(aside, name));
    }
    return aside;
  }

  #withRawCache<T>(isFree: (fd: number) => boolean, read: (cache: RawCache) => T): T {
    const path = join(this.path, DATABASE);
    const busy = new FsError('EBUSY', `the cache ${this.path} is in use: unmount it first`);
    if (this.liveMount || isOpenHere(path)) throw busy;
    const cache = new RawCache(path, (fd) => {
      if (hasNative() && !isFree(fd)) throw busy;
    });
    try {
      return read(cache);
    } finally {
      cache.close();
    }
  }

  /** Ignores a full disk, which must not prevent mounting: only a mount can send the work and free the space. */
  #writeHint(name: string, text: string): void {
    try {
      writeFileSync(join(this.path, name), text, { mode: 0o600 });
    } catch (error) {
      if (!hasCode(error, 'ENOSPC', 'EDQUOT')) throw error;
    }
  }
}
