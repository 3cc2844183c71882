import { type DiskSpace, isFile, type NewObject, type Xattr } from '../base/attributes.js';
import type { Clock } from '../base/clock.js';
import { FsError, isExpected, messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import type { Name } from '../base/names.js';
import { Link, type Remote } from '../remote/link.js';
import type { Traffic } from '../remote/session.js';
import { BlockDamage, Damage, isDamage } from '../store/damage.js';
import type { Store } from '../store/store.js';
import type { OpenConflict } from './conflict-desk.js';
import { type Context, Offline } from './context.js';
import type {
  Caller,
  ChangeRequest,
  Filesystem,
  Invalidator,
  ListedEntry,
  NodeView,
  Place,
  WriteOptions,
} from './filesystem.js';
import { WrongExport } from './follower.js';
import { KernelCache } from './kernel-cache.js';
import { Parts, type Settings } from './parts.js';

/** A cache that can serve is not kept waiting longer than this for its server. */
const START_WAIT_MS = 2000;

export interface VfsOptions extends Settings {
  /** It is closed with the filesystem. */
  store: Store;
  clock: Clock;
  log: Log;
  /** Called once, when the cache turns out to be damaged. From then on every call fails. */
  onDamage?: (reason: string) => void;
}

export interface VfsStatus extends Traffic {
  state: 'online' | 'syncing' | 'offline';
  roundTripMs: number | null;
  /** How far the journal is known to be ahead of the cache, in its own offsets. */
  journalLag: number;
  pendingOps: number;
  pendingBytes: number;
  conflicts: number;
  pins: number;
  cacheLimit: number;
  hits: number;
  misses: number;
  lastError: string | null;
}

/** A remote tree behind a cache that follows the controller's journal. It runs without a mount. */
export class Vfs implements Filesystem {
  readonly parts: Parts;

  readonly #context: Context;
  readonly #onDamage: VfsOptions['onDamage'];
  #lastError: string | undefined;
  #damage: FsError | undefined;
  #closed = false;

  constructor({ store, clock, log, onDamage, ...settings }: VfsOptions) {
    const report = (error: unknown): void => this.#report(error);
    this.#context = { store, clock, log, report, link: new Link(clock, log), kernel: new KernelCache(clock, report) };
    this.#onDamage = onDamage;
    this.parts = new Parts(this.#context, settings);
  }

  /** Resolves once it can serve. A cache that has been connected before can do so without its server. */
  async start(remote: Remote): Promise<void> {
    const { link, clock } = this.#context;
    const { follower, housekeeper } = this.parts;
    const deadlineMs = follower.identity ? clock.now() + START_WAIT_MS : Infinity;
    link.start(remote, follower);
    const isWaiting = (): boolean => link.isStarting || (link.session !== undefined && !follower.isCaughtUp);
    while (isWaiting() && clock.now() < deadlineMs)
      await link.changed.nextWithin(clock, Math.min(deadlineMs - clock.now(), START_WAIT_MS));
    const { failure } = link;
    if (failure && (!follower.identity || failure instanceof WrongExport || isRefusal(failure))) throw failure;
    if (this.#damage) throw this.#damage;
    housekeeper.start();
  }

  async close(): Promise<void> {
    const { store, link } = this.#context;
    const { housekeeper, outbox, pinner } = this.parts;
    await link.stop();
    this.#closed = true;
    for (const part of [housekeeper, outbox, pinner]) part.stop();
    try {
      if (!this.#damage) store.saveUse();
    } catch (error) {
      // Only the order of eviction is at stake.
      this.#context.log.warn({ reason: messageOf(error) }, 'could not save the times of last use');
    } finally {
      store.close();
    }
  }

  /** Resolves to the conflicts that have not been told of, and those that keep work from the server. */
  async sync(): Promise<OpenConflict[]> {
    const { link, kernel, store } = this.#context;
    const { revalidator, housekeeper, pinner, conflicts } = this.#live;
    await this.#send();
    await housekeeper.tidy();
    await link.changed.until(() => revalidator.isIdle || !link.session);
    await pinner.settled();
    if (!link.session) throw new Offline(link);
    await kernel.settled();
    const worthTelling = conflicts.list().filter(({ isNew, kind }) => isNew || kind === 'refused');
    if (worthTelling.length > 0) store.conflicts.markReported();
    return worthTelling;
  }

  /** Sends our changes, if there are any that the server may not have on its disk. */
  async flush(): Promise<void> {
    const { outbox } = this.#live;
    const { link, store } = this.#context;
    const isWanted = link.session ? !outbox.isSynced : store.log.claims.changes > 0;
    if (isWanted) await this.#send();
  }

  /** Reads the whole cache. Damaged bytes that the server also has are dropped; any other fault ends all service. */
  check(): { faults: string[]; damagedFiles: { path: Name; isUnsent: boolean }[] } {
    const { store } = this.#context;
    const { faults, badExtents } = this.#damage ? { faults: [this.#damage.message], badExtents: [] } : store.verify();
    if (faults.length > 0) this.#report(new Damage(faults.join('; ')));
    const damagedFiles = (faults.length > 0 ? [] : badExtents).map((extent) => {
      const isUnsent = store.extents.isUnsent(extent);
      if (!isUnsent) store.transaction(() => store.extents.remove(extent));
      return { path: store.pathOf(extent.ino) ?? store.placeOf(extent.ino).name, isUnsent };
    });
    return { faults, damagedFiles };
  }

  /** Resolves once the front end has forgotten all that has changed so far. */
  invalidated(): Promise<void> {
    return this.#context.kernel.settled();
  }

  status(): VfsStatus {
    const { link, store } = this.#context;
    const { follower, revalidator, evictor, reader, conflicts } = this.parts;
    const { changes, bytes } = store.log.claims;
    const session = this.#damage ? undefined : link.session;
    const isBusy = (): boolean => changes > 0 || !follower.isCaughtUp || !revalidator.isIdle;
    return {
      state: session ? (isBusy() ? 'syncing' : 'online') : 'offline',
      roundTripMs: session?.roundTripMs ?? null,
      journalLag: follower.lag,
      pendingOps: changes,
      pendingBytes: bytes,
      conflicts: this.#damage ? 0 : conflicts.list().length,
      pins: this.#damage ? 0 : store.pins.all().length,
      cacheLimit: evictor.limit.bytes,
      ...link.traffic,
      ...reader.counts,
      lastError: this.#damage?.message ?? link.failure?.message ?? this.#lastError ?? null,
    };
  }

  get readOnly(): boolean {
    return this.parts.isReadOnly;
  }

  attach(invalidator: Invalidator): void {
    this.#context.kernel.invalidator = invalidator;
  }

  hold(ino: number): NodeView {
    const view = this.view(ino);
    this.#context.kernel.hold(ino);
    return view;
  }

  forget(ino: number, count: number): void {
    const { kernel, store } = this.#context;
    if (!kernel.forget(ino, count) || this.#closed || this.#damage) return;
    if (store.nodes.find(ino)?.fate !== 'alive') this.parts.housekeeper.request();
  }

  view(ino: number): NodeView {
    const { owners } = this.#live;
    const { generation, metadata } = this.#context.store.nodes.get(ino);
    const attributes = owners.toLocal(metadata.attributes);
    // tar takes a file that uses no blocks for one big hole, and a server may not have counted them yet.
    const looksHollow = attributes.blocks === 0 && attributes.size > 0 && isFile(attributes.mode);
    return { ino, generation, attributes: looksHollow ? { ...attributes, blocks: 1 } : attributes };
  }

  lookup(place: Place): Promise<number> {
    return this.#live.reader.lookup(place);
  }

  list(folder: number, afterOffset: number, accept: (entry: ListedEntry) => boolean): Promise<void> {
    return this.#live.reader.list(folder, afterOffset, accept);
  }

  read(ino: number, offset: number, length: number): Promise<Buffer> {
    return this.#live.reader.read(ino, offset, length);
  }

  readLink(ino: number): Name {
    const { target } = this.#context.store.nodes.get(ino).metadata;
    if (target === undefined) throw new FsError('EINVAL');
    return target;
  }

  xattrs(ino: number): Xattr[] {
    return this.#context.store.nodes.get(ino).metadata.xattrs;
  }

  diskSpace(): DiskSpace {
    const { space } = this.parts.follower;
    if (!space) throw new Offline(this.#context.link);
    return space;
  }

  create(place: Place, what: NewObject, caller: Caller): Promise<number> {
    return this.#live.namespace.create(place, what, caller);
  }

  link(place: Place, ino: number, caller: Caller): Promise<void> {
    return this.#live.namespace.link(place, ino, caller);
  }

  remove(place: Place, isFolder: boolean, caller: Caller): Promise<void> {
    return this.#live.namespace.remove(place, isFolder, caller);
  }

  rename(from: Place, to: Place, mayReplace: boolean, caller: Caller): Promise<void> {
    return this.#live.namespace.rename(from, to, mayReplace, caller);
  }

  write(ino: number, offset: number, data: Buffer, options: WriteOptions, caller: Caller): Promise<void> {
    return this.#live.writer.write(ino, offset, data, options, caller);
  }

  change(ino: number, request: ChangeRequest, caller: Caller): Promise<void> {
    return this.#live.writer.change(ino, request, caller);
  }

  setXattr(
    ino: number,
    name: Name,
    value: Buffer | undefined,
    must: 'exist' | 'beNew' | undefined,
    caller: Caller,
  ): Promise<void> {
    return this.#live.writer.setXattr(ino, name, value, must, caller);
  }

  /** Without a connection it is enough that the log is on this machine's disk. */
  async fsync(ino: number): Promise<void> {
    const { outbox } = this.#live;
    const [, arrived] = await Promise.all([
      this.#context.store.database.makeDurable(),
      outbox.isSynced || outbox.barrier(),
    ]);
    const errno = arrived ? outbox.errnoOfNode(ino) : undefined;
    if (errno !== undefined) throw FsError.fromErrno(errno);
  }

  noteFailure(error: unknown): void {
    if (!isExpected(error) || error instanceof BlockDamage || isDamage(error)) this.#report(error);
  }

  async #send(): Promise<void> {
    const { link, store } = this.#context;
    const { outbox } = this.parts;
    await store.database.makeDurable();
    // A connection can be dead without anyone having noticed, so losing one earns a second try.
    for (let tries = 0, done = false; !done; tries++) {
      if (tries === 2 || !(await link.connectNow())) throw new Offline(link);
      outbox.retryParked();
      done = await outbox.barrier();
    }
  }

  get #live(): Parts {
    if (this.#damage) throw this.#damage;
    return this.parts;
  }

  #report(error: unknown): void {
    if (this.#closed || error === this.#damage) return;
    const { log, link } = this.#context;
    if (messageOf(error) !== this.#lastError) log.error({ err: error }, 'failure');
    this.#lastError = messageOf(error);
    if (!isDamage(error) || this.#damage) return;
    this.#damage = new Damage(
      `${messageOf(error).replace(/^the cache is damaged: /, '')}. The next mount sets it aside`,
    );
    this.#onDamage?.(messageOf(error));
    this.parts.housekeeper.stop();
    void link.stop();
  }
}

/** The server is there, and says no. Working offline would only hide that. */
function isRefusal({ code }: FsError): boolean {
  return code === 'ENOENT' || code === 'EACCES' || code === 'EPROTONOSUPPORT';
}
