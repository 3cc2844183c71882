/**
 * All caches of a mount or relay: that of its source, and one for each group that is attached below it. The source's leader
 * says which those are, and the cache folder remembers them for a mount that starts offline.
 *
 * A detached group's cache stays open until the mount ends, so that open files go on working and unsent work is sent. A later
 * mount deletes it, unless it still holds anything that the group does not have.
 */
import { rmSync } from 'node:fs';
import { systemClock } from '../../base/clock.js';
import { codeOf, messageOf } from '../../base/errors.js';
import { type Log, logWith, silentLog } from '../../base/log.js';
import { NO_NAME } from '../../base/names.js';
import { Signal } from '../../base/waiting.js';
import { attachmentsBelow, isAttachment, MAX_ATTACHMENTS } from '../../journal/attachments.js';
import type { Attachment, GroupDescription } from '../../journal/group.js';
import { START_WAIT_MS } from '../../vfs/cache/base-vfs.js';
import { CachePool } from '../../vfs/cache/pool.js';
import { type Cache, MAX_SLOT } from '../../vfs/namespace/branch.js';
import { NamespaceVfs } from '../../vfs/namespace/namespace-vfs.js';
import type { CacheFolder } from '../cache-folder.js';
import type { Coherence } from '../coherence.js';
import { connectAttached, connectCache, type ConnectedCache } from '../open-cache.js';
import type { CachingOptions } from '../options.js';
import { parseSource } from '../source.js';
import { AttachedFolder, type AttachmentNote } from './attached-folders.js';
import { AttachedGroup } from './attached-group.js';
import { isOpen, type OpenPart, type Part } from './parts.js';
import { extendPins } from './pins.js';

const isSameGroup = (one: Attachment, other: Attachment): boolean =>
  one.name === other.name && one.export === other.export;

/** Errs on the side of yes, as for a cache that is damaged or in use. */
function holdsWork(folder: CacheFolder): boolean {
  if (folder.setAsideFolders.length > 0) return true;
  if (!folder.exists) return false;
  try {
    const store = folder.open();
    if ('damage' in store) return true;
    try {
      const { oplog, unflushed, conflicts, versions } = store;
      return oplog.index.changes + unflushed.count + conflicts.all().length + versions.discarded().length > 0;
    } finally {
      store.close();
    }
  } catch (error) {
    if (codeOf(error) === undefined) throw error;
    return true;
  }
}

export class Namespace {
  readonly filesystem: NamespaceVfs;
  readonly top: OpenPart;
  /** Fires when a group has been attached, detached or opened. */
  readonly changed = new Signal();

  readonly #connected: ConnectedCache;
  readonly #options: CachingOptions;
  readonly #log: Log;
  /** The mounted subfolder of the source. */
  readonly #subfolder: string;
  #groups: AttachedGroup[] = [];
  #onOpened: (part: OpenPart) => void = () => undefined;
  #isRunning = false;

  private constructor(
    connected: ConnectedCache,
    readonly folder: CacheFolder,
    readonly pool: CachePool,
    options: CachingOptions,
  ) {
    const source = parseSource(options);
    this.#connected = connected;
    this.#options = options;
    this.#log = options.log ?? silentLog;
    this.#subfolder = 'address' in source ? source.address.aname.split('/').filter(Boolean).join('/') : '';
    this.filesystem = new NamespaceVfs(connected.cache, systemClock);
    this.top = { slot: 0, group: undefined, path: NO_NAME, isDetached: false, folder, cache: connected.cache };
  }

  /** Resolves once calls can be answered, which may be offline. */
  static async open(folder: CacheFolder, given: CachingOptions): Promise<Namespace> {
    const options = { ...given, keyHolder: {} };
    const pool = new CachePool();
    const early: (GroupDescription | undefined)[] = [];
    let hear = (group: GroupDescription | undefined): void => void early.push(group);
    const isOneOfMany = AttachedFolder.allIn(folder).some(({ note }) => note?.isDetached === false);
    const connected = await connectCache(folder, { ...options, pool, isOneOfMany, onGroup: (group) => hear(group) });
    const namespace = new Namespace(connected, folder, pool, options);
    hear = (group) => namespace.#hear(group);
    try {
      await namespace.#start(early);
    } catch (error) {
      await namespace.close();
      throw error;
    }
    return namespace;
  }

  get coherence(): Coherence {
    return this.#connected.coherence;
  }

  get isRunning(): boolean {
    return this.#isRunning;
  }

  get groups(): readonly AttachedGroup[] {
    return this.#groups;
  }

