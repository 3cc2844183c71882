import { GiB, MiB } from '../base/bytes.js';
import { sleep, systemClock } from '../base/clock.js';
import { FsError, hasCode, messageOf } from '../base/errors.js';
import { type Log, silentLog } from '../base/log.js';
import { hasNative } from '../base/native.js';
import { mountDirect } from '../fuse/direct/driver.js';
import type { Driver, DriverName, MountRequest } from '../fuse/driver.js';
import { mountAt, type MountEntry, unmount } from '../fuse/mount-table.js';
import { mountFuseNative } from '../fuse/native/driver.js';
import { FUSE_NATIVE_LIMITS } from '../fuse/native/limits.js';
import { CacheFolder } from './cache-folder.js';
import { controlCalls, type ControlCalls, type Leftovers, type MountStatus, whileDraining } from './control-calls.js';
import { type ControlServer, serveControl } from './control-socket.js';
import { canonical, defaultCacheDir } from './locations.js';
import { prepareMountpoint } from './mountpoint.js';
import { connectCache, type ConnectedCache } from './open-cache.js';
import type { Progress } from './output.js';
import { parseSource } from './source.js';

export const DEFAULT_CACHE_BYTES = 10 * GiB;
const MIN_CACHE_BYTES = MiB;
/** How long a mount that is told to stop goes on sending. */
const STOP_GRACE_MS = 10_000;
/** The kernel can take a moment to let go of a file that has been closed. */
const BUSY_TRIES = 5;

export interface MountOptions {
  /** An address, or a folder. */
  source: string;
  mountpoint: string;
  cacheDir?: string;
  cacheSize?: number;
  readOnly?: boolean;
  prefetch?: boolean;
  driver?: DriverName;
  allowOther?: boolean;
  /** For a folder: as for `serve`. */
  trustIds?: boolean;
  /** Any of noexec, suid and dev. */
  flags?: string[];
  log?: Log;
  /** For what the user should know although the mount succeeds. */
  onNotice?: (notice: string) => void;
}

export function cacheFolderFor({ source, cacheDir }: MountOptions): CacheFolder {
  return new CacheFolder(canonical(cacheDir ?? defaultCacheDir(parseSource(source).label)));
}

/** A mount that this process serves. The process must not touch it with a blocking call. */
export class Mount {
  /** Resolves once it is unmounted, by whatever means, and the cache is closed. */
  readonly ended: Promise<Leftovers>;

  readonly #cache: ConnectedCache;
  readonly #entry: MountEntry;
  readonly #calls: ControlCalls;
  #control: ControlServer | undefined;
  #markUnmounted = (): void => undefined;
  #giveUpSending = (): void => undefined;
  readonly #graceOver = new Promise<void>((resolve) => (this.#giveUpSending = resolve));

