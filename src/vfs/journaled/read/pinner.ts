import { isFile, isFolder } from '../../../base/attributes.js';
import { MiB, type Range } from '../../../base/bytes.js';
import { Debouncer } from '../../../base/clock.js';
import { FsError, hasCode, isDefinitive, messageOf, toFsError, unless } from '../../../base/errors.js';
import { type Name, splitPath } from '../../../base/names.js';
import { Mutex } from '../../../base/waiting.js';
import type { Session } from '../../../remote/session.js';
import { type CachedNode, modeOf, sizeOf } from '../../../store/nodes.js';
import type { Pin } from '../../../store/pins.js';
import type { FetchScheduler, FetchSource } from './fetch-scheduler.js';
import { type Context, Offline } from '../../cache/context.js';
import type { Evictor } from '../../cache/evictor.js';
import type { Fetcher } from './fetcher.js';
import type { Entry } from '../../filesystem.js';
import { PinMarker } from './pin-marker.js';
import { FIRST_TURN, PinQueue } from './pin-queue.js';
import { type PinState, type Survey, surveyPin } from './pin-survey.js';
import { requestBytes } from './readahead.js';
import type { Reader } from './reader.js';
import { SnapshotKeeper } from './snapshot-keeper.js';

const REFRESH_DELAY_MS = 50;
const PROGRESS_MS = 200;
/** A fetch that the server denied is retried soon after the node's version changes, and otherwise now and then. */
const RETRY_MS = { changed: 1000, unchanged: 60_000 };

interface Denial {
  reason: string;
  /** The node's version when the server denied the fetch. */
  version: number;
  timeMs: number;
}

const tooLarge = (): FsError =>
  new FsError('ENOSPC', 'what is pinned does not fit in the cache: mount with a larger --cache-size');

interface Dependencies {
  reader: Reader;
  fetcher: Fetcher;
  evictor: Evictor;
  scheduler: FetchScheduler;
}

/** Keeps everything below each pin fully cached, and marked as pinned so that it is not evicted. */
export class Pinner implements FetchSource {
  readonly #context: Context;
  readonly #parts: Dependencies;
  readonly #refreshing: Debouncer;
  readonly #retrying: Debouncer;
  readonly #denials = new Map<number, Denial>();
  readonly #snapshots: SnapshotKeeper;
  readonly #mutex = new Mutex();
  readonly #queue: PinQueue;
  readonly #marker: PinMarker;
  /** A change to any name on a pinned path may put another object under the pin. */
  #namesOnPaths = new Set<Name>();
  #failure: Error | undefined;
  /**
   * The top nodes of the last walk of all pins, for as long as the marks and the queue have kept up with every change since.
   * A walk is then skipped, since it takes time in proportion to the pins' size.
   */
  #walkedTops: Set<number> | undefined;

