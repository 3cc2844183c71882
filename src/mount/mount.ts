/** The library's `mount`: joins a cache to a FUSE driver, and sees the mount through to its end. */
import { sleep, systemClock } from '../base/clock.js';
import { FsError, hasCode, messageOf } from '../base/errors.js';
import { type Log, silentLog } from '../base/log.js';
import { Mutex } from '../base/waiting.js';
import { unmountOnDeath } from '../fuse/auto-unmount.js';
import type { Driver, DriverName } from '../fuse/driver.js';
import { mountAt, type MountInfo, unmount } from '../fuse/mount-table.js';
import { FUSE_NATIVE_LIMITS } from '../fuse/native/limits.js';
import type { CallServer, ProgressListener } from '../host/calls.js';
import { serveControl } from '../host/control-socket.js';
import { findFileUses } from '../host/file-uses.js';
import type { OpenConflict } from '../vfs/cache/open-conflict.js';
import { JournaledVfs } from '../vfs/journaled/journaled-vfs.js';
import { coherenceMode, followsJournal } from './coherence.js';
import { ConflictCommand } from './conflict-command.js';
import { ConflictWatcher } from './conflict-watcher.js';
import { controlCalls, type ControlCalls, type MountStatus, needsJournal } from './control-calls.js';
import { defaultDriver, startDriver } from './drivers.js';
import { mountMetrics } from './metrics.js';
import { prepareMountpoint } from './mountpoint.js';
import { Namespace } from './namespace/namespace.js';
import { outerConflict } from './namespace/parts.js';
import { syncAcross } from './namespace/sending.js';
import { cacheFolderFor } from './open-cache.js';
import type { CachingOptions } from './options.js';
import { parseSource } from './source.js';
import {
  STOP_GRACE_MS,
  STOPPED_REASON,
  tryToSend,
  type UnsentSummary,
  unsentSummaryOf,
  whileDraining,
} from './unsent.js';

/** Unmounting is tried this many times, since the kernel can take a moment to release a file that was just closed. */
const BUSY_TRIES = 5;

export interface MountOptions extends CachingOptions {
  mountpoint: string;
  /** The default is `direct`, if the addon is built. */
  driver?: DriverName;
  allowOther?: boolean;
  noexec?: boolean;
  /** Each write returns once it is on the server's disk, as with O_SYNC. */
  sync?: boolean;
  /** The mount is removed if this process is killed. */
  autoUnmount?: boolean;
  /** HOST:PORT for Prometheus. */
  metrics?: string;
  /** A command to run for each new conflict, with its path as the last argument. It is split into words like a shell's. */
  onConflict?: string;
}

/** Resolves once the mount is usable. */
export function mount(options: MountOptions): Promise<Mount> {
  return Mount.start(options);
}

/** A mount that this process serves. A blocking call on the mount from this process would deadlock. */
export class Mount {
  /** Resolves once the mount is unmounted, by whatever means, and the cache is closed. */
  readonly ended: Promise<UnsentSummary>;

  readonly #namespace: Namespace;
  readonly #entry: MountInfo;
  readonly #calls: ControlCalls;
  #control: CallServer | undefined;
  readonly #conflictWatchers: ConflictWatcher[] = [];
  #markUnmounted = (): void => undefined;
  #giveUpSending = (): void => undefined;
  readonly #graceOver = new Promise<void>((resolve) => (this.#giveUpSending = resolve));

