import { defaultAclOf, inheritedFrom } from '../../base/acl.js';
import { isFile, type Xattr } from '../../base/attributes.js';
import type { Clock } from '../../base/clock.js';
import { type FsError, isExpected, messageOf } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import type { Name } from '../../base/names.js';
import type { Identity } from '../../journal/identity.js';
import type { GroupDescription } from '../../journal/group.js';
import { Link } from '../../remote/link.js';
import type { Traffic } from '../../remote/traffic.js';
import { fileOf } from '../../store/owners.js';
import { Damage, isDamage } from '../../store/damage.js';
import { BlockDamage } from '../../store/extents.js';
import type { Store } from '../../store/store.js';
import type { OpenConflict } from './open-conflict.js';
import type { Context } from './context.js';
import { type CacheLimit, Evictor } from './evictor.js';
import {
  type ChangeRequest,
  type Entry,
  type Invalidations,
  type Invalidator,
  type NodeView,
  ROOT_INO,
} from '../filesystem.js';
import { FileUses, type UseFinder } from './file-uses.js';
import { GarbageCollector } from './gc.js';
import type { MountingUser } from './id-map.js';
import { KernelCache } from './kernel-cache.js';
import { Merger } from './merger.js';
import { type Appearance, Permissions } from './permissions.js';
import { Pruner } from './pruner.js';
import { ServerClock } from './server-clock.js';

/** At the start, a cache that can work offline waits no longer than this for its server. */
export const START_WAIT_MS = 2000;

export interface CacheOptions {
  /** Closing the filesystem closes the store. */
  store: Store;
  clock: Clock;
  log: Log;
  limit: CacheLimit;
  user: MountingUser;
  appearance?: Appearance;
  readOnly?: boolean;
  prefetch?: boolean;
  /** For a mode with a journal: takes what the server offers for the cached export, even if that cannot be told. */
  accept?: boolean;
  /** The mount has other groups to serve. So even in a mode that cannot work offline, a cache that knows its export starts. */
  isOneOfMany?: boolean;
  /** Called once, when the cache turns out to be damaged. From then on every call fails. */
  onDamage?: (reason: string) => void;
}

export interface LinkStatus extends Traffic {
  state: 'online' | 'syncing' | 'offline';
  /** The server is reachable, but refuses this cache. */
  refused: boolean;
  roundTripMs: number | null;
  /** How far the journal is known to be ahead of the cache, in journal offsets. */
  journalLag: number;
  conflicts: number;
  hits: number;
  misses: number;
  lastError: string | null;
  /** With a journal: how many parts of the export the controller could not scan, and cached files it could not read. */
  unscanned?: number;
  unscrubbed?: number;
  /** Present if the server is a member of a group. */
  group?: GroupDescription | undefined;
}

export interface CacheStatus extends LinkStatus {
  pendingOps: number;
  pendingBytes: number;
  /** Operations that the server has applied, and that are not yet durable. */
  unflushedOps: number;
  pins: number;
  cacheLimit: number;
}

export interface CheckFindings {
  faults: string[];
  damagedFiles: { path: Name; isUnsent: boolean }[];
}

/** The parts that every coherence mode uses to maintain its cache. */
export interface SharedParts {
  merger: Merger;
  evictor: Evictor;
  gc: GarbageCollector;
  pruner: Pruner;
  permissions: Permissions;
}

/**
 * The base of every coherence mode. It owns the store and its size limit, tracks the inodes that the kernel holds, and
 * stops all service if the cache turns out to be damaged.
 */
export abstract class BaseVfs {
  readonly shared: SharedParts;

  protected readonly context: Context;
  readonly #options: CacheOptions;
  #damage: FsError | undefined;
  #lastError: string | undefined;
  #closed = false;

