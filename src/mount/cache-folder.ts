import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { systemClock } from '../base/clock.js';
import { createPrivately } from '../base/database.js';
import { FsError, hasCode, messageOf, toFsError } from '../base/errors.js';
import { isDamage } from '../store/damage.js';
import { Store } from '../store/store.js';
import { isRunning, liveMountOf } from '../host/control-socket.js';
import { LAST_MOUNT_FILE, type LastMount, readLastMount } from '../host/last-mount.js';
import { cacheHome } from '../host/paths.js';

const DATABASE = 'cache.db';
const DAMAGE_MARK = 'damaged';
const SET_ASIDE_PREFIX = 'set-aside-';

function bytesBelow(path: string): number {
  const stat = statSync(path, { throwIfNoEntry: false });
  if (!stat?.isDirectory()) return stat?.size ?? 0;
  return readdirSync(path).reduce(
    (sum, name) => sum + (name.startsWith(SET_ASIDE_PREFIX) ? 0 : bytesBelow(join(path, name))),
    0,
  );
}

/** The folder that holds one cache. */
export class CacheFolder {
  constructor(readonly path: string) {}

  static allDefault(): CacheFolder[] {
    const names = existsSync(cacheHome()) ? readdirSync(cacheHome()) : [];
    return names.map((name) => new CacheFolder(join(cacheHome(), name))).filter((folder) => folder.exists);
  }

  get exists(): boolean {
    return existsSync(join(this.path, DATABASE));
  }

  get logFile(): string {
    return join(this.path, 'jcfs.log');
  }

  /** The state of the controller that runs within the mount of a local folder. */
  get controllerState(): string {
    return join(this.path, 'controller');
  }

  get bytes(): number {
    return bytesBelow(this.path);
  }

  get controllerStateBytes(): number {
    return bytesBelow(join(this.controllerState, 'state.db'));
  }

  get lastMount(): LastMount | undefined {
    return readLastMount(this.path);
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

  /** Returns what is wrong in place of a cache that is damaged. */
  open(): Store | { damage: string } {
    if (!this.exists) throw new FsError('ENOENT', `${this.path} holds no jcfs cache`);
    const mark = join(this.path, DAMAGE_MARK);
    let store: Store;
    try {
      store = new Store(join(this.path, DATABASE), systemClock);
    } catch (error) {
      if (isDamage(error)) return { damage: messageOf(error) };
      const user = hasCode(error, 'EBUSY') ? this.lastMount : undefined;
      if (!user || !isRunning(user.pid)) throw error;
      const use = liveMountOf(this)
        ? `for ${user.mountpoint ?? 'a relay'}: give another --cache-dir`
        : 'which has no mount here but may still be sending: try again once it has ended, or end it with kill';
      throw new FsError('EBUSY', `the cache ${this.path} is in use by process ${user.pid}, ${use}`);
    }
    if (!existsSync(mark)) return store;
    store.close();
    return { damage: readFileSync(mark, 'utf8') };
  }

  /** Makes way for an empty cache, if this one is closed and holds no unsent work. The result says whether that is to last. */
  exchangeForEmpty(): (isFinal: boolean) => void {
    const [current, former] = [join(this.path, DATABASE), join(this.path, `${DATABASE}.former`)];
    renameSync(current, former);
    return (isFinal) => (isFinal ? rmSync(former) : renameSync(former, current));
  }

  /** Nothing is deleted, since it may hold unsent work. Returns where it went. */
  setAside(): string {
    const aside = join(this.path, SET_ASIDE_PREFIX + new Date().toISOString().replace(/[-:.]/g, ''));
    mkdirSync(aside, { mode: 0o700 });
    for (const name of [`${DATABASE}-wal`, DATABASE, DAMAGE_MARK].filter((file) => existsSync(join(this.path, file)))) {
      renameSync(join(this.path, name), join(aside, name));
    }
    return aside;
  }

  /** A full disk must not keep a cache from being mounted, and so from being emptied. */
  #writeHint(name: string, text: string): void {
    try {
      writeFileSync(join(this.path, name), text, { mode: 0o600 });
    } catch (error) {
      if (!hasCode(error, 'ENOSPC', 'EDQUOT')) throw error;
    }
  }
}
