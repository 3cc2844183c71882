import { isAclName, Right } from '../../base/acl.js';
import { type DiskSpace, type NewObject, type Xattr, XATTR_PREFIX } from '../../base/attributes.js';
import type { Range } from '../../base/bytes.js';
import { type Cancel, every } from '../../base/clock.js';
import { FsError, isConnectionRejected } from '../../base/errors.js';
import { type Name, NO_NAME } from '../../base/names.js';
import type { Identity } from '../../journal/identity.js';
import type { Changes, Position } from '../../journal/watch.js';
import type { Remote } from '../../remote/link.js';
import { BaseVfs, type LinkStatus, START_WAIT_MS } from '../cache/base-vfs.js';
import type { OpenConflict } from '../cache/open-conflict.js';
import { Offline } from '../cache/context.js';
import { CHECK_CLOCK_MS } from '../cache/server-clock.js';
import type {
  Caller,
  ChangeRequest,
  FilePosition,
  Filesystem,
  ListedEntry,
  Entry,
  WriteOptions,
  XattrCondition,
} from '../filesystem.js';
import { type JournaledOptions, JournaledParts } from './wiring.js';
import { Gone } from './read/queries.js';
import { nextChanges } from './watch.js';

/** A new cache holds nothing that could be stale, so it waits only briefly for a controller that is still scanning. */
const NEW_CACHE_WAIT_MS = 250;

/**
 * The `journal` coherence mode: a cache that follows the controller's journal, and writes its own changes back through
 * the oplog. It needs no mount to run. StrictVfs overrides each method that reads or changes the tree.
 */
export class JournaledVfs extends BaseVfs implements Filesystem {
  readonly parts: JournaledParts;
  readonly missingNameValidMs: number = Infinity;

  #stopCheckingClock: Cancel | undefined;

