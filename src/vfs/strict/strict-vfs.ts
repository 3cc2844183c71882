import { isFile, S_IFREG, type Xattr } from '../../base/attributes.js';
import { FsError } from '../../base/errors.js';
import type { Name } from '../../base/names.js';
import type { Remote } from '../../remote/link.js';
import { type OplogRow, subjectOf } from '../../store/oplog.js';
import type { Caller, Handles, ListedEntry, OpenedFile, OpenRequest, Entry } from '../filesystem.js';
import { JournaledVfs, type JournaledOptions } from '../journaled/journaled-vfs.js';
import { Lease } from './lease.js';
import { SharedLocks } from './shared-locks.js';

/**
 * Sequential consistency among strict mounts. The kernel is let cache nothing: an invalidation can wait for a call
 * that is itself waiting for its turn, so no write could depend on one.
 */
export class StrictVfs extends JournaledVfs {
  readonly locks: SharedLocks;
  readonly handles: Handles = {
    allowsSharedMaps: false,
    open: (ino, request, caller) => this.#open(ino, request, caller),
    create: (entry, mode, request, caller) => this.#createOrOpen(entry, mode, request, caller),
    release: (handle) => this.locks.releaseHandle(handle),
  };

  readonly #lease: Lease;
  #lastHandle = 0;
  /** The ids of the operations of the last change, if the link broke before its caller could be told of success. */
  #inDoubt = { after: 0, through: 0 };

  constructor(options: JournaledOptions) {
    super(options);
    this.#lease = new Lease(this.context, this.parts);
    this.locks = new SharedLocks(this.context, this.#lease);
    this.parts.policy.takeBack = (row) => this.#takeBackIfInDoubt(row);
  }

  override async start(remote: Remote): Promise<void> {
    this.#lease.start();
    await super.start(remote);
    const { link } = this.context;
    await link.changed.until(() => !link.isStarting);
    if (!link.session) throw link.failure ?? new FsError('ENOTCONN');
  }

  override validMs(): number {
    return 0;
  }

  refresh(): Promise<void> | undefined {
    return this.#lease.mayRead ? undefined : this.#lease.untilReadable();
  }

  override lookup(entry: Entry): Promise<number> {
    return this.#reading(() => super.lookup(entry));
  }

  /** Entries cannot be taken back, so none is offered until there is nothing to wait for. */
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

  override async fsync(ino: number): Promise<void> {
    await this.#lease.untilReadable();
    await super.fsync(ino);
  }

  /** A change that the server refuses is taken back, and its caller gets the error. */
  protected override async changing<T>(change: () => Promise<T>, ino?: number): Promise<T> {
    const { store, link } = this.context;
    if (this.readOnly) throw new FsError('EROFS');
    return this.#lease.withWriteLease(async () => {
      if (ino !== undefined) this.locks.checkNotLost(ino);
      // Someone removed it, and here there is no doubt that they knew of all that had been written to it.
      if (ino !== undefined && store.nodes.get(ino).liveness === 'lost')
        store.nodes.update(ino, { liveness: 'unlinked' });
      const [{ lastId }, { session }] = [store.oplog, link];
      const parkedBefore = new Set(store.oplog.index.isAhead ? store.oplog.parked().map(({ id }) => id) : []);
      this.parts.writeback.lastDenial = undefined;
      const result = await change();
      if (link.session === session) await this.parts.writeback.drained();
      if (link.session !== session) this.#inDoubt = { after: lastId, through: store.oplog.lastId };
      const denial = this.parts.writeback.lastDenial as number | undefined;
      if (denial === undefined) return result;
      for (const { operation } of store.oplog.parked().filter(({ id }) => !parkedBefore.has(id)))
        this.parts.rollback.discard(subjectOf(operation));
      for (const { number, kind } of store.conflicts.all().slice(-1))
        if (kind === 'undone' || kind === 'kept') store.conflicts.remove(number);
      throw FsError.fromErrno(denial);
    });
  }

  protected override shipping<T>(work: () => Promise<T>): Promise<T> {
    return this.#lease.withWriteLease(work);
  }

  protected override async disconnect(): Promise<void> {
    await this.#lease.giveUp();
    await super.disconnect();
  }

  /** Others have gone on since. Keeping both versions would leave our programs with a file that nobody else has open. */
  #takeBackIfInDoubt({ id, operation }: OplogRow): boolean {
    const isInDoubt = id > this.#inDoubt.after && id <= this.#inDoubt.through;
    if (isInDoubt) this.parts.rollback.discard(subjectOf(operation));
    return isInDoubt;
  }

  /** While a read waits for a fetch, a change can enter the cache that the server may yet refuse. */
  async #reading<T>(read: () => Promise<T>): Promise<T> {
    for (;;) {
      while (!this.#lease.mayRead) await this.#lease.untilReadable();
      const result = await read();
      if (this.#lease.mayRead) return result;
    }
  }

  async #open(ino: number, { truncate }: OpenRequest, caller: Caller): Promise<OpenedFile> {
    if (truncate) await this.change(ino, { size: 0 }, caller);
    return { handle: ++this.#lastHandle, caching: 'never' };
  }

  /** The kernel found the name missing, but another machine may have been quicker. */
  async #createOrOpen(
    entry: Entry,
    mode: number,
    request: OpenRequest,
    caller: Caller,
  ): Promise<OpenedFile & { ino: number }> {
    const { reader, namespace, writer } = this.parts;
    const ino = await this.changing(async () => {
      const existing = request.exclusive ? 0 : await reader.lookup(entry);
      if (existing === 0) return namespace.create(entry, { mode: S_IFREG | mode }, caller);
      const { attributes } = this.view(existing);
      const isOurs = caller.uid === 0 || (caller.uid === attributes.uid && (attributes.mode & 0o600) === 0o600);
      // The kernel then starts the open again, with its own checks.
      if (!isFile(attributes.mode) || !isOurs) throw new FsError('ESTALE');
      if (request.truncate) await writer.change(existing, { size: 0 }, caller);
      return existing;
    });
    return { ino, handle: ++this.#lastHandle, caching: 'never' };
  }
}
