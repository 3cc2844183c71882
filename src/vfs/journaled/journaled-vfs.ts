import type { DiskSpace, NewObject, Xattr } from '../../base/attributes.js';
import { FsError, isRefusal } from '../../base/errors.js';
import { type Name, NO_NAME } from '../../base/names.js';
import type { Identity } from '../../journal/identity.js';
import type { Changes, Position } from '../../journal/watch.js';
import type { Remote } from '../../remote/link.js';
import { BaseVfs, type LinkStatus, START_WAIT_MS } from '../cache/base-vfs.js';
import type { OpenConflict } from '../cache/open-conflict.js';
import { Offline } from '../cache/context.js';
import type {
  Caller,
  ChangeRequest,
  Filesystem,
  ListedEntry,
  Entry,
  WriteOptions,
  XattrCondition,
} from '../filesystem.js';
import { type JournaledOptions, JournaledParts } from './wiring.js';
import { nextChanges } from './watch.js';

/** A remote tree behind a cache that follows the controller's journal. It runs without a mount. */
export class JournaledVfs extends BaseVfs implements Filesystem {
  readonly parts: JournaledParts;
  readonly missingNameValidMs: number = Infinity;

  constructor(options: JournaledOptions) {
    super(options);
    this.parts = new JournaledParts(this.context, this.shared, options, () => this.#checkWritable());
  }

  /** Resolves once it can serve. A cache that has been connected before can do so without its server. */
  async start(remote: Remote): Promise<void> {
    const { link, clock } = this.context;
    const { follower } = this.parts;
    const deadlineMs = follower.identity ? clock.now() + (remote.startWaitMs ?? START_WAIT_MS) : Infinity;
    link.start(remote, follower);
    const isWaiting = (): boolean => link.isStarting || (link.session !== undefined && !follower.isCaughtUp);
    while (isWaiting() && clock.now() < deadlineMs)
      await link.changed.nextWithin(clock, Math.min(deadlineMs - clock.now(), START_WAIT_MS));
    const { failure } = link;
    if (failure && (!follower.identity || isRefusal(failure))) throw failure;
    this.checkUndamaged();
    this.shared.gc.start();
  }

  async sync(): Promise<OpenConflict[]> {
    const { link, kernel, store } = this.context;
    const { revalidator, pinner, conflicts } = this.#live;
    await this.#send();
    store.storeStaged();
    await this.shared.gc.collect();
    await link.changed.until(() => revalidator.isIdle || !link.session);
    await pinner.settled();
    if (!link.session) throw new Offline(link);
    await kernel.settled();
    const worthTelling = conflicts.list().filter(({ isNew, kind }) => isNew || kind === 'refused');
    if (worthTelling.length > 0) store.conflicts.markReported();
    return worthTelling;
  }

  async flush(): Promise<void> {
    const { link, store } = this.context;
    const isWanted = link.session ? !this.#live.writeback.isSynced : store.oplog.index.changes > 0;
    if (isWanted) await this.#send();
  }

  async resolveConflict(number: number, keep: 'mine' | 'theirs'): Promise<void> {
    await this.shipping(() => this.#live.conflicts.resolve(number, keep));
    await this.invalidated();
  }

  /** Goes on with the folder that the server has put in the export's place. Resolves to false if there is none. */
  async acceptRoot(): Promise<boolean> {
    const { link } = this.context;
    if (await link.connectNow()) return false;
    if (!this.parts.follower.acceptRoot() || !(await link.connectNow())) throw new Offline(link);
    return true;
  }

  /** Waits a while for changes below the path. Without a position, it resolves at once to the present one. */
  changesBelow(path: Name, position: Position | undefined): Promise<Changes> {
    return nextChanges(this.context, this.#live.reader, path, position);
  }

  lookup(entry: Entry): Promise<number> {
    return this.#live.reader.lookup(entry);
  }

  list(folder: number, afterOffset: number, accept: (entry: ListedEntry) => boolean): Promise<void> {
    return this.#live.reader.list(folder, afterOffset, accept);
  }

  read(ino: number, offset: number, length: number): Promise<Buffer> {
    return this.#live.reader.read(ino, offset, length);
  }

  async readLink(ino: number): Promise<Name> {
    this.checkUndamaged();
    return this.context.store.nodes.get(ino).metadata.target ?? NO_NAME;
  }

  async xattrs(ino: number): Promise<Xattr[]> {
    this.checkUndamaged();
    return this.context.store.nodes.get(ino).metadata.xattrs;
  }

  async diskSpace(): Promise<DiskSpace> {
    return this.parts.follower.space ?? Promise.reject(new Offline(this.context.link));
  }

  create(entry: Entry, what: NewObject, caller: Caller): Promise<number> {
    return this.#live.namespace.create(entry, what, caller);
  }

  link(entry: Entry, ino: number, caller: Caller): Promise<void> {
    return this.#live.namespace.link(entry, ino, caller);
  }

  remove(entry: Entry, isFolder: boolean, caller: Caller): Promise<void> {
    return this.#live.namespace.remove(entry, isFolder, caller);
  }

  rename(from: Entry, to: Entry, mayReplace: boolean, caller: Caller): Promise<void> {
    return this.#live.namespace.rename(from, to, mayReplace, caller);
  }

  write(ino: number, offset: number, data: Buffer, options: WriteOptions, caller: Caller): Promise<number> {
    return this.#live.writer.write(ino, offset, data, options, caller).then(() => data.length);
  }

  change(ino: number, request: ChangeRequest, caller: Caller): Promise<void> {
    return this.#live.writer.change(ino, request, caller);
  }

  setXattr(ino: number, name: Name, value: Buffer | undefined, must: XattrCondition, caller: Caller): Promise<void> {
    return this.#live.writer.setXattr(ino, name, value, must, caller);
  }

  /** Without a connection it is enough that the log is on this machine's disk. */
  async fsync(ino: number): Promise<void> {
    const { writeback } = this.#live;
    const [, arrived] = await Promise.all([
      this.context.store.database.makeDurable(),
      writeback.isSynced || this.#barrier(),
    ]);
    const errno = arrived ? writeback.errnoOfNode(ino) : undefined;
    if (errno !== undefined) throw FsError.fromErrno(errno);
  }

  /** Whatever needs the log to be shipped passes through here. */
  protected shipping<T>(work: () => Promise<T>): Promise<T> {
    return work();
  }

  /** Every change is invalidated in the kernel, so nothing that it caches needs to expire. */
  protected validMs(): number {
    return Infinity;
  }

  protected get identity(): Identity {
    const { identity } = this.parts.follower;
    if (!identity) throw new FsError('ENOTCONN', 'this cache has never been connected');
    return identity;
  }

  protected get isOnline(): boolean {
    return this.context.link.session !== undefined && !this.isDamaged;
  }

  protected linkStatus(): LinkStatus {
    const { link, store } = this.context;
    const { follower, revalidator, reader, conflicts } = this.parts;
    const isBusy = (): boolean => store.oplog.index.changes > 0 || !follower.isCaughtUp || !revalidator.isIdle;
    return {
      state: this.isOnline ? (isBusy() ? 'syncing' : 'online') : 'offline',
      refused: link.isRefused,
      roundTripMs: link.session?.roundTripMs ?? null,
      journalLag: follower.lag,
      conflicts: this.isDamaged ? 0 : conflicts.list().length,
      ...link.traffic,
      ...reader.counts,
      lastError: link.failure?.message ?? null,
    };
  }

  protected async disconnect(): Promise<void> {
    await this.context.link.stop();
    this.parts.writeback.stop();
    this.parts.pinner.stop();
  }

  #barrier(): Promise<boolean> {
    return this.shipping(() => this.parts.writeback.barrier());
  }

  async #send(): Promise<void> {
    const { link, store } = this.context;
    await store.database.makeDurable();
    // A connection can be dead without anyone having noticed, so losing one earns a second try.
    for (let tries = 0, done = false; !done; tries++) {
      if (tries === 2 || !(await link.connectNow())) throw new Offline(link);
      this.parts.writeback.retryParked();
      done = await this.#barrier();
    }
  }

  #checkWritable(): void {
    if (this.readOnly) throw new FsError('EROFS');
  }

  get #live(): JournaledParts {
    this.checkUndamaged();
    return this.parts;
  }
}