  constructor(options: CacheOptions) {
    const { store, clock, log, limit, user } = (this.#options = options);
    const report = (error: unknown): void => this.#report(error);
    const isOnline = (): boolean => this.isOnline;
    const kernel = new KernelCache(clock, report);
    const serverClock = new ServerClock(store, clock, kernel, log);
    const context: Context = (this.context = {
      store,
      clock: {
        now: () => clock.now(),
        after: (delayMs, run) => clock.after(delayMs, run),
        stamp: () => serverClock.stamp(),
      },
      serverClock,
      log,
      report,
      isOnline,
      link: new Link(clock, log),
      kernel,
      uses: new FileUses(),
    });
    const merger = new Merger(context, () => gc.request());
    const evictor: Evictor = new Evictor(context, limit, () => gc.request());
    const gc: GarbageCollector = new GarbageCollector(context, merger, evictor);
    const permissions = new Permissions(user, () => this.identity, options.appearance);
    this.shared = { merger, evictor, gc, permissions, pruner: new Pruner(context, evictor, gc) };
  }

  /**
   * Brings the cache and the server up to date with each other. Resolves to the conflicts that have not been reported
   * before, and to those that keep unsent work from the server.
   */
  abstract sync(): Promise<OpenConflict[]>;
  /** Gets this cache's changes onto the server's disk, if any may not be there yet. */
  abstract flush(): Promise<void>;

  protected abstract get identity(): Identity;
  protected abstract get isOnline(): boolean;
  protected abstract linkStatus(): LinkStatus;
  protected abstract disconnect(): Promise<void>;
  /** How long the kernel may cache a node's name and attributes. */
  protected abstract validMs(ino: number): number;

  get readOnly(): boolean {
    return this.#options.readOnly === true || this.identity.readOnly;
  }

  get isConnected(): boolean {
    return this.isOnline;
  }

  get isDamaged(): boolean {
    return this.#damage !== undefined;
  }

  status(): CacheStatus {
    const { store } = this.context;
    const link = this.linkStatus();
    return {
      ...link,
      pendingOps: store.oplog.index.changes,
      pendingBytes: store.oplog.index.bytes,
      unflushedOps: store.unflushed.count,
      pins: this.#damage ? 0 : store.pins.all().length,
      cacheLimit: this.#options.limit.bytes,
      lastError: this.#damage?.message ?? link.lastError ?? this.#lastError ?? null,
    };
  }

  async close(): Promise<void> {
    const { store, log } = this.context;
    await this.disconnect();
    this.#closed = true;
    this.shared.evictor.leavePool();
    this.context.kernel.detach();
    this.shared.gc.stop();
    try {
      if (!this.#damage) store.storeStaged();
      if (!this.#damage) store.saveUse();
    } catch (error) {
      // The only losses are staged bytes, which the server also has, and the times of use that order eviction.
      log.warn({ reason: messageOf(error) }, 'could not store all that was cached');
    } finally {
      store.close();
    }
  }

  /**
   * Verifies the whole cache. Damaged blocks are listed, and dropped if the server also has their bytes. Any other
   * fault ends all service.
   */
  check(): CheckFindings {
    const { store } = this.context;
    const { faults, badExtents } = this.#damage ? { faults: [this.#damage.message], badExtents: [] } : store.verify();
    if (faults.length > 0) this.#report(new Damage(faults.join('; ')));
    const listed = new Set<string>();
    const damagedFiles = (faults.length > 0 ? [] : badExtents).flatMap((extent) => {
      const isUnsent = store.extents.isUnsent(extent);
      if (!isUnsent) store.transaction(() => store.extents.remove(extent));
      const { ino } = extent;
      if (ino !== fileOf(ino) || listed.has(`${ino} ${isUnsent}`)) return [];
      listed.add(`${ino} ${isUnsent}`);
      return { path: store.pathOf(ino) ?? store.entryOf(ino).name, isUnsent };
    });
    return { faults, damagedFiles };
  }

  /** Writes all staged bytes to SQLite. */
  storeStaged(): void {
    this.context.store.storeStaged();
  }

  /** Resolves once every invalidation that has been queued so far has taken effect in the kernel. */
  invalidationsSettled(): Promise<void> {
    return this.context.kernel.settled();
  }

  attach(invalidator: Invalidator): Invalidations {
    this.context.kernel.attach(invalidator);
    return this.context.kernel;
  }

  /** Has the kernel look a name up again, and list its folder again, although the cache has not changed. */
  expireName(entry: Entry): void {
    this.context.kernel.entryChanged(entry, false);
  }

  /** The cache is one of several in a mount. A mode that promises an order of calls must keep it across them. */
  orderWithOtherGroups(): void {
    return;
  }

  /** Tells the cache how to find the processes that use its files. */
  findUsesWith(finder: UseFinder): void {
    this.context.uses.setFinder(finder);
  }

  hold(ino: number): NodeView {
    const view = this.view(ino);
    this.context.kernel.hold(ino);
    return view;
  }

  forget(ino: number, count: number): boolean {
    const { kernel, store } = this.context;
    const wasLast = kernel.forget(ino, count);
    if (wasLast) this.context.uses.forget(ino);
    if (!wasLast || this.#closed || this.#damage) return wasLast;
    try {
      if (store.nodes.find(ino)?.liveness !== 'alive') this.shared.gc.request();
    } catch (error) {
      this.#report(error);
    }
    return true;
  }

  view(ino: number): NodeView {
    this.checkUndamaged();
    const { store, serverClock } = this.context;
    const { permissions } = this.shared;
    const { generation, metadata } = store.nodes.get(ino);
    const attributes = serverClock.show(ino, permissions.toLocal(metadata, ino === ROOT_INO));
    const denial =
      isFile(attributes.mode) && !store.header.isJournalless ? permissions.readDenial(metadata) : undefined;
    // tar takes a file that uses no blocks for one big hole, and a server may not have counted them yet.
    const looksLikeHole = attributes.blocks === 0 && attributes.size > 0 && isFile(attributes.mode);
    return {
      ino,
      generation,
      attributes: looksLikeHole ? { ...attributes, blocks: 1 } : attributes,
      validMs: this.validMs(ino),
      mayBeUnreadable: denial !== undefined,
      isUnreadable: denial === 'certain',
    };
  }

  acls(ino: number): Xattr[] {
    this.checkUndamaged();
    return this.shared.permissions.localAcls(this.context.store.nodes.get(ino).metadata);
  }

  /** The default ACL is applied here too, since the server's folder may have lost it by the time of the creation. */
  creationMode(folder: number, asked: number, umask: number): number {
    this.checkUndamaged();
    const { metadata } = this.context.store.nodes.get(folder);
    return defaultAclOf(metadata) ? inheritedFrom(metadata, asked).mode : asked & ~(umask & 0o777);
  }

  leaveAclsToKernel(): boolean {
    return this.shared.permissions.leaveAclsToKernel();
  }

  entryOf(ino: number): ReturnType<Store['entryOf']> {
    return this.context.store.entryOf(ino);
  }

  noteFailure(error: unknown): void {
    if (!isExpected(error) || error instanceof BlockDamage || isDamage(error)) this.#report(error);
  }

  protected withServerTimes(ino: number, request: ChangeRequest): ChangeRequest {
    const { store, serverClock } = this.context;
    const isOwner = this.shared.permissions.mayActAsOwner(store.nodes.get(ino).metadata.attributes);
    return serverClock.translate(ino, request, isOwner);
  }

  protected checkUndamaged(): void {
    if (this.#damage) throw this.#damage;
  }

  #report(error: unknown): void {
    if (this.#closed || error === this.#damage) return;
    if (messageOf(error) !== this.#lastError) this.context.log.error({ err: error }, 'failure');
    this.#lastError = messageOf(error);
    if (!isDamage(error) || this.#damage) return;
    const reason = error instanceof Damage ? error.reason : messageOf(error);
    this.#damage = new Damage(`${reason}. The next mount sets it aside`);
    this.#options.onDamage?.(messageOf(error));
    this.shared.gc.stop();
    void this.disconnect();
  }
}
