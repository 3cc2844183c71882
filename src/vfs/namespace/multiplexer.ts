/**
 * Passes each call to the cache whose slot the inode number is in, and translates the numbers both ways. It knows no paths:
 * namespace-vfs.ts adds those. The numbers of slot 0 are the cache's own, so its calls and their promises pass unchanged.
 */
import type { DiskSpace, NewObject, Xattr } from '../../base/attributes.js';
import type { Range } from '../../base/bytes.js';
import { FsError } from '../../base/errors.js';
import type { Name } from '../../base/names.js';
import type { UseFinder } from '../cache/file-uses.js';
import {
  type Caller,
  type ChangeRequest,
  type Entry,
  type Filesystem,
  type Handles,
  type Invalidations,
  type Invalidator,
  type ListedEntry,
  type Locks,
  type NodeView,
  ROOT_INO,
  type WriteOptions,
  type XattrCondition,
} from '../filesystem.js';
import { Branch, type Cache, SLOT_WIDTH, slotOf } from './branch.js';

type Work<T> = (cache: Cache, ino: number, branch: Branch) => T;
type EntryWork<T> = (cache: Cache, entry: Entry, branch: Branch) => Promise<T>;
/** All caches of a mount are of one mode, so each has the optional parts that the first has. */
type Full = Required<Filesystem>;
const full = (cache: Filesystem): Full => cache as Full;

export abstract class Multiplexer implements Filesystem {
  readonly top = new Branch(0);
  readonly missingNameValidMs: number;
  readonly cachesUnderLease: boolean | undefined;
  readonly handles: Handles | undefined;
  readonly locks: Locks | undefined;
  readonly createUnnamed: Filesystem['createUnnamed'];
  readonly renameWithWhiteout: Filesystem['renameWithWhiteout'];
  readonly exchange: Filesystem['exchange'];
  readonly punchHole: Filesystem['punchHole'];
  readonly seek: Filesystem['seek'];

  readonly #branches = new Map([[0, this.top]]);
  readonly #invalidations = new Map<number, Invalidations>();
  /** Errors that the cache they came from has been told of. No other may take them for its own damage. */
  readonly #noted = new WeakSet<object>();
  #invalidator: Invalidator | undefined;
  #finder: UseFinder | undefined;
  #kernelChecksAcls = false;

