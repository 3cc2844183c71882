import { isFile, type NewObject, S_IFREG, type Xattr } from '../../base/attributes.js';
import type { Range } from '../../base/bytes.js';
import { FsError, toFsError } from '../../base/errors.js';
import type { Name } from '../../base/names.js';
import { changesNothing, type RefusalReason } from '../../journal/operations.js';
import type { Remote } from '../../remote/link.js';
import { type OplogRow, subjectOf } from '../../store/oplog.js';
import type {
  Caller,
  ChangeRequest,
  Entry,
  Handles,
  Invalidations,
  Invalidator,
  ListedEntry,
  NodeView,
  OpenedFile,
  OpenRequest,
  WriteOptions,
  XattrCondition,
} from '../filesystem.js';
import { Offline } from '../cache/context.js';
import { JournaledVfs } from '../journaled/journaled-vfs.js';
import type { JournaledOptions } from '../journaled/wiring.js';
import { KernelGrants } from './kernel-grants.js';
import { Lease } from './lease.js';
import { LeaseRequests } from './lease-requests.js';
import { rideOut } from './moves.js';
import { SharedLocks } from './shared-locks.js';

/** After this many races lost to a program on the server, a change is kept as a conflict. */
export const MAX_TRIES = 16;

/**
 * The `strict` coherence mode: sequential consistency among strict mounts. It wraps every read of the journaled mode in
 * `#reading`, and every change in `#changing`. kernel-grants.ts says what the kernel may cache.
 */
export class StrictVfs extends JournaledVfs {
  override readonly missingNameValidMs = 0;
  readonly cachesUnderLease = true;
  readonly locks: SharedLocks;
  readonly handles: Handles = {
    allowsSharedMaps: false,
    open: (ino, request, caller) => this.#open(ino, request, caller),
    create: (entry, mode, request, caller) => this.#createOrOpen(entry, mode, request, caller),
    release: (handle) => this.locks.releaseHandle(handle),
  };

  readonly #lease: Lease;
  readonly #grants: KernelGrants;
  readonly #isOneOfMany: boolean;
  #lastHandle = 0;
  /** The current attempt at a change, if it may be rolled back and repeated. Undefined during the last attempt. */
  #repeatable: { firstId: number; wasRolledBack: boolean } | undefined;
  /** The file without a name that the current change is linking. */
  #publishing: number | undefined;
  /** The errno with which the server last denied an operation, since the current change began. */
  #lastDenial: number | undefined;
  /** The oplog ids of the last change whose session ended before its caller could be told of success. */
  #reportedAsFailed = { after: 0, through: 0, wasUnderLock: false };

