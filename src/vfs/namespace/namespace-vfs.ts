/**
 * One tree over the caches of several groups. A group is attached at a path, and hides whatever the group above has there.
 *
 * - A junction is a path, and not an object: it stays when its folder is renamed or removed on the server, and then has a
 *   stand-in. Through this mount it can be neither renamed nor removed.
 * - The way through a junction needs no server, so a group that is down keeps nobody from those below it.
 */
import { type DiskSpace, isFolder, S_IFDIR, type Xattr } from '../../base/attributes.js';
import type { Range } from '../../base/bytes.js';
import { type Clock, Debouncer, every } from '../../base/clock.js';
import { FsError, hasCode, isExpected, Unreachable, unless } from '../../base/errors.js';
import type { Name } from '../../base/names.js';
import { Mutex } from '../../base/waiting.js';
import { WHOLE_FILE } from '../../store/extents.js';
import { KernelCache } from '../cache/kernel-cache.js';
import { type Caller, type Entry, type Invalidator, type ListedEntry, type NodeView, ROOT_INO } from '../filesystem.js';
import { type Branch, type Cache, SLOT_WIDTH, slotOf } from './branch.js';
import { type Junction, Junctions } from './junctions.js';
import { Multiplexer } from './multiplexer.js';
import { type StandIn, StandIns } from './stand-ins.js';

/** Junctions are listed last. A cache's own offsets are hashes of 52 bits, plus those of "." and "..". */
const FIRST_JUNCTION_OFFSET = 2 ** 52 + 8;
const STAND_IN_MODE = S_IFDIR | 0o755;
const OFFLINE_POLL_MS = 50;

export class NamespaceVfs extends Multiplexer {
  readonly #clock: Clock;
  /** For the inodes that no cache knows the kernel's holds of: stand-ins, and the roots of attached groups. */
  readonly #kernel: KernelCache;
  readonly #standIns = new StandIns();
  /** The entry by which each of those inodes was last reached. */
  readonly #entries = new Map<number, Entry>();
  /** By path: the real folder that a junction last had, for when its group cannot be asked. */
  readonly #lastFolders = new Map<Name, number>();
  /** The folders in which the kernel may have seen junctions: their names, and the group that each had. */
  readonly #shown = new Map<number, Map<Name, Branch | undefined>>();
  readonly #reviewing: Debouncer;
  readonly #reviews = new Mutex();
  #junctions = new Junctions(this.top, new Map());
  #isClosed = false;

  constructor(first: Cache, clock: Clock) {
    super(first);
    this.#clock = clock;
    this.#kernel = new KernelCache(clock, (error) => first.noteFailure(error));
    this.#reviewing = new Debouncer(clock, () => void this.#reviews.run(() => this.#review()));
  }