  constructor(context: Context, parts: Dependencies) {
    this.#context = context;
    this.#parts = parts;
    this.#queue = new PinQueue(context.clock);
    this.#marker = new PinMarker(context, (node) => this.#wantIfIncomplete(node));
    this.#snapshots = new SnapshotKeeper(context, parts.fetcher, parts.evictor);
    this.#refreshing = new Debouncer(
      context.clock,
      () => void this.#refreshIfOutdated().catch((error: unknown) => context.report(error)),
    );
    this.#retrying = new Debouncer(context.clock, () => {
      try {
        this.#retryDenied(false);
      } catch (error) {
        context.report(error);
      }
    });
    this.#noteNames();
    if (context.store.pins.all().length === 0) this.#walkedTops = new Set();
  }

  get paths(): Name[] {
    return this.#context.store.pins.all().map(({ path }) => path);
  }

  connected(): void {
    if (this.#context.store.pins.all().length > 0) this.#refreshing.request(REFRESH_DELAY_MS);
  }

  /** Has the next connection walk the pins, after something that may have left them incomplete without a notice. */
  distrust(): void {
    if (this.#walkedTops?.size !== 0) this.#walkedTops = undefined;
  }

  stop(): void {
    this.#refreshing.cancel();
    this.#retrying.cancel();
    this.#marker.stop();
  }

  entrySet({ folder, name }: Entry, ino: number): void {
    const { store } = this.#context;
    if (this.#namesOnPaths.has(name)) this.#refreshing.request(REFRESH_DELAY_MS);
    this.#marker.entrySet(folder, ino);
    const isInPin = store.nodes.get(folder).pinned;
    const walked = this.#walkedTops;
    // Only a walk unmarks what has been moved out of a pin.
    if (!isInPin && walked?.size && !walked.has(ino) && store.nodes.find(ino)?.pinned) this.distrust();
    const node = isInPin ? store.nodes.find(ino) : undefined;
    // The entries of a folder that is being listed are part of that folder's work.
    const turn = this.#queue.turnOf(folder) ?? this.#queue.turn;
    if (node && !node.pinned) this.#mark(isFolder(modeOf(node)) ? store.subtree(ino) : [ino], turn);
  }

  contentDropped({ ino, pinned }: CachedNode): void {
    const queue = this.#queue;
    if (!pinned || queue.resting.has(ino)) return;
    if (queue.keepsChanging(ino)) this.#startCapture(ino);
    else if (!queue.needsRest(ino) || !this.#context.store.snapshots.inos.has(ino))
      return this.#mark([ino], queue.turn);
    queue.rest(ino);
    this.#retrying.request(RETRY_MS.changed);
  }

  /**
   * Resolves once everything below the path is cached, is denied by the server, or has changed since the call. A new pin
   * that does not fit in the cache is removed again.
   */
  async pin(path: Name, onProgress: (state: PinState) => void): Promise<PinState> {
    const { store, link, clock } = this.#context;
    const isNew = !store.pins.has(path);
    const ino = await this.#parts.reader.resolve(path);
    store.pins.set({ path, ino });
    for (let isFirst = isNew; ; isFirst = false) {
      await (isFirst ? this.#markNewPin(path, ino) : this.refresh());
      const turn = this.#queue.endTurn();
      const isWaiting = (): boolean => !this.#queue.isDoneThrough(turn) && link.session !== undefined;
      for (let dueMs = 0; isWaiting(); await link.changed.nextWithin(clock, PROGRESS_MS)) {
        const startMs = clock.now();
        if (startMs < dueMs) continue;
        onProgress((await this.#survey(path)).state);
        dueMs = clock.now() + Math.max(PROGRESS_MS, 10 * (clock.now() - startMs));
      }
      const { state, pending } = await this.#survey(path);
      store.storeStaged();
      if (pending.every((ino) => this.#queue.resting.has(ino) || (this.#queue.turnOf(ino) ?? turn) > turn))
        return state;
      const failure = state.bytes > this.#parts.evictor.limitBytes ? tooLarge() : this.#failure;
      if (!link.session && !failure && !(await link.untilMoved()))
        throw new FsError('EIO', `${new Offline(link).message}; the rest is fetched when it is back`);
      if (!failure) continue;
      if (isNew && hasCode(toFsError(failure), 'ENOSPC')) await this.unpin(path);
      throw failure;
    }
  }

  /** The pin is removed last, since without any pin nothing would clear the flags that a crash had left. */
  async unpin(path: Name): Promise<void> {
    const { pins } = this.#context.store;
    await this.#mutex.run(async () => {
      if (!pins.has(path)) throw new FsError('ENOENT', 'it is not a pin: "jcfs pin --list" shows them');
      await this.#markOnly(pins.all().filter((pin) => pin.path !== path));
      pins.remove(path);
      this.#noteNames();
    });
  }

  async states(): Promise<PinState[]> {
    const states: PinState[] = [];
    for (const { path } of this.#context.store.pins.all()) states.push((await this.#survey(path)).state);
    return states;
  }

  /**
   * Resolves each pin's path again, and marks exactly the nodes below the pins. If the path leads nowhere and the
   * object has moved, the pin follows the object.
   */
  refresh(): Promise<void> {
    this.distrust();
    return this.#refreshIfOutdated();
  }

  #refreshIfOutdated(): Promise<void> {
    const { store } = this.#context;
    this.#refreshing.cancel();
    return this.#mutex.run(async () => {
      for (const { path, ino } of store.pins.all()) {
        const found = await unless(['ENOENT', 'ENOTDIR', 'EIO', 'EACCES', 'ESTALE'], this.#parts.reader.resolve(path));
        const movedTo = found === undefined && store.nodes.find(ino) ? store.pathOf(ino) : undefined;
        store.transaction(
          () => store.pins.remove(path) && store.pins.set({ path: movedTo ?? path, ino: found ?? ino }),
        );
      }
      this.#noteNames();
      const tops = new Set(store.pins.all().map(({ ino }) => ino));
      const walked = this.#walkedTops;
      if (walked?.size !== tops.size || ![...tops].every((ino) => walked.has(ino)))
        await this.#markOnly(store.pins.all());
    });
  }

  /** Resolves once all that was due at the call has been fetched or denied, or the session has ended. */
  async settled(): Promise<void> {
    const { link } = this.#context;
    await (this.#refreshing.isPending ? this.#refreshIfOutdated() : this.#mutex.run(() => undefined));
    this.#retryDenied(true);
    const turn = this.#queue.endTurn();
    await link.changed.until(() => this.#queue.isDoneThrough(turn) || !link.session);
    this.#snapshots.releaseUnneeded();
  }

  next(session: Session): Promise<void> | undefined {
    const { store, link } = this.#context;
    if (this.#queue.wanted.size === 0 || store.header.fields.resyncing) return undefined;
    for (const [ino, askedTo] of this.#queue.wanted) {
      const node = store.nodes.find(ino);
      const job = node?.pinned && node.liveness === 'alive' ? this.#fetchSome(node, askedTo, session) : undefined;
      const tracked = job && this.#track(node as CachedNode, job);
      if (!job || isFolder(modeOf(node as CachedNode))) this.#queue.remove(ino);
      if (tracked) return tracked;
      this.#noteFetched(ino);
      link.changed.notify();
    }
    return undefined;
  }

  async #markOnly(pins: Pin[]): Promise<void> {
    this.#failure = undefined;
    const tops = pins.map(({ ino }) => ino);
    this.#walkedTops = new Set(tops);
    await this.#walk(tops, { only: true });
    this.#snapshots.releaseUnneeded();
  }

  /** Like `refresh`, but leaves the other pins alone, so that pinning many paths costs no more than their number. */
  #markNewPin(path: Name, ino: number): Promise<void> {
    return this.#mutex.run(() => {
      this.#failure = undefined;
      for (const name of splitPath(path)) this.#namesOnPaths.add(name);
      this.#walkedTops?.add(ino);
      return this.#walk([ino], { only: false });
    });
  }

  async #walk(tops: number[], options: { only: boolean }): Promise<void> {
    try {
      await this.#marker.mark(tops, options);
    } catch (error) {
      this.distrust();
      throw error;
    }
  }

  #fetchSome(node: CachedNode, askedTo: number, session: Session): Promise<unknown> | undefined {
    const { fetcher, evictor } = this.#parts;
    const bytes = fetcher.requestBytesFor(node.ino, requestBytes(session));
    if (isFolder(modeOf(node)))
      return node.listed || !this.#hasRoom(evictor, bytes / 8)
        ? undefined
        : fetcher.list(node.ino, { contentBytes: bytes, namesBelow: 0 });
    for (let start = askedTo; isFile(modeOf(node)) && start < sizeOf(node); start += 16 * MiB) {
      const range = fetcher.firstWanted(node.ino, { start, end: Math.min(sizeOf(node), start + 16 * MiB) }, bytes);
      if (!range) continue;
      this.#queue.advance(node.ino, range.end);
      if (this.#context.store.snapshots.inos.has(node.ino)) this.#queue.charge(node.ino, range.end - range.start);
      return this.#hasRoom(evictor, range.end - range.start) ? this.#fill(node.ino, range) : undefined;
    }
    return undefined;
  }

  /** Bytes that come while the file's unsent work is in conflict are not stored, and must be asked for again. */
  async #fill(ino: number, range: Range): Promise<void> {
    const { nodes, extents, oplog } = this.#context.store;
    const hadUnsentWork = oplog.index.countOnNode(ino) > 0;
    await this.#parts.fetcher.fill(ino, [range]);
    const node = nodes.find(ino);
    if (!node || (!hadUnsentWork && oplog.index.countOnNode(ino) === 0)) return;
    if (extents.gaps(ino, { ...range, end: Math.min(range.end, sizeOf(node)) }).length > 0) this.contentDropped(node);
  }

  #startCapture(ino: number): void {
    const node = this.#context.store.nodes.get(ino);
    const capturing = this.#snapshots.capture(ino)?.then(() => this.#queue.charge(ino, 2 * sizeOf(node)));
    if (capturing) void this.#track(node, capturing);
  }

  #noteFetched(ino: number): void {
    try {
      if (this.#queue.turnOf(ino) === undefined) this.#snapshots.noteFetched(ino);
    } catch (error) {
      this.#context.report(error);
    }
  }

  #hasRoom(evictor: Evictor, bytes: number): boolean {
    const inFlight = this.#context.link.session?.downloads.inFlight ?? 0;
    do if (evictor.makeRoom(bytes + inFlight)) return true;
    while (this.#snapshots.releaseOne());
    this.#fail(tooLarge());
    return false;
  }

  async #track(node: CachedNode, job: Promise<unknown>): Promise<void> {
    const endFetch = this.#queue.beginFetch(node.ino);
    await job.catch((error: unknown) => {
      this.distrust();
      if (isDefinitive(error) && !hasCode(error, 'ENOSPC')) this.#noteDenied(node.ino, node.version, messageOf(error));
      else if (!(error instanceof Offline)) this.#fail(error as Error);
    });
    endFetch();
    this.#noteFetched(node.ino);
    this.#context.link.changed.notify();
  }

  #noteDenied(ino: number, version: number, reason: string): void {
    const { clock, log } = this.#context;
    if (this.#denials.size === 0) log.warn({ reason }, 'part of a pin cannot be fetched: see "jcfs pin --list"');
    this.#denials.set(ino, { reason, version, timeMs: clock.now() });
    this.#queue.remove(ino);
    this.#context.link.changed.notify();
    this.#retrying.request(RETRY_MS.changed);
  }

  #retryDenied(all: boolean): void {
    const { store, clock, link } = this.#context;
    for (const [ino, { version, timeMs }] of this.#denials) {
      const node = store.nodes.find(ino);
      const isDue = all || node?.version !== version || clock.now() - timeMs > RETRY_MS.unchanged;
      if (!node?.pinned || node.liveness !== 'alive' || (isDue && this.#isWhole(node))) this.#denials.delete(ino);
      // A timed retry waits for the last try to end, or it would keep that try's turn from ever ending.
      else if (isDue && link.session && (all || this.#queue.turnOf(ino) === undefined))
        this.#mark([ino], this.#queue.turn);
    }
    const rested = link.session ? this.#queue.wake(all).filter((ino) => store.nodes.find(ino)?.pinned) : [];
    if (rested.length > 0) this.#mark(rested, this.#queue.turn);
    if (this.#denials.size + this.#queue.resting.size > 0) this.#retrying.request(RETRY_MS.changed);
  }

  #isWhole(node: CachedNode): boolean {
    return isFolder(modeOf(node)) ? node.listed : this.#context.store.isWhole(node);
  }

  #fail(failure: Error): void {
    this.distrust();
    if (!this.#failure) this.#context.log.warn({ reason: messageOf(failure) }, 'a pin cannot be kept whole');
    this.#failure ??= failure;
  }

  #mark(inos: Iterable<number>, turn = FIRST_TURN): void {
    const { nodes } = this.#context.store;
    for (const ino of inos) {
      if (!nodes.get(ino).pinned) nodes.update(ino, { pinned: true });
      this.#queue.add(ino, turn);
    }
    this.#parts.scheduler.wake();
  }

  #wantIfIncomplete(node: CachedNode): void {
    const hasContent = isFile(modeOf(node)) || isFolder(modeOf(node));
    if (hasContent && !this.#isWhole(node)) this.#mark([node.ino]);
    else if (this.#queue.turnOf(node.ino) === undefined) this.#snapshots.noteFetched(node.ino);
  }

  #noteNames(): void {
    this.#namesOnPaths = new Set(this.#context.store.pins.all().flatMap(({ path }) => splitPath(path)));
  }

  #survey(path: Name): Promise<Survey> {
    return surveyPin(this.#context.store, path, this.#denials, this.#snapshots.changing, () => this.#marker.pause());
  }
}