  constructor(options: JournaledOptions) {
    super({ ...options, servesNothingStale: true });
    this.context.store.oplog.appends.disable();
    this.#isOneOfMany = options.isOneOfMany === true;
    this.#grants = new KernelGrants(this.context);
    const requests = new LeaseRequests(this.context, (session) => ({
      ...this.locks.claim(session),
      wasWriting: this.#lease.writing.isInUse,
    }));
    this.#lease = new Lease(this.context, this.parts, this.#grants, requests);
    this.locks = new SharedLocks(this.context, this.#lease, requests);
    this.parts.policy.interceptRefusals(
      (row, reason) =>
        this.#retractLink(row, reason) || this.#rollBackIfReportedAsFailed(row) || this.#rollBackToRepeat(row, reason),
    );
    this.#lease.writing.beforeShipping(() => this.#dropIfFailedUnderLock());
    this.parts.writeback.onDenial((errno) => (this.#lastDenial = errno));
  }

  override async start(remote: Remote): Promise<void> {
    this.#lease.start();
    await super.start(remote);
    if (this.#isOneOfMany) return;
    const { link } = this.context;
    await link.changed.until(() => !link.isStarting);
    if (!link.session) throw link.failure ?? new FsError('ENOTCONN');
  }

  override orderWithOtherGroups(): void {
    this.#lease.showOnlyConfirmed();
  }

  override attach(invalidator: Invalidator): Invalidations {
    this.#grants.attach(invalidator);
    return super.attach(invalidator);
  }

  override view(ino: number): NodeView {
    const view = super.view(ino);
    if (this.#lease.mayGrant) view.leasedMs = this.#grants.grant(ino);
    return view;
  }

  override forget(ino: number, count: number): boolean {
    const wasLast = super.forget(ino, count);
    if (wasLast) this.#grants.forget(ino);
    return wasLast;
  }

  refresh(): Promise<void> | undefined {
    return this.#lease.mayRead ? undefined : this.#lease.untilReadable();
  }

  override lookup(entry: Entry): Promise<number> {
    return this.#reading(() => super.lookup(entry));
  }

  /** An entry that has been offered cannot be taken back, so a first pass does all the waiting and offers none. */
  override async list(folder: number, afterOffset: number, accept: (entry: ListedEntry) => boolean): Promise<void> {
    await this.#reading(() => super.list(folder, afterOffset, () => false));
    await super.list(folder, afterOffset, accept);
  }

  override read(ino: number, offset: number, length: number): Promise<Buffer> {
    return this.#reading(() => {
      this.locks.checkNotLost(ino);
      return super.read(ino, offset, length);
    });
  }

  override readLink(ino: number): Promise<Name> {
    return this.#reading(() => super.readLink(ino));
  }

  override xattrs(ino: number): Promise<Xattr[]> {
    return this.#reading(() => super.xattrs(ino));
  }

  override create(entry: Entry, what: NewObject, caller: Caller): Promise<number> {
    return this.#changing(() => super.create(entry, what, caller));
  }

  /** Nobody else can see the file, so it takes no write lease. */
  override async createUnnamed(folder: number, what: NewObject, caller: Caller): Promise<number> {
    await this.refresh();
    return super.createUnnamed(folder, what, caller);
  }

  override async link(entry: Entry, ino: number, caller: Caller): Promise<void> {
    await this.#changing(() => {
      if (this.parts.unnamedFiles.has(ino)) this.#publishing = ino;
      return super.link(entry, ino, caller);
    });
    await this.locks.share(ino);
  }

  override remove(entry: Entry, isFolder: boolean, caller: Caller): Promise<void> {
    return this.#changing(() => super.remove(entry, isFolder, caller));
  }

  override rename(from: Entry, to: Entry, mayReplace: boolean, caller: Caller): Promise<void> {
    return this.#changing(() => super.rename(from, to, mayReplace, caller));
  }

  override renameWithWhiteout(from: Entry, to: Entry, mayReplace: boolean, caller: Caller): Promise<void> {
    return this.#changing(() => super.renameWithWhiteout(from, to, mayReplace, caller));
  }

  override exchange(one: Entry, other: Entry, caller: Caller): Promise<void> {
    return this.#changing(() => super.exchange(one, other, caller));
  }

  override write(ino: number, offset: number, data: Buffer, options: WriteOptions, caller: Caller): Promise<number> {
    return this.#changingNode(ino, () => super.write(ino, offset, data, options, caller));
  }

  /** Other strict mounts learn of a change through the write lease, which a copy by the server would bypass. */
  override async copyRange(): Promise<number> {
    return 0;
  }

  override punchHole(ino: number, range: Range, caller: Caller): Promise<void> {
    return this.#changingNode(ino, () => super.punchHole(ino, range, caller));
  }

  override seek(ino: number, offset: number, target: 'data' | 'hole'): Promise<number> {
    return this.#reading(() => super.seek(ino, offset, target));
  }

  override change(ino: number, request: ChangeRequest, caller: Caller): Promise<void> {
    return this.#changingNode(ino, () => super.change(ino, request, caller));
  }

  override setXattr(
    ino: number,
    name: Name,
    value: Buffer | undefined,
    must: XattrCondition,
    caller: Caller,
  ): Promise<void> {
    return this.#changingNode(ino, () => super.setXattr(ino, name, value, must, caller));
  }

  override async fsync(ino: number): Promise<void> {
    await this.#lease.untilReadable();
    await super.fsync(ino);
  }

  protected override validMs(): number {
    return 0;
  }

  protected override shipping<T>(work: () => Promise<T>): Promise<T> {
    return this.#lease.writing.run(work);
  }

  /** A barrier that a change of leader has cut short is repeated. Any other end of the session makes `shipping` throw. */
  protected override async barrier(ino?: number): Promise<boolean> {
    while (!(await super.barrier(ino)));
    return true;
  }

  protected override async disconnect(): Promise<void> {
    await this.#lease.release();
    await super.disconnect();
  }

  /**
   * Runs a change under the write lease, and waits for its outcome. If the server denies the change, it is rolled back
   * and the caller gets the errno.
   */
  async #changing<T>(change: () => Promise<T>): Promise<T> {
    const { store } = this.context;
    if (this.readOnly) throw new FsError('EROFS');
    return this.#lease.writing.run(async () => {
      const parkedBefore = new Set(store.oplog.index.isAhead ? store.oplog.parked().map(({ id }) => id) : []);
      this.#lastDenial = undefined;
      const result = await this.#applyOnServer(change);
      const denial = this.#lastDenial as number | undefined;
      if (denial === undefined) return result;
      for (const { operation } of store.oplog.parked().filter(({ id }) => !parkedBefore.has(id)))
        this.parts.rollback.discard(subjectOf(operation));
      for (const { number, kind } of store.conflicts.all().slice(-1))
        if (kind === 'undone' || kind === 'kept') store.conflicts.remove(number);
      throw FsError.fromErrno(denial);
    });
  }

  /**
   * Makes the change and ships it. A program on the server takes no write lease, and may get in between. The change is
   * then made again on what that program left, since a conflict copy would part the caller from the file and its locks.
   */
  async #applyOnServer<T>(change: () => Promise<T>): Promise<T> {
    const { store, link } = this.context;
    const { writing } = this.#lease;
    const wasUnderLock = this.locks.isAnyHeld;
    for (let tries = 1; ; tries++) {
      const { session } = link;
      const { lastId } = store.oplog;
      const attempt = { firstId: lastId + 1, wasRolledBack: false };
      this.#repeatable = tries < MAX_TRIES ? attempt : undefined;
      try {
        const result = await change().finally(() => this.#grants.noteOwnChange());
        const isHeld = await writing.drained();
        if (!isHeld) this.#reportedAsFailed = { after: lastId, through: store.oplog.lastId, wasUnderLock };
        if (!attempt.wasRolledBack) return result;
        if (!isHeld) throw new Offline(link);
      } catch (error) {
        // The change may have failed for want of a leader, before it changed anything.
        const mayRepeat = !session?.isOpen && store.oplog.lastId === lastId && tries < MAX_TRIES;
        if (!mayRepeat || !(await writing.drained())) throw error;
      } finally {
        this.#repeatable = this.#publishing = undefined;
      }
    }
  }

  /** A change can be made again only if none of it has been applied, so only if its first operation was refused. */
  #rollBackToRepeat({ id, operation }: OplogRow, reason: RefusalReason): boolean {
    const attempt = this.#repeatable;
    if (attempt?.firstId !== id || reason === 'denied') return false;
    this.parts.rollback.discard(subjectOf(operation));
    return (attempt.wasRolledBack = true);
  }

  /** The first link of a file takes many operations, and can be taken back whichever of them is refused. */
  #retractLink({ operation }: OplogRow, reason: RefusalReason): boolean {
    const [attempt, ino] = [this.#repeatable, subjectOf(operation)];
    if (!attempt || ino !== this.#publishing || !this.parts.unnamedFiles.retract(ino)) return false;
    attempt.wasRolledBack = reason !== 'denied';
    return true;
  }

  /** Like `#changing`, for a change that reaches its object by inode number, and so maybe through an open file. */
  #changingNode<T>(ino: number, change: () => Promise<T>): Promise<T> {
    const { nodes } = this.context.store;
    return this.#changing(() => {
      this.locks.checkNotLost(ino);
      // Whoever removed the file had seen every write to it, so a later write must not bring it back.
      if (nodes.get(ino).liveness === 'lost') nodes.update(ino, { liveness: 'unlinked' });
      return change().finally(() => this.#grants.noteOwnEdit(ino));
    }).finally(() => this.#grants.untilDropped(ino));
  }

  /**
   * Rolls back a refused operation whose caller has already been given an error. Other mounts have moved on since, and
   * a conflict copy would leave local programs with a file that nobody else has open.
   */
  #rollBackIfReportedAsFailed({ id, operation }: OplogRow): boolean {
    const wasReported = id > this.#reportedAsFailed.after && id <= this.#reportedAsFailed.through;
    if (wasReported) this.parts.rollback.discard(subjectOf(operation));
    return wasReported;
  }

  /** What the server lacks of such a change must not arrive later, when the lock may have a new holder. */
  #dropIfFailedUnderLock(): void {
    const { store } = this.context;
    const { after, through, wasUnderLock } = this.#reportedAsFailed;
    if (!wasUnderLock) return;
    const failed = store.oplog.after(after, through - after).filter(({ id }) => id <= through);
    try {
      store.transaction(() => {
        if (failed.length === 0 || !this.parts.writeback.unshipUndelivered()) return;
        for (const { id, operation } of failed.filter((row) => !changesNothing(row.operation))) {
          const ino = subjectOf(operation);
          // Earlier work on the node, which the server refuses, would be discarded too.
          if (store.oplog.has(id) && store.oplog.ofNode(ino).every((row) => row.id > after))
            this.parts.rollback.discard(ino);
        }
      });
    } catch (error) {
      // The write lease goes with the session, and the next one tries again.
      this.context.report(error);
      this.context.link.session?.close(toFsError(error));
      throw error;
    }
    this.#reportedAsFailed.wasUnderLock = false;
  }

  /**
   * Runs a read under the lease. The read is repeated if the cache is not readable afterwards: while it waited for a
   * fetch, a change may have entered the cache that the server could yet refuse.
   */
  async #reading<T>(read: () => Promise<T>): Promise<T> {
    for (let moves = 0; ;) {
      while (!this.#lease.mayRead) await this.#lease.untilReadable();
      try {
        const result = await read();
        if (this.#lease.mayRead) return result;
      } catch (error) {
        await rideOut(this.context.link, error, moves++);
      }
    }
  }

  async #open(ino: number, request: OpenRequest, caller: Caller): Promise<OpenedFile> {
    if (request.truncate) await this.change(ino, { size: 0 }, caller);
    return { caching: await this.#grants.cachingFor(ino, request), handle: ++this.#lastHandle };
  }

  /** The kernel found the name missing, but another machine may have created the file since. */
  async #createOrOpen(
    entry: Entry,
    mode: number,
    request: OpenRequest,
    caller: Caller,
  ): Promise<OpenedFile & { ino: number }> {
    const { reader, namespace, writer } = this.parts;
    const ino = await this.#changing(async () => {
      const existing = request.exclusive ? 0 : await reader.lookup(entry);
      if (existing === 0) return namespace.create(entry, { mode: S_IFREG | mode }, caller);
      const { attributes } = this.view(existing);
      const mayOpen = caller.uid === 0 || (caller.uid === attributes.uid && (attributes.mode & 0o600) === 0o600);
      // ESTALE makes the kernel start the open again, with its own checks of type and permission.
      if (!isFile(attributes.mode) || !mayOpen) throw new FsError('ESTALE');
      if (request.truncate)
        await writer.change(existing, { size: 0 }, caller).finally(() => this.#grants.noteOwnEdit(existing));
      return existing;
    });
    return { ino, handle: ++this.#lastHandle, caching: 'never' };
  }
}