  /** Takes the paths at which groups are attached from now on. Files that are open in any other group go on working. */
  setAttached(attached: ReadonlyMap<Name, Branch>): void {
    this.#junctions = new Junctions(this.top, attached);
    for (const folder of [ROOT_INO, ...this.#shown.keys()]) this.#show(folder, this.#junctionOf(folder));
    this.#reviewing.request(0);
  }

  override open(branch: Branch, cache: Cache): void {
    super.open(branch, cache);
    this.#kernel.nodeChanged(branch.rootIno, WHOLE_FILE);
    this.#reviewing.request(0);
  }

  /** Resolves once programs see the groups that are attached. */
  async settled(): Promise<void> {
    const isDue = this.#reviewing.isPending;
    this.#reviewing.cancel();
    await this.#reviews.run(() => (isDue ? this.#review() : undefined));
    await this.#kernel.settled();
  }

  close(): void {
    this.#isClosed = true;
    this.#reviewing.cancel();
    this.#kernel.detach();
  }

  override hold(ino: number): NodeView {
    if (!this.#isOurs(ino)) return super.hold(ino);
    const view = this.view(ino);
    this.#kernel.hold(ino);
    return view;
  }

  override forget(ino: number, count: number): boolean {
    const isOurs = this.#isOurs(ino);
    if (!(isOurs ? this.#kernel.forget(ino, count) : super.forget(ino, count))) return false;
    if (this.#shown.size > 0) this.#shown.delete(ino);
    const standIn = this.#standIns.withIno(ino);
    if (standIn) this.#back(standIn, 0);
    return true;
  }

  override view(ino: number): NodeView {
    if (!this.#isOurs(ino)) return super.view(ino);
    if (!this.#isBare(ino)) return { ...super.view(ino), generation: 0 };
    const attributes = { ...super.view(ROOT_INO).attributes, mode: STAND_IN_MODE, nlink: 1, size: 0, blocks: 0 };
    return { ino, generation: 0, attributes, validMs: 0 };
  }

  /** While its group is down, a junction keeps the attributes that it had: the kernel needs them to pass through. */
  override refresh(ino: number): Promise<void> | undefined {
    if (this.#junctions.depth === 0 && ino < SLOT_WIDTH) return super.refresh(ino);
    if (this.#isBare(ino)) return undefined;
    const branch = this.branchAt(slotOf(this.resolve(ino)));
    if (!branch.isOnline) return this.#junctionOf(ino) ? undefined : super.refresh(ino);
    const refreshing = super.refresh(ino);
    return refreshing && this.#junctionOf(ino) ? this.#unlessDown(branch, refreshing) : refreshing;
  }

  override wantsLookup(ino: number): boolean {
    return !this.#isOurs(ino) && super.wantsLookup(ino);
  }

  override entryOf(ino: number): Entry {
    return this.#entries.get(ino) ?? super.entryOf(ino);
  }

  override lookup(entry: Entry): Promise<number> {
    const junction = this.#junctionAt(entry);
    if (junction) return this.#enter(entry, junction);
    const standIn = this.#standIns.withIno(entry.folder);
    if (!standIn) return super.lookup(entry);
    // Unlike 0, an error is not remembered by the kernel, which nobody would tell of the names in a new backing.
    return this.#findBacking(standIn).then((backing) =>
      backing ? super.lookup(entry) : Promise.reject(new FsError('ENOENT')),
    );
  }

  override list(folder: number, afterOffset: number, accept: (entry: ListedEntry) => boolean): Promise<void> {
    const junction = this.#junctions.depth === 0 ? undefined : this.#junctionOf(folder);
    if (!junction && !this.#isOurs(folder)) return super.list(folder, afterOffset, accept);
    return this.#listJunction(folder, junction, afterOffset, accept);
  }

  override xattrs(ino: number): Promise<Xattr[]> {
    return this.#isBare(ino) ? Promise.resolve([]) : super.xattrs(ino);
  }

  override acls(ino: number): Xattr[] {
    return this.#isBare(ino) ? [] : super.acls(ino);
  }

  override creationMode(folder: number, asked: number, umask: number): number {
    return this.#isBare(folder) ? asked & ~(umask & 0o777) : super.creationMode(folder, asked, umask);
  }

  override diskSpace(ino = ROOT_INO): Promise<DiskSpace> {
    return super.diskSpace(this.#isBare(ino) ? ROOT_INO : ino);
  }

  override fsync(ino: number): Promise<void> {
    return this.#isBare(ino) ? Promise.resolve() : super.fsync(ino);
  }

  protected resolve(ino: number): number {
    return this.#standIns.withIno(ino)?.backing ?? ino;
  }

  protected prepareChange(ino: number, caller: Caller): Promise<void> | undefined {
    const standIn = this.#standIns.withIno(ino);
    if (!standIn) return undefined;
    const junction = this.#junctionOf(ino);
    if (!junction) return standIn.backing ? undefined : Promise.reject(new FsError('ENOENT'));
    return this.#realFolder(junction, caller).then((folder) => this.#back(standIn, folder));
  }

  protected checkChangeable(entry: Entry, isNew: boolean): void {
    if (this.#junctionAt(entry)) throw new FsError(isNew ? 'EEXIST' : 'EBUSY');
  }

  /**
   * An invalidation can block a thread of Node's small pool, so all caches together send no more at once than one alone does.
   * Names and nodes take turns separately: see `KernelCache`.
   */
  protected intercept(invalidator: Invalidator): Invalidator {
    const { repliesUndoInvalidations, expireNow } = invalidator;
    const [names, nodes] = [new Mutex(), new Mutex()];
    const inTurn = (turns: Mutex, send: () => Promise<boolean>): Promise<boolean> =>
      this.hasBranches ? turns.run(send) : send();
    const node = (ino: number, range: Range | undefined): Promise<boolean> =>
      inTurn(nodes, () => invalidator.node(ino, range));
    // A cache takes its root for always held, and would retry if the kernel did not have it.
    const isAbsent = (ino: number): boolean => this.#isOurs(ino) && !this.#kernel.holds(ino);
    const toKernel = (ino: number, send: (ino: number) => Promise<boolean>): Promise<boolean> => {
      const standIn = this.#standIns.backedBy(ino);
      if (standIn) return send(ino).then(() => toKernel(standIn.ino, send));
      return isAbsent(ino) ? Promise.resolve(true) : send(ino);
    };
    const expire = (ino: number): boolean => {
      const standIn = this.#standIns.backedBy(ino);
      const wasCached = isAbsent(ino) || (expireNow?.(ino) ?? true);
      return standIn ? expire(standIn.ino) : wasCached;
    };
    const intercepted: Invalidator = {
      repliesUndoInvalidations,
      expireNow: expireNow && expire,
      node: (ino, range) => toKernel(ino, (target) => node(target, range)),
      entry: ({ folder, name }, drop) => {
        if (this.#junctions.names.has(name)) this.#reviewing.request(0);
        return toKernel(folder, (target) => inTurn(names, () => invalidator.entry({ folder: target, name }, drop)));
      },
    };
    this.#kernel.attach(intercepted);
    return intercepted;
  }

  #isOurs(ino: number): boolean {
    return ino >= SLOT_WIDTH && (ino % SLOT_WIDTH === ROOT_INO || this.#standIns.withIno(ino) !== undefined);
  }

  /** Whether no cache has the inode: it is a stand-in with no backing, or the root of a group that has yet to be reached. */
  #isBare(ino: number): boolean {
    return ino >= SLOT_WIDTH && !this.branchAt(slotOf(this.resolve(ino))).cache;
  }

  #junctionAt({ folder, name }: Entry): Junction | undefined {
    return this.#junctions.names.has(name) ? this.#junctionOf(folder)?.children.get(name) : undefined;
  }

  /** Undefined for a folder that is at no junction's path, or that an attached group hides. */
  #junctionOf(folder: number): Junction | undefined {
    const standIn = this.#standIns.withIno(folder);
    const notHidden = (found: Junction | undefined): Junction | undefined => (found?.branch ? undefined : found);
    if (standIn) return notHidden(this.#junctions.at(standIn.path));
    const branch = this.branchAt(slotOf(folder));
    const names: Name[] = [];
    for (let ino = folder; ino !== branch.rootIno;) {
      const entry = names.length < this.#junctions.depth ? this.#entryIfCached(ino) : undefined;
      if (!entry || !this.#junctions.names.has(entry.name)) return undefined;
      names.unshift(entry.name);
      ino = entry.folder;
    }
    return names.reduce((junction, name) => notHidden(junction?.children.get(name)), this.#junctions.of(branch));
  }

  #entryIfCached(ino: number): Entry | undefined {
    try {
      return super.entryOf(ino);
    } catch (error) {
      if (hasCode(error, 'ESTALE')) return undefined;
      throw error;
    }
  }

  async #enter(entry: Entry, junction: Junction): Promise<number> {
    await junction.branch?.opening;
    return this.#inoOf(entry, junction);
  }

  async #inoOf(entry: Entry, junction: Junction): Promise<number> {
    const ino = junction.branch?.rootIno ?? (await this.#folderOrStandIn(junction));
    if (this.#isOurs(ino)) this.#entries.set(ino, entry);
    // The junctions may have changed meanwhile.
    this.#show(ino, this.#junctionOf(ino));
    return ino;
  }

  async #folderOrStandIn(junction: Junction): Promise<number> {
    const { path, owner } = junction;
    const last = this.#lastFolders.get(path) ?? 0;
    const lastIfThere = (): number => (last && this.#junctionOf(last)?.path === path ? last : 0);
    let folder: number | undefined;
    if (owner.isOnline) folder = await this.#unlessDown(owner, this.#realFolder(junction));
    // A cache with a journal answers offline too, but may first wait for its server.
    else if (!this.#lastFolders.has(path) && !this.cachesUnderLease)
      folder = await this.#realFolder(junction).catch((error: unknown) => {
        if (!(error instanceof Unreachable)) throw error;
        return undefined;
      });
    folder ??= lastIfThere();
    this.#lastFolders.set(path, folder);
    const standIn = this.#standIns.at(path);
    const isStandIn = folder === 0 || this.#kernel.holds(standIn.ino);
    this.#back(standIn, isStandIn ? folder : 0);
    return isStandIn ? standIn.ino : folder;
  }

  /** The folder that the owner has at the junction's path, or 0. With `maker`, missing folders are made. */
  async #realFolder({ branch, parent, name }: Junction, maker?: Caller): Promise<number> {
    if (branch) return branch.rootIno;
    const entry = { folder: await this.#realFolder(parent as Junction, maker), name };
    let ino = entry.folder && (await super.lookup(entry));
    if (ino === 0 && maker) {
      const mode = super.creationMode(entry.folder, S_IFDIR | 0o777, ~STAND_IN_MODE & 0o777);
      ino = (await unless(['EEXIST'], this.createAnyway(entry, { mode }, maker))) ?? (await super.lookup(entry));
    }
    if (ino !== 0 && isFolder(super.view(ino).attributes.mode)) return ino;
    if (maker) throw new FsError('ENOTDIR');
    return 0;
  }

  async #findBacking(standIn: StandIn): Promise<number | undefined> {
    const junction = this.#junctionOf(standIn.ino);
    if (junction) this.#back(standIn, await this.#realFolder(junction));
    return standIn.backing;
  }

  /** The backing is held, so that its cache keeps it and invalidates it. */
  #back(standIn: StandIn, folder: number): void {
    const before = standIn.backing;
    if ((before ?? 0) === folder) return;
    if (folder) super.hold(folder);
    if (folder) this.#lastFolders.set(standIn.path, folder);
    this.#standIns.setBacking(standIn, folder || undefined);
    if (before) super.forget(before, 1);
    this.#kernel.nodeChanged(standIn.ino, WHOLE_FILE);
  }

  async #listJunction(
    folder: number,
    junction: Junction | undefined,
    afterOffset: number,
    accept: (entry: ListedEntry) => boolean,
  ): Promise<void> {
    const children = junction?.children ?? new Map<Name, Junction>();
    const standIn = this.#standIns.withIno(folder);
    // All waiting comes first, since the reply must follow the first entry that is offered at once.
    const listed: ListedEntry[] = [];
    for (const [name, child] of children) {
      const offset = FIRST_JUNCTION_OFFSET + listed.length;
      listed.push({ name, offset, ino: offset > afterOffset ? await this.#inoOf({ folder, name }, child) : 0 });
    }
    const parent = this.#entries.get(folder)?.folder;
    const dots = [
      { name: '.' as Name, ino: folder, offset: 1 },
      { name: '..' as Name, ino: parent ?? folder, offset: 2 },
    ];
    let hasRoom = true as boolean;
    if (standIn && !(await this.#findBacking(standIn))) listed.unshift(...dots);
    else if (afterOffset < FIRST_JUNCTION_OFFSET)
      await super.list(folder, afterOffset, (entry) => {
        const dot = parent === undefined ? undefined : dots[entry.offset - 1];
        return children.has(entry.name) || (hasRoom = accept(dot ?? entry));
      });
    if (hasRoom) listed.every((entry) => entry.offset <= afterOffset || accept(entry));
  }

  /** Invalidates the names in the folder that have become junctions, have ceased to be, or have got another group. */
  #show(folder: number, junction: Junction | undefined): void {
    const before = this.#shown.get(folder) ?? new Map<Name, Branch | undefined>();
    const now = new Map([...(junction?.children ?? [])].map(([name, { branch }]) => [name, branch]));
    if (now.size > 0) this.#shown.set(folder, now);
    else this.#shown.delete(folder);
    for (const name of new Set([...before.keys(), ...now.keys()])) {
      if (before.has(name) === now.has(name) && before.get(name) === now.get(name)) continue;
      if (this.#isOurs(folder)) this.#kernel.entryChanged({ folder, name }, false);
      else this.at(folder, (cache, ino) => cache.expireName({ folder: ino, name }));
    }
  }

  /** Finds which folders are at the junctions now, since the kernel may have those cached from before. */
  async #review(): Promise<void> {
    const visit = async (folder: number, { children }: Junction): Promise<void> => {
      await Promise.all(
        [...children].map(async ([name, child]) => {
          if (!this.#isClosed) await visit(await this.#inoOf({ folder, name }, child), child);
        }),
      );
    };
    try {
      for (const folder of [...this.#shown.keys()]) this.#show(folder, this.#junctionOf(folder));
      await visit(ROOT_INO, this.#junctions.top);
    } catch (error) {
      // A program that goes the same way gets the error itself.
      if (!this.#isClosed && !isExpected(error)) this.noteFailure(error);
    }
  }

  /** Resolves to undefined as soon as the group is down, without the wait for its next leader that `work` may have. */
  #unlessDown<T>(branch: Branch, work: Promise<T>): Promise<T | undefined> {
    return new Promise((resolve, reject) => {
      const stop = every(this.#clock, OFFLINE_POLL_MS, () => branch.isOnline || (stop(), resolve(undefined)));
      work.then(resolve, (error: Error) => (branch.isOnline ? reject(error) : resolve(undefined))).finally(stop);
    });
  }
}