  constructor(first: Cache) {
    this.top.noteOpened(first);
    this.missingNameValidMs = first.missingNameValidMs;
    this.cachesUnderLease = first.cachesUnderLease;
    this.handles = first.handles && this.#joinHandles(first.handles);
    this.locks = first.locks && this.#joinLocks();
    if (first.createUnnamed)
      this.createUnnamed = (folder, what, caller) =>
        this.#editing(folder, caller, (cache, ino, branch) =>
          branch.outer(full(cache).createUnnamed(ino, what, caller)),
        );
    if (first.renameWithWhiteout)
      this.renameWithWhiteout = (from, to, mayReplace, caller) =>
        this.#moving(from, to, caller, (cache, ...both) => full(cache).renameWithWhiteout(...both, mayReplace, caller));
    if (first.exchange)
      this.exchange = (one, other, caller) =>
        this.#moving(one, other, caller, (cache, ...both) => full(cache).exchange(...both, caller));
    if (first.punchHole)
      this.punchHole = (file, range, caller) =>
        this.at(file, (cache, ino, branch) => full(cache).punchHole(ino, range, branch.callerOf(caller)));
    if (first.seek)
      this.seek = (file, offset, target) => this.at(file, (cache, ino) => full(cache).seek(ino, offset, target));
  }

  /** The inode that calls on this one go to. */
  protected abstract resolve(ino: number): number;
  /** If it returns a promise, a change of the inode or of its entries waits for that. */
  protected abstract prepareChange(ino: number, caller: Caller): Promise<void> | undefined;
  /** Throws if the entry may not be made, removed or replaced. */
  protected abstract checkChangeable(entry: Entry, isNew: boolean): void;
  /** Wraps the driver's invalidator, in the namespace's numbers, for the use of the caches. */
  protected abstract intercept(invalidator: Invalidator): Invalidator;

  get readOnly(): boolean {
    return [...this.#branches.values()].every(({ cache }) => cache?.readOnly ?? true);
  }

  protected get hasBranches(): boolean {
    return this.#branches.size > 1;
  }

  branchAt(slot: number): Branch {
    let branch = this.#branches.get(slot);
    if (!branch) this.#branches.set(slot, (branch = new Branch(slot)));
    return branch;
  }

  /** Gives a branch its cache, which must be ready to answer calls. */
  open(branch: Branch, cache: Cache): void {
    branch.noteOpened(cache);
    if (this.#kernelChecksAcls) cache.leaveAclsToKernel();
    this.#attach(branch);
    this.#findUses(branch);
  }

  attach(invalidator: Invalidator): Invalidations {
    this.#invalidator = this.intercept(invalidator);
    for (const branch of this.#branches.values()) this.#attach(branch);
    const of = (ino: number): Invalidations | undefined => this.#invalidations.get(slotOf(ino));
    return {
      hasStaleBytes: (ino) => of(ino)?.hasStaleBytes(ino % SLOT_WIDTH) ?? false,
      nodeSettled: (ino) => of(ino)?.nodeSettled(ino % SLOT_WIDTH) ?? Promise.resolve(),
      nodeChanged: (ino, range) => of(ino)?.nodeChanged(ino % SLOT_WIDTH, range),
    };
  }

  findUsesWith(finder: UseFinder): void {
    this.#finder = finder;
    for (const branch of this.#branches.values()) this.#findUses(branch);
  }

  leaveAclsToKernel(): boolean {
    this.#kernelChecksAcls = this.top.openCache.leaveAclsToKernel();
    if (this.#kernelChecksAcls) for (const { cache } of this.#branches.values()) cache?.leaveAclsToKernel();
    return this.#kernelChecksAcls;
  }

  noteFailure(error: unknown): void {
    if (!this.#noted.has(error as object)) this.top.openCache.noteFailure(error);
  }

  hold(ino: number): NodeView {
    if (ino < SLOT_WIDTH) return this.top.openCache.hold(ino);
    return { ...this.at(ino, (cache, inner) => cache.hold(inner)), ino };
  }

  forget(ino: number, count: number): boolean {
    return this.at(ino, (cache, inner) => cache.forget(inner, count));
  }

  view(ino: number): NodeView {
    if (ino < SLOT_WIDTH) return this.top.openCache.view(ino);
    return { ...this.at(ino, (cache, inner) => cache.view(inner)), ino };
  }

  refresh(node: number): Promise<void> | undefined {
    return this.at(node, (cache, ino) => cache.refresh?.(ino));
  }

  wantsLookup(node: number): boolean {
    return this.at(node, (cache, ino) => cache.wantsLookup?.(ino) ?? false);
  }

  entryOf(node: number): Entry {
    return this.at(node, (cache, ino, { base }) => {
      const { folder, name } = cache.entryOf(ino);
      return { folder: base + folder, name };
    });
  }

  lookup({ folder, name }: Entry): Promise<number> {
    return this.at(folder, (cache, ino, branch) => branch.outer(cache.lookup({ folder: ino, name })));
  }

  list(folder: number, afterOffset: number, accept: (entry: ListedEntry) => boolean): Promise<void> {
    return this.at(folder, (cache, ino, { base }) =>
      cache.list(ino, afterOffset, base === 0 ? accept : (entry) => accept({ ...entry, ino: base + entry.ino })),
    );
  }

  read(file: number, offset: number, length: number, caller: Caller): Promise<Buffer> {
    return this.at(file, (cache, ino, branch) => cache.read(ino, offset, length, branch.callerOf(caller)));
  }

  readLink(link: number): Promise<Name> {
    return this.at(link, (cache, ino) => cache.readLink(ino));
  }

  xattrs(node: number): Promise<Xattr[]> {
    return this.at(node, (cache, ino) => cache.xattrs(ino));
  }

  acls(node: number): Xattr[] {
    return this.at(node, (cache, ino) => cache.acls(ino));
  }

  creationMode(folder: number, asked: number, umask: number): number {
    return this.at(folder, (cache, ino) => cache.creationMode(ino, asked, umask));
  }

  diskSpace(node = ROOT_INO): Promise<DiskSpace> {
    return this.at(node, (cache) => cache.diskSpace());
  }

  create(entry: Entry, what: NewObject, caller: Caller): Promise<number> {
    this.checkChangeable(entry, true);
    return this.createAnyway(entry, what, caller);
  }

  link(entry: Entry, file: number, caller: Caller): Promise<void> {
    this.checkChangeable(entry, true);
    return this.#editingEntry(entry, caller, (cache, inner, { slot, base }) =>
      slotOf(file) === slot ? cache.link(inner, file - base, caller) : Promise.reject(new FsError('EXDEV')),
    );
  }

  remove(entry: Entry, isFolder: boolean, caller: Caller): Promise<void> {
    this.checkChangeable(entry, false);
    return this.#editingEntry(entry, caller, (cache, inner) => cache.remove(inner, isFolder, caller));
  }

  rename(from: Entry, to: Entry, mayReplace: boolean, caller: Caller): Promise<void> {
    return this.#moving(from, to, caller, (cache, ...both) => cache.rename(...both, mayReplace, caller));
  }

  write(file: number, offset: number, data: Buffer, options: WriteOptions, caller: Caller): Promise<number> {
    return this.at(file, (cache, ino, branch) => cache.write(ino, offset, data, options, branch.callerOf(caller)));
  }

  readonly noteCopy: Full['noteCopy'] = (from, to) => {
    if (slotOf(from.ino) !== slotOf(to.ino)) return;
    this.at(to.ino, (cache, ino, { base }) => cache.noteCopy?.({ ...from, ino: from.ino - base }, { ...to, ino }));
  };

  readonly copyRange: Full['copyRange'] = (from, to, length, caller) =>
    this.at(to.ino, (cache, ino, { slot, base }) =>
      cache.copyRange && slotOf(from.ino) === slot
        ? cache.copyRange({ ...from, ino: from.ino - base }, { ...to, ino }, length, caller)
        : Promise.resolve(0),
    );

  change(node: number, request: ChangeRequest, caller: Caller): Promise<void> {
    return this.#editing(node, caller, (cache, ino, branch) => cache.change(ino, request, branch.callerOf(caller)));
  }

  setXattr(node: number, name: Name, value: Buffer | undefined, must: XattrCondition, caller: Caller): Promise<void> {
    return this.#editing(node, caller, (cache, ino) => cache.setXattr(ino, name, value, must, caller));
  }

  fsync(node: number): Promise<void> {
    return this.at(node, (cache, ino) => cache.fsync(ino));
  }

  protected createAnyway(entry: Entry, what: NewObject, caller: Caller): Promise<number> {
    return this.#editingEntry(entry, caller, (cache, inner, branch) => branch.outer(cache.create(inner, what, caller)));
  }

  /** Runs `work` on the cache that has the inode or handle, with that cache's own number for it. */
  protected at<T>(number: number, work: Work<T>): T {
    if (number < SLOT_WIDTH) return work(this.top.openCache, number, this.top);
    const resolved = this.resolve(number);
    const branch = this.branchAt(slotOf(resolved));
    const cache = branch.openCache;
    const note = (error: unknown): void => {
      if (!(error instanceof Error) || this.#noted.has(error)) return;
      this.#noted.add(error);
      cache.noteFailure(error);
    };
    try {
      const result = work(cache, resolved - branch.base, branch);
      if (result instanceof Promise) result.catch(note);
      return result;
    } catch (error) {
      note(error);
      throw error;
    }
  }

  #editing<T>(ino: number, caller: Caller, work: Work<Promise<T>>): Promise<T> {
    return this.prepareChange(ino, caller)?.then(() => this.at(ino, work)) ?? this.at(ino, work);
  }

  #editingEntry<T>({ folder, name }: Entry, caller: Caller, work: EntryWork<T>): Promise<T> {
    return this.#editing(folder, caller, (cache, ino, branch) => work(cache, { folder: ino, name }, branch));
  }

  #moving(
    from: Entry,
    to: Entry,
    caller: Caller,
    move: (cache: Cache, from: Entry, to: Entry) => Promise<void>,
  ): Promise<void> {
    this.checkChangeable(from, false);
    this.checkChangeable(to, false);
    return this.#editingEntry(to, caller, (cache, inner, { slot, base }) => {
      const folder = this.resolve(from.folder);
      if (slotOf(folder) !== slot) return Promise.reject(new FsError('EXDEV'));
      return move(cache, { folder: folder - base, name: from.name }, inner);
    });
  }

  #joinHandles({ allowsSharedMaps }: Handles): Handles {
    return {
      allowsSharedMaps,
      open: (file, request, caller) =>
        this.at(file, (cache, ino, { base }) => {
          const opening = full(cache).handles.open(ino, request, caller);
          return base === 0 ? opening : opening.then((opened) => ({ ...opened, handle: base + opened.handle }));
        }),
      create: (entry, mode, request, caller) => {
        this.checkChangeable(entry, true);
        return this.#editingEntry(entry, caller, (cache, inner, { base }) => {
          const opening = full(cache).handles.create(inner, mode, request, caller);
          if (base === 0) return opening;
          return opening.then((opened) => ({ ...opened, ino: base + opened.ino, handle: base + opened.handle }));
        });
      },
      release: (handle) => this.at(handle, (cache, inner) => full(cache).handles.release(inner)),
    };
  }

  #joinLocks(): Locks {
    return {
      find: (file, lock) => this.at(file, (cache, ino) => full(cache).locks.find(ino, lock)),
      set: (file, lock, mayWait, caller) =>
        this.at(file, (cache, ino, branch) => full(cache).locks.set(ino, lock, mayWait, branch.callerOf(caller))),
      releaseOwner: (file, owner) => this.at(file, (cache, ino) => full(cache).locks.releaseOwner(ino, owner)),
    };
  }

  #attach({ cache, slot, base }: Branch): void {
    const invalidator = this.#invalidator;
    if (!cache || !invalidator) return;
    const { repliesUndoInvalidations, expireNow } = invalidator;
    const shifted: Invalidator = {
      repliesUndoInvalidations,
      node: (ino: number, range: Range | undefined) => invalidator.node(base + ino, range),
      entry: ({ folder, name }, drop) => invalidator.entry({ folder: base + folder, name }, drop),
      expireNow: expireNow && ((ino) => expireNow(base + ino)),
    };
    this.#invalidations.set(slot, cache.attach(shifted));
  }

  #findUses({ cache, slot, base }: Branch): void {
    const finder = this.#finder;
    if (!cache || !finder) return;
    cache.findUsesWith(async (suspects) => {
      const uses = await finder(suspects && new Set([...suspects].map((ino) => base + ino)));
      return new Map([...uses].flatMap(([ino, use]) => (slotOf(ino) === slot ? [[ino - base, use] as const] : [])));
    });
  }
}
