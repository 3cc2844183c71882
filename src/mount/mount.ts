import { sleep, systemClock } from '../base/clock.js';
import { FsError, hasCode, messageOf } from '../base/errors.js';
import { silentLog } from '../base/log.js';
import { hasNative } from '../base/native.js';
import { mountDirect } from '../fuse/direct/driver.js';
import type { Driver, DriverName, MountRequest } from '../fuse/driver.js';
import { mountAt, type MountEntry, unmount } from '../fuse/mount-table.js';
import { FUSE_NATIVE_LIMITS } from '../fuse/native/limits.js';
import type { CacheFolder } from './cache-folder.js';
import {
  controlCalls,
  type ControlCalls,
  type UnsentSummary,
  unsentSummaryOf,
  type MountStatus,
  tryToSend,
  whileDraining,
} from './control-calls.js';
import type { CallServer } from '../host/calls.js';
import { serveControl } from '../host/control-socket.js';
import { prepareMountpoint } from './mountpoint.js';
import { cacheFolderFor, type CachingOptions, connectCache, type ConnectedCache } from './open-cache.js';
import type { Progress } from '../cli/output.js';
import { parseSource } from './source.js';

/** How long a mount that is told to stop goes on sending. */
export const STOP_GRACE_MS = 10_000;
/** The kernel can take a moment to let go of a file that has been closed. */
const BUSY_TRIES = 5;

export interface MountOptions extends CachingOptions {
  mountpoint: string;
  /** The default is `direct`, if the addon is built. */
  driver?: DriverName;
  allowOther?: boolean;
  noexec?: boolean;
  /** HOST:PORT for Prometheus. */
  metrics?: string;
}

/** Resolves once the mount is usable. */
export function mount(options: MountOptions): Promise<Mount> {
  return Mount.start(options);
}

async function startDriver(name: DriverName, request: MountRequest): Promise<Driver> {
  if (name === 'direct') return mountDirect(request);
  return (await import('../fuse/native/driver.js')).mountFuseNative(request);
}

/** A mount that this process serves. The process must not touch it with a blocking call. */
export class Mount {
  /** Resolves once it is unmounted, by whatever means, and the cache is closed. */
  readonly ended: Promise<UnsentSummary>;

  readonly #connected: ConnectedCache;
  readonly #entry: MountEntry;
  readonly #calls: ControlCalls;
  #control: CallServer | undefined;
  #markUnmounted = (): void => undefined;
  #giveUpSending = (): void => undefined;
  readonly #graceOver = new Promise<void>((resolve) => (this.#giveUpSending = resolve));

  private constructor(
    connected: ConnectedCache,
    folder: CacheFolder,
    driver: Driver,
    driverName: DriverName,
    entry: MountEntry,
  ) {
    this.#connected = connected;
    this.#entry = entry;
    const facts = {
      source: entry.source,
      mountpoint: entry.mountpoint,
      driver: driverName,
      coherence: connected.coherence,
      pid: process.pid,
    };
    this.#calls = controlCalls(connected, folder, facts, ({ lazy }, onProgress) => this.#unmount(lazy, onProgress));
    const unmounted = new Promise<void>((resolve) => (this.#markUnmounted = resolve));
    this.ended = Promise.race([driver.ended, unmounted]).then(() => this.#finish(driver));
  }

  /** @internal */
  static async start(options: MountOptions): Promise<Mount> {
    const { log = silentLog, onNotice, readOnly = false, allowOther = false, noexec: noExec = false } = options;
    const driverName = options.driver ?? (hasNative() ? 'direct' : 'fuse-native');
    if (options.coherence === 'strict' && driverName !== 'direct')
      throw new FsError('EINVAL', 'strict needs the direct driver, for its locks');
    const source = parseSource(options.source);
    const folder = cacheFolderFor(options);
    const mountpoint = await prepareMountpoint(options.mountpoint, source, folder.path);
    const connected = await connectCache(folder, options);
    const request = {
      filesystem: connected.cache,
      mountpoint,
      source: source.label,
      readOnly,
      allowOther,
      noExec,
      clock: systemClock,
      log,
    };
    let driver: Driver;
    try {
      folder.noteMount({ source: source.label, mountpoint, pid: process.pid });
      driver = await startDriver(driverName, request);
    } catch (error) {
      await connected.close();
      throw new FsError('EIO', `cannot mount on ${options.mountpoint}: ${messageOf(error)}`, { cause: error });
    }
    const mounted = new Mount(connected, folder, driver, driverName, mountAt(mountpoint) as MountEntry);
    await mounted
      .#listen(options.metrics)
      .catch((error: unknown) => mounted.stop().then(() => Promise.reject(error as Error)));
    if (driverName === 'fuse-native')
      onNotice?.(`with the fuse-native driver, ${Object.values(FUSE_NATIVE_LIMITS).join('; ')}`);
    return mounted;
  }

  status(): Promise<MountStatus> {
    return this.#calls.status(null, () => undefined);
  }

  /** Resolves once our changes are on the server and all of its earlier ones show here. */
  async sync(): Promise<void> {
    const conflicts = await this.#connected.cache.sync();
    if (conflicts.length > 0) throw new FsError('EIO', 'there are conflicts: "jcfs conflicts" lists them');
  }

  /** Sends what it can first. Fails if the mount is in use. */
  unmount(): Promise<UnsentSummary> {
    return this.#unmount(false, () => undefined);
  }

  /** Unmounts even if it is in use, and sends for a limited time. */
  async stop(): Promise<UnsentSummary> {
    const cancel = systemClock.after(STOP_GRACE_MS, this.#giveUpSending);
    return this.#unmount(true, () => undefined).finally(cancel);
  }

  /** @internal Resolves once the commands that were talking to this process have had their answers. */
  async answered(): Promise<void> {
    await this.#control?.drained();
  }

  async #listen(metrics: string | undefined): Promise<void> {
    this.#control = await serveControl(this.#entry, this.#calls);
    if (metrics === undefined) return;
    const { mountMetrics, serveMetrics } = await import('../host/metrics.js');
    const listener = await serveMetrics(metrics, { mountpoint: this.#entry.mountpoint }, () =>
      this.status().then(mountMetrics),
    );
    void this.ended.finally(() => listener.close()).catch(() => undefined);
  }

  async #unmount(lazy: boolean, onProgress: (progress: Progress) => void): Promise<UnsentSummary> {
    const { mountpoint, device } = this.#entry;
    await whileDraining(this.#connected.cache, onProgress, this.#send());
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
    return Promise.race([tryToSend(this.#connected.cache), this.#graceOver.then(() => 'it was told to stop')]);
  }

  async #finish(driver: Driver): Promise<UnsentSummary> {
    this.#control?.stopListening();
    const { cache } = this.#connected;
    const reason = cache.status().state === 'offline' ? `offline (${cache.status().lastError})` : await this.#send();
    const summary = unsentSummaryOf(cache, reason);
    await this.#connected.close().finally(() => driver.close());
    return summary;
  }
}