  get parts(): Part[] {
    return [this.top, ...this.#groups];
  }

  /** See `Remote.allowLogin`. */
  allowLogin(): void {
    this.#connected.allowLogin?.();
  }

  /** See `OpenSource.accept`. */
  acceptSource(): Promise<boolean> {
    return this.#connected.acceptSource();
  }

  /** Calls the listener for each cache that is open, and for each that opens later. */
  forEachOpened(listener: (part: OpenPart) => void): void {
    this.#onOpened = listener;
    this.parts.filter(isOpen).forEach(listener);
  }

  async close(): Promise<void> {
    this.#isRunning = false;
    this.filesystem.close();
    this.changed.notify();
    const outcomes = await Promise.allSettled([this.#connected, ...this.#groups].map((each) => each.close()));
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  }

  async #start(descriptions: (GroupDescription | undefined)[]): Promise<void> {
    for (const folder of AttachedFolder.allIn(this.folder)) {
      const { note } = folder;
      if (note && folder.slot <= MAX_SLOT) this.#add(folder, note);
    }
    for (const description of descriptions) this.#take(description);
    const spent = this.#groups.filter(({ isDetached, folder }) => isDetached && !holdsWork(folder));
    for (const { folder } of spent) rmSync(folder.path, { recursive: true });
    this.#groups = this.#groups.filter((group) => !spent.includes(group));
    this.#isRunning = true;
    if (this.#groups.length === 0) return;
    for (const group of this.#groups) group.start();
    this.#show();
    // A cache that can work offline takes START_WAIT_MS to do so.
    await new Promise((resolve) => {
      const cancel = systemClock.after(START_WAIT_MS + 500, () => resolve(undefined));
      void Promise.all(this.#groups.map((group) => group.openNow()))
        .then(resolve)
        .finally(cancel);
    });
    for (const { cache, failure, note } of this.#groups.filter(
      ({ branch, isDetached }) => !branch.isOnline && !isDetached,
    )) {
      const why = cache?.status().lastError ?? (failure === undefined ? 'no answer yet' : messageOf(failure));
      this.#options.onNotice?.(`the group ${note.name}, at ${note.path}, is out of reach (${why})`);
    }
  }

  /** A failure must not end the source's session, in which the description has come. */
  #hear(description: GroupDescription | undefined): void {
    if (!this.#isRunning) return;
    try {
      const [count, before] = [this.#groups.length, this.#layout];
      this.#take(description);
      for (const group of this.#groups.slice(count)) group.start();
      if (this.#layout !== before) this.#show();
    } catch (error) {
      this.#log.error({ err: error }, 'could not follow the attachments');
    }
  }

  get #layout(): string {
    return JSON.stringify(this.#groups.map(({ path, isDetached }) => isDetached || path));
  }

  #take(description: GroupDescription | undefined): void {
    if (description && !Array.isArray(description.attachments)) return;
    const valid = (description?.attachments ?? []).slice(0, MAX_ATTACHMENTS).filter(isAttachment);
    const attached = new Map<AttachedGroup, AttachmentNote>();
    for (const { name, export: uuid, id, path, addresses } of attachmentsBelow(valid, this.#subfolder)) {
      const note = { name, export: uuid, id, path, addresses, isDetached: false };
      if ([...attached.values()].some((other) => other.path === path || isSameGroup(other, note))) continue;
      attached.set(
        this.#groups.find((group) => isSameGroup(group.note, note)) ?? this.#add(this.#newFolder(name), note),
        note,
      );
    }
    for (const group of this.#groups) group.update(attached.get(group) ?? { ...group.note, isDetached: true });
  }

  #newFolder(name: string): AttachedFolder {
    const taken = new Set([...AttachedFolder.allIn(this.folder), ...this.#groups].map(({ slot }) => slot));
    for (let slot = 1; slot <= MAX_SLOT; slot++)
      if (!taken.has(slot)) return new AttachedFolder(this.folder, slot, name);
    throw new RangeError('too many groups have been attached: mount again');
  }

  #add(folder: AttachedFolder, note: AttachmentNote): AttachedGroup {
    const { coherence, pool } = this;
    const log = logWith(this.#log, { group: note.name });
    const onNotice = (notice: string): void => log.warn({}, notice);
    const group: AttachedGroup = new AttachedGroup(folder, this.filesystem.branchAt(folder.slot), note, {
      log,
      connect: () => connectAttached(folder, () => group.note, { ...this.#options, coherence, pool, log, onNotice }),
      onOpened: (cache) => this.#opened(group, cache),
    });
    this.#groups.push(group);
    return group;
  }

  #opened(group: AttachedGroup, cache: Cache): void {
    cache.orderWithOtherGroups();
    this.filesystem.open(group.branch, cache);
    if (isOpen(group)) this.#onOpened(group);
    this.#noteChange();
  }

  #show(): void {
    this.top.cache.orderWithOtherGroups();
    const attached = this.#groups.filter(({ isDetached }) => !isDetached);
    this.filesystem.setAttached(new Map(attached.map(({ path, branch }) => [path, branch])));
    this.#noteChange();
  }

  #noteChange(): void {
    this.changed.notify();
    const noteFailure = (error: unknown): void => {
      if (this.#isRunning) this.#log.warn({ reason: messageOf(error) }, 'could not fetch all of a group below a pin');
    };
    try {
      extendPins(this.parts, noteFailure);
    } catch (error) {
      noteFailure(error);
    }
  }
}