  private constructor(
    cache: ConnectedCache,
    folder: CacheFolder,
    driver: Driver,
    driverName: DriverName,
    entry: MountEntry,
  ) {
    this.#cache = cache;
    this.#entry = entry;
    const facts = {
      source: entry.source,
      mountpoint: entry.mountpoint,
      driver: driverName,
      coherence: 'journal',
      pid: process.pid,
    };
    this.#calls = controlCalls(cache.vfs, folder, facts, ({ lazy }, onProgress) => this.#unmount(lazy, onProgress));
    const unmounted = new Promise<void>((resolve) => (this.#markUnmounted = resolve));
    this.ended = Promise.race([driver.ended, unmounted]).then(() => this.#finish(driver));
  }

  static async start(options: MountOptions): Promise<Mount> {
    const {
      cacheSize: cacheLimit = DEFAULT_CACHE_BYTES,
      log = silentLog,
      onNotice: notify = () => undefined,
    } = options;
    if (cacheLimit < MIN_CACHE_BYTES) throw new FsError('EINVAL', 'the cache size must be at least 1M');
    const source = parseSource(options.source);
    const folder = cacheFolderFor(options);
    const mountpoint = await prepareMountpoint(options.mountpoint, source, folder.path);
    const settings = {
      ...options,
      cacheLimit,
      isDefaultFolder: !options.cacheDir,
      prefetch: options.prefetch ?? true,
      log,
      notify,
    };
    const cache = await connectCache(source, folder, settings);
    const driverName = options.driver ?? (hasNative() ? 'direct' : 'fuse-native');
    const { readOnly = false, allowOther = false, flags = [] } = options;
    const request: MountRequest = {
      filesystem: cache.vfs,
      mountpoint,
      source: source.label,
      readOnly,
      allowOther,
      flags,
      clock: systemClock,
      log,
    };
    let driver: Driver;
    try {
      folder.noteMount({ source: source.label, mountpoint, pid: process.pid, cacheLimit });
      driver = await (driverName === 'direct' ? mountDirect(request) : mountFuseNative(request));
    } catch (error) {
      await cache.close();
      throw new FsError('EIO', `cannot mount on ${options.mountpoint}: ${messageOf(error)}`, { cause: error });
    }
    const mount = new Mount(cache, folder, driver, driverName, mountAt(mountpoint) as MountEntry);
    mount.#control = await serveControl(mount.#entry, mount.#calls).catch((error: unknown) =>
      mount.stop().then(() => Promise.reject(error as Error)),
    );
    if (driverName === 'fuse-native')
      notify(`with the fuse-native driver, ${Object.values(FUSE_NATIVE_LIMITS).join('; ')}`);
    const { state, lastError } = cache.vfs.status();
    if (state === 'offline')
      notify(`${source.label} is out of reach (${lastError ?? 'no answer yet'}): working offline from the cache`);
    return mount;
  }

  status(): Promise<MountStatus> {
    return this.#calls.status(null, () => undefined);
  }

  /** Resolves once our changes are on the server and all of its earlier ones show here. */
  async sync(): Promise<void> {
    const conflicts = await this.#cache.vfs.sync();
    if (conflicts.length > 0) throw new FsError('EIO', 'there are conflicts: "jcfs conflicts" lists them');
  }

  /** Sends what it can first. Fails if the mount is in use. */
  unmount(): Promise<Leftovers> {
    return this.#unmount(false, () => undefined);
  }

  /** Unmounts even if it is in use, and sends for a limited time. */
  async stop(): Promise<Leftovers> {
    const cancel = systemClock.after(STOP_GRACE_MS, this.#giveUpSending);
    return this.#unmount(true, () => undefined).finally(cancel);
  }

  /** Resolves once the commands that were talking to this process have had their answers. */
  async answered(): Promise<void> {
    await this.#control?.drained();
  }

  async #unmount(lazy: boolean, onProgress: (progress: Progress) => void): Promise<Leftovers> {
    const { mountpoint, device } = this.#entry;
    await whileDraining(this.#cache.vfs, onProgress, this.#send());
    for (let tries = 1; mountAt(mountpoint)?.device === device; tries++) {
      await unmount(mountpoint, lazy ? 'lazy' : 'plain').catch(async (error: unknown) => {
        if (!hasCode(error, 'EBUSY')) throw error;
        if (tries === BUSY_TRIES)
          throw new FsError('EBUSY', `${mountpoint} is busy: close what is open in it, or add --lazy`);
        await sleep(systemClock, 50);
      });
    }
    this.#markUnmounted();
    return this.ended;
  }

  /** Resolves to why not all could be sent. */
  #send(): Promise<string | undefined> {
    const sending = this.#cache.vfs.flush().then(() => undefined, messageOf);
    return Promise.race([sending, this.#graceOver.then(() => 'it was told to stop')]);
  }

  async #finish(driver: Driver): Promise<Leftovers> {
    this.#control?.stopListening();
    const { vfs } = this.#cache;
    const reason = vfs.status().state === 'offline' ? (vfs.status().lastError ?? 'offline') : await this.#send();
    const { pendingOps, pendingBytes, conflicts } = vfs.status();
    await this.#cache.close().finally(() => driver.close());
    return { pendingOps, pendingBytes, conflicts, reason, pid: process.pid };
  }
}