  constructor(options: JournaledOptions) {
    super(options);
    this.parts = new JournaledParts(this.context, this.shared, options, () => this.#checkWritable());
  }

  /** Resolves once calls can be served. A cache that has been connected before can serve without its server. */
  async start(remote: Remote): Promise<void> {
    const { link, clock } = this.context;
    const { follower } = this.parts;
    const isNew = !follower.identity;
    link.start(remote, follower);
    this.context.serverClock.onStep(() => void this.#checkClock());
    this.#stopCheckingClock = every(clock, CHECK_CLOCK_MS, () => void this.#checkClock());
    if (isNew) await link.changed.until(() => !link.isStarting);
    const waitMs = isNew ? NEW_CACHE_WAIT_MS : (remote.startWaitMs ?? START_WAIT_MS);
    let deadlineMs = clock.now() + waitMs;
    const isWaiting = (): boolean => link.isStarting || (link.session !== undefined && !follower.isCaughtUp);
    while (isWaiting() && clock.now() < deadlineMs) {
      await link.changed.nextWithin(clock, Math.min(deadlineMs - clock.now(), START_WAIT_MS));
      if (remote.isPreparing?.()) deadlineMs = clock.now() + waitMs;
    }
    const { failure } = link;
    if (failure && (!follower.identity || isConnectionRejected(failure))) throw failure;
    this.checkUndamaged();
    this.shared.gc.start();
  }

  async sync(): Promise<OpenConflict[]> {
    const { link, kernel, store } = this.context;
    const { conflicts } = this.#undamagedParts;
    const catchUp = (): Promise<void> =>
      this.#catchUp().catch(async (error: unknown) => {
        if (!(error instanceof Offline && link.isMoving && (await this.#hasMoved()))) throw error;
        return catchUp();
      });
    await catchUp();
    await this.parts.retention.settle();
    await kernel.settled();
    const toReport = conflicts.list().filter(({ isNew, kind }) => isNew || kind === 'refused');
    if (toReport.length > 0) store.conflicts.markReported();
    if (toReport.length > 0) this.parts.writeback.noteReported();
    return toReport;
  }

  async flush(): Promise<void> {
    const { link, store } = this.context;
    const isWanted =
      link.session || link.isMoving ? !this.#undamagedParts.writeback.isSynced : store.oplog.index.changes > 0;
    if (isWanted) await this.#shipAll();
  }

  resolveConflict(number: number, keep: 'mine' | 'theirs'): Promise<void> {
    return this.resolving(async (conflicts) => void (await conflicts.resolve(number, keep)));
  }

  /** Runs a change that the resolver makes behind the kernel's back. Resolves once programs see it. */
  async resolving<T>(work: (conflicts: JournaledParts['conflicts']) => Promise<T>): Promise<T> {
    const result = await this.shipping(() => work(this.#undamagedParts.conflicts));
    await this.invalidationsSettled();
    return result;
  }

  /** Accepts the folder that has replaced the export on the server. Resolves to false if it has not been replaced. */
  async acceptRoot(): Promise<boolean> {
    const { link } = this.context;
    if (await link.connectNow()) return false;
    if (!this.parts.follower.guard.acceptLastOffer() || !(await link.connectNow())) throw new Offline(link);
    return true;
  }

  /** Waits a while for changes below the path. Without a position, resolves at once to the current position. */
  changesBelow(path: Name, position: Position | undefined): Promise<Changes> {
    return nextChanges(this.context, this.#undamagedParts.reader, path, position);
  }

  async lookup(entry: Entry): Promise<number> {
    if (this.#isDenied(entry.folder, Right.EXECUTE)) throw new FsError('EACCES');
    const ino = await this.#undamagedParts.reader.lookup(entry);
    if (ino !== 0) this.parts.retention.noteLookup(ino);
    return ino;
  }

  wantsLookup(ino: number): boolean {
    return this.parts.retention.wantsLookup(ino);
  }

  override forget(ino: number, count: number): boolean {
    const wasLast = super.forget(ino, count);
    if (wasLast) this.parts.retention.noteForgotten(ino);
    if (wasLast) this.parts.unnamedFiles.forget(ino);
    return wasLast;
  }

  list(folder: number, afterOffset: number, accept: (entry: ListedEntry) => boolean): Promise<void> {
    if (this.#isDenied(folder, Right.READ)) return Promise.reject(new FsError('EACCES'));
    return this.#undamagedParts.reader.list(folder, afterOffset, accept);
  }

  read(ino: number, offset: number, length: number): Promise<Buffer> {
    this.parts.deltaSources.noteRead(ino, { start: offset, end: offset + length });
    const reading = this.#undamagedParts.reader.read(ino, offset, length);
    if (offset > 0) return reading;
    return reading.then((data) => {
      if (this.context.uses.noteStart(ino, data)) this.parts.retention.requestSurvey();
      return data;
    });
  }

  async readLink(ino: number): Promise<Name> {
    this.checkUndamaged();
    return this.context.store.nodes.get(ino).metadata.target ?? NO_NAME;
  }

  async xattrs(ino: number): Promise<Xattr[]> {
    this.checkUndamaged();
    const { xattrs } = this.context.store.nodes.get(ino).metadata;
    return [...this.acls(ino), ...xattrs.filter(({ name }) => name.startsWith(XATTR_PREFIX))];
  }

  async diskSpace(): Promise<DiskSpace> {
    return this.parts.follower.space ?? Promise.reject(new Offline(this.context.link));
  }

  create(entry: Entry, what: NewObject, caller: Caller): Promise<number> {
    const { namespace, overlayWork } = this.#undamagedParts;
    return overlayWork.create(entry, what.mode, (mode) => namespace.create(entry, { ...what, mode }, caller));
  }

  createUnnamed(folder: number, what: NewObject, caller: Caller): Promise<number> {
    return this.#undamagedParts.namespace.createUnnamed(folder, what, caller);
  }

  link(entry: Entry, ino: number, caller: Caller): Promise<void> {
    return this.#undamagedParts.namespace.link(entry, ino, caller);
  }

  remove(entry: Entry, isFolder: boolean, caller: Caller): Promise<void> {
    return this.#undamagedParts.namespace.remove(entry, isFolder, caller);
  }

  rename(from: Entry, to: Entry, mayReplace: boolean, caller: Caller): Promise<void> {
    return this.#undamagedParts.namespace.rename(from, to, mayReplace, caller);
  }

  renameWithWhiteout(from: Entry, to: Entry, mayReplace: boolean, caller: Caller): Promise<void> {
    return this.#undamagedParts.namespace.renameWithWhiteout(from, to, mayReplace, caller);
  }

  exchange(one: Entry, other: Entry, caller: Caller): Promise<void> {
    return this.#undamagedParts.namespace.exchange(one, other, caller);
  }

  write(ino: number, offset: number, data: Buffer, options: WriteOptions, caller: Caller): Promise<number> {
    this.parts.deltaSources.noteWrite(ino, { start: offset, end: offset + data.length });
    return this.#undamagedParts.writer.write(ino, offset, data, options, caller).then(() => data.length);
  }

  noteCopy(from: FilePosition, to: FilePosition): void {
    this.parts.deltaSources.noteCopy(to.ino, { ino: from.ino, shift: to.offset - from.offset });
  }

  async copyRange(from: FilePosition, to: FilePosition, length: number, caller: Caller): Promise<number> {
    this.#checkWritable();
    return this.#undamagedParts.serverCopies.copy(from, to, length, caller);
  }

  punchHole(ino: number, range: Range, caller: Caller): Promise<void> {
    return this.#undamagedParts.writer.punchHole(ino, range, caller);
  }

  seek(ino: number, offset: number, target: 'data' | 'hole'): Promise<number> {
    return this.#undamagedParts.holes.seek(ino, offset, target).catch((error: unknown) => {
      if (!(error instanceof Gone)) throw error;
      // The holes of a removed file cannot be asked for, and may pass for data.
      return target === 'data' ? offset : this.view(ino).attributes.size;
    });
  }

  async change(ino: number, request: ChangeRequest, caller: Caller): Promise<void> {
    const { writer, overlayWork } = this.#undamagedParts;
    return writer.change(ino, this.withServerTimes(ino, overlayWork.adjust(ino, request)), caller);
  }

  setXattr(ino: number, name: Name, value: Buffer | undefined, must: XattrCondition, caller: Caller): Promise<void> {
    const { writer } = this.#undamagedParts;
    return isAclName(name) ? writer.setAcl(ino, name, value, caller) : writer.setXattr(ino, name, value, must, caller);
  }

  /** Puts the oplog on this machine's disk and, while connected, waits for the server's disk too. */
  async fsync(ino: number): Promise<void> {
    const { writeback } = this.#undamagedParts;
    this.context.store.oplog.appends.noteFinished(ino);
    const [, isOnServer] = await Promise.all([
      this.context.store.database.makeDurable(),
      writeback.isSynced || this.#barrierAcrossMoves(ino),
    ]);
    if (!isOnServer) return;
    const subject = this.parts.unnamedFiles.refusedIn(ino) ?? ino;
    const errno = writeback.errnoOfNode(subject);
    if (errno === undefined) return;
    writeback.noteReported(subject);
    throw FsError.fromErrno(errno);
  }

  /** Wraps all work that needs the oplog to be shipped, so that the strict mode can take the write lease for it. */
  protected shipping<T>(work: () => Promise<T>): Promise<T> {
    return work();
  }

  /** See `Writeback.barrier`. */
  protected barrier(ino?: number): Promise<boolean> {
    return this.shipping(() => this.parts.writeback.barrier(ino));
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
    const { follower, revalidator, scrubber, reader, conflicts } = this.parts;
    const isBusy = (): boolean =>
      store.oplog.index.changes > 0 || !follower.isCaughtUp || !revalidator.isIdle || !scrubber.isIdle;
    return {
      state: this.isOnline ? (isBusy() ? 'syncing' : 'online') : 'offline',
      refused: link.isRefused,
      roundTripMs: link.session?.roundTripMs ?? null,
      journalLag: follower.lag,
      unscanned: follower.unscanned,
      unscrubbed: this.isOnline && scrubber.isIdle ? store.unscrubbed.count : 0,
      conflicts: this.isDamaged ? 0 : conflicts.count(),
      ...(link.group && { group: link.group }),
      ...link.traffic,
      ...reader.counts,
      lastError: link.failure?.message ?? null,
    };
  }

  protected async disconnect(): Promise<void> {
    this.#stopCheckingClock?.();
    const releasing = this.parts.retention.stop();
    if (!this.isDamaged) await releasing;
    await this.context.link.stop();
    this.parts.writeback.stop();
    this.parts.pinner.stop();
  }

  async #checkClock(): Promise<void> {
    const { link, store, serverClock } = this.context;
    const { session } = link;
    if (!session || !store.header.can('clock')) return;
    try {
      const sample = await serverClock.measure(() => session.readClock());
      if (session.isOpen) serverClock.adopt(sample);
    } catch (error) {
      this.context.report(error);
    }
  }

  async #barrierAcrossMoves(ino?: number): Promise<boolean> {
    while (!(await this.barrier(ino))) if (!(await this.#hasMoved())) return false;
    return true;
  }

  /** For a call whose session has ended: waits for a group's next leader. Resolves to false if there is none. */
  async #hasMoved(): Promise<boolean> {
    const { link } = this.context;
    return link.group !== undefined && (await link.untilMoved()) !== undefined;
  }

  /** Rejects if the session ends first. */
  async #catchUp(): Promise<void> {
    const { link, store } = this.context;
    const { revalidator, scrubber, pinner } = this.#undamagedParts;
    await Promise.all([this.#checkClock(), this.#shipAll()]);
    await scrubber.settled();
    store.storeStaged();
    await this.shared.gc.collect();
    await link.changed.until(() => revalidator.isIdle || !link.session);
    await pinner.settled();
    if (!link.session) throw new Offline(link);
  }

  async #shipAll(): Promise<void> {
    const { link, store } = this.context;
    await store.database.makeDurable();
    // A session can be dead without anyone having noticed, so the loss of one is followed by a second try.
    for (let tries = 0, done = false; !done; tries++) {
      if (tries === 2 || !(await link.connectNow())) throw new Offline(link);
      this.parts.writeback.retryParked();
      done = await this.#barrierAcrossMoves();
    }
  }

  /** The kernel lets root into any folder. Offline, the server could not say that its user may not enter. */
  #isDenied(folder: number, right: number): boolean {
    this.checkUndamaged();
    const node = this.context.store.nodes.find(folder);
    return node !== undefined && this.shared.permissions.readDenial(node.metadata, right) === 'certain';
  }

  #checkWritable(): void {
    if (this.readOnly) throw new FsError('EROFS');
  }

  /** The parts, for a call that must fail once the cache is damaged. */
  get #undamagedParts(): JournaledParts {
    this.checkUndamaged();
    return this.parts;
  }
}