  private constructor(namespace: Namespace, driver: Driver, driverName: DriverName, entry: MountInfo) {
    this.#namespace = namespace;
    this.#entry = entry;
    const facts = {
      source: entry.source,
      mountpoint: entry.mountpoint,
      driver: driverName,
      coherence: namespace.coherence,
      pid: process.pid,
    };
    this.#calls = controlCalls(namespace, facts, ({ lazy }, onProgress) => this.#unmount(lazy, onProgress));
    const unmounted = new Promise<void>((resolve) => (this.#markUnmounted = resolve));
    this.ended = Promise.race([driver.ended, unmounted]).then(() => this.#finish(driver));
  }

  /** @internal */
  static async start(options: MountOptions): Promise<Mount> {
    const { log = silentLog, onNotice, readOnly = false, allowOther = false, noexec: noExec = false } = options;
    const driverName = options.driver ?? defaultDriver();
    if (options.coherence && coherenceMode(options.coherence).sharesLocks && driverName !== 'direct')
      throw new FsError('EINVAL', `${options.coherence} needs the direct driver, for its locks`);
    const onConflict = options.onConflict === undefined ? undefined : new ConflictCommand(options.onConflict);
    if (onConflict && options.coherence && !followsJournal(options.coherence))
      throw needsJournal('--on-conflict', options.coherence);
    const source = parseSource(options);
    const folder = cacheFolderFor(options);
    const mountpoint = await prepareMountpoint(options.mountpoint, source, folder.path);
    const namespace = await Namespace.open(folder, options);
    if (onConflict && !followsJournal(namespace.coherence)) {
      await namespace.close();
      throw needsJournal('--on-conflict', namespace.coherence);
    }
    const request = {
      filesystem: namespace.filesystem,
      mountpoint,
      // mount(8) knows a line of fstab for mounted only by the very words of that line.
      source: 'address' in source ? options.source : source.label,
      readOnly,
      allowOther: allowOther || options.allowRoot === true,
      noExec,
      sync: options.sync === true,
      clock: systemClock,
      log,
    };
    let driver: Driver;
    try {
      folder.noteMount({ source: source.label, mountpoint, pid: process.pid });
      driver = await startDriver(driverName, request);
    } catch (error) {
      await namespace.close();
      throw new FsError('EIO', `cannot mount on ${options.mountpoint}: ${messageOf(error)}`, { cause: error });
    }
    const mounted = new Mount(namespace, driver, driverName, mountAt(mountpoint) as MountInfo);
    namespace.filesystem.findUsesWith((suspects) => findFileUses(mounted.#entry, suspects));
    if (options.autoUnmount) {
      const callOff = unmountOnDeath(mounted.#entry);
      mounted.ended.then(callOff, callOff);
    }
    await mounted
      .#listen(options.metrics)
      .catch((error: unknown) => mounted.stop().then(() => Promise.reject(error as Error)));
    if (onConflict) mounted.#announceConflicts(onConflict, log);
    if (driverName === 'fuse-native')
      onNotice?.(`with the fuse-native driver, ${Object.values(FUSE_NATIVE_LIMITS).join('; ')}`);
    return mounted;
  }

  status(): Promise<MountStatus> {
    return this.#calls.status(null, () => undefined);
  }

  /** Resolves once this mount's changes are on the server, and all of the server's earlier changes show here. */
  async sync(): Promise<void> {
    const conflicts = await syncAcross(this.#namespace);
    if (conflicts.length > 0) throw new FsError('EIO', 'there are conflicts: "jcfs conflicts" lists them');
  }

  /** Sends as much unsent work as it can, and unmounts. Fails if the mount is in use. */
  unmount(): Promise<UnsentSummary> {
    return this.#unmount(false, () => undefined);
  }

  /** Sends unsent work for a limited time, and unmounts even if the mount is in use. */
  async stop(): Promise<UnsentSummary> {
    const cancel = systemClock.after(STOP_GRACE_MS, this.#giveUpSending);
    return this.#unmount(true, () => undefined).finally(cancel);
  }

  /** @internal Resolves once the calls under way on the control socket have been answered. */
  async callsAnswered(): Promise<void> {
    await this.#control?.drained();
  }

  /** The command runs for one conflict at a time, whichever group has it. */
  #announceConflicts(command: ConflictCommand, log: Log): void {
    const turns = new Mutex();
    this.#namespace.forEachOpened((part) => {
      const announce = (conflict: OpenConflict): Promise<void> =>
        turns.run(() => command.run(this.#entry.mountpoint, outerConflict(part, conflict), log));
      if (part.cache instanceof JournaledVfs)
        this.#conflictWatchers.push(new ConflictWatcher(part.cache, systemClock, log, announce));
    });
  }

  async #listen(metrics: string | undefined): Promise<void> {
    this.#control = await serveControl(this.#entry, this.#calls);
    if (metrics === undefined) return;
    const { serveMetrics } = await import('../host/metrics.js');
    const listener = await serveMetrics(metrics, { mountpoint: this.#entry.mountpoint }, () =>
      this.status().then(mountMetrics),
    );
    void this.ended.finally(() => listener.close()).catch(() => undefined);
  }

  async #unmount(lazy: boolean, onProgress: ProgressListener): Promise<UnsentSummary> {
    const { mountpoint, device } = this.#entry;
    await whileDraining(this.#namespace, onProgress, this.#send());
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

  /** Like `tryToSend`, but gives up when the grace period of `stop` is over. */
  #send(mayReconnect = true): Promise<string | undefined> {
    return Promise.race([tryToSend(this.#namespace, mayReconnect), this.#graceOver.then(() => STOPPED_REASON)]);
  }

  async #finish(driver: Driver): Promise<UnsentSummary> {
    this.#control?.stopListening();
    this.#namespace.forEachOpened(() => undefined);
    for (const watcher of this.#conflictWatchers) watcher.stop();
    const summary = unsentSummaryOf(this.#namespace, await this.#send(false));
    await this.#namespace.close().finally(() => driver.close());
    return summary;
  }
}
