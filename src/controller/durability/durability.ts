/**
 * Flushes the tree to disk, and tracks which operations are durable.
 *
 * An applied operation can still be lost in a power cut, so its cache keeps it until the cache's durable mark has
 * passed it. Changes are flushed in groups, and each flush advances the marks. A cache's recovery relies on three
 * guarantees:
 * - A durable mark never passes an operation that was applied under another write verifier, or before a failed flush.
 * - While a cache's change to a file or an entry is unflushed, no other cache changes that file or entry, and no cache
 *   receives a record of another writer's change to it.
 * - A cache's operation is applied only on top of flushed changes, or of that cache's own.
 */
import { isFile, isFolder } from '../../base/attributes.js';
import { type Cancel, Debouncer } from '../../base/clock.js';
import { type FsError, ignoreDefinitive, messageOf, toFsError, Unreachable } from '../../base/errors.js';
import { NO_NAME } from '../../base/names.js';
import { Mutex } from '../../base/waiting.js';
import type { TreeFile } from '../../tree/tree.js';
import { Busy, type Claim } from '../tracking/claims.js';
import type { Tracking } from '../tracking/tracking.js';
import type { JobRunner } from '../jobs/job-runner.js';
import { Warmer } from '../jobs/warmer.js';
import type { KnownCache } from '../state/caches.js';
import type { KnownObject } from '../state/catalog.js';
import { NO_CACHE } from '../tracking/versions.js';
import { UnflushedChanges } from './unflushed.js';

/** How long changes are gathered before they are flushed together. */
const GROUP_MS = 1000;
/** How long the records of outside edits are gathered before the state is flushed. */
const OUTSIDE_GROUP_MS = 50;
/** With more objects than this, one sync of the whole tree is quicker than a sync of each. */
const MAX_SEPARATE_SYNCS = 64;
const MAX_OUTSIDE_FLUSHES_IN_ROW = 32;
/**
 * The interval of whole-tree flushes. The kernel writes back about as often by itself, so they mainly serve to advance
 * `flushedAt`.
 */
const WHOLE_FLUSH_MS = 30_000;
/** File times come from a coarse clock, which can be this far behind. */
const CLOCK_GRAIN_NS = 20_000_000n;
/** An upstream server cannot be told to flush everything. It is assumed to write changes back within this time. */
const UPSTREAM_WRITEBACK_NS = 120_000_000_000n;
/**
 * After a failed flush, `fsync` reports the error for this long. Then the caches ship their unflushed operations again.
 */
const RESEND_AFTER_FAILURE_MS = 10_000;
/** How many of the latest journal offsets are compared with the tree, to detect changes that the disk has lost. */
const CHECKED_OFFSETS = 10_000;

/** Runs a step of a flush as a job of its own, or directly if the flush is already within a job. */
type InJob = <T>(step: () => T | Promise<T>) => Promise<T>;
/** Waits for the disk. Within a job, other jobs may run meanwhile. */
type Wait = <T>(syncing: Promise<T>) => Promise<T>;

export class Durability {
  readonly unflushed = new UnflushedChanges();
  readonly #tracking: Tracking;
  readonly #jobs: JobRunner;
  readonly #mutex = new Mutex();
  readonly #groupTimer: Debouncer;
  readonly #outsideTimer: Debouncer;
  #isFlushingState = false;
  #isRunning = false;
  #cancelWholeFlush: Cancel | undefined;
  /** Whether the running job must flush before it commits. */
  #mustFlushInJob = false;
  #flushedAt = 0n;
  #outsideFlushes = { count: 0, lastMs: -Infinity };
  #onLoss: () => void = () => undefined;
  #onFlushed: () => void = () => undefined;
  /**
   * After a failed fsync the kernel drops the dirty pages and the next fsync succeeds, so the failure is remembered.
   */
  #failure: { error: FsError; cancel: Cancel } | undefined;

  constructor(tracking: Tracking, jobs: JobRunner) {
    this.#tracking = tracking;
    this.#jobs = jobs;
    this.#groupTimer = new Debouncer(
      this.#tracking.clock,
      () => void this.sync().catch((error: unknown) => this.#logFailure(error)),
    );
    this.#outsideTimer = new Debouncer(tracking.clock, () => void this.#flushState());
    tracking.reconciler.onChange((id, name, cache) => {
      // A change on top of another cache's unflushed change is flushed before any cache receives its record.
      this.#mustFlushInJob ||= this.unflushed.hasOtherAuthor(id, name, cache);
      if (cache === NO_CACHE && name === NO_NAME && this.#isRunning) this.#outsideTimer.request(OUTSIDE_GROUP_MS);
    });
    // A guest's answer could tell of what must be flushed first.
    jobs.admitGuestsIf(() => !this.#mustFlushInJob);
    // Only this flush meets the demand: an earlier one in the same job does not cover the changes that follow it.
    jobs.beforeCommit(() =>
      this.#mustFlushInJob ? this.flushWithinJob().finally(() => (this.#mustFlushInJob = false)) : undefined,
    );
  }

  /** The write verifier, as in NFS: it changes whenever unflushed writes may have been lost. */
  get verifier(): string {
    return `${this.#tracking.root.mountId}.${this.#tracking.state.exportRecord.losses}`;
  }

  /** Every change with an earlier ctime is on disk, whoever made it. 0 until the first flush of the whole tree. */
  get flushedAt(): bigint {
    return this.#flushedAt;
  }

  /** The listener is called when unflushed writes may have been lost. Caches must reconnect, to get the new verifier. */
  onLoss(listener: () => void): void {
    this.#onLoss = listener;
  }

  /** The listener is called after each flush, before any client can learn of it. */
  onFlushed(listener: () => void): void {
    this.#onFlushed = listener;
  }

  /** Whether the object's last change was an outside edit, too recent for a flush of the whole tree to have covered. */
  mayHoldOutsideEdit({ changeCounter, metadata }: KnownObject): boolean {
    return changeCounter.author === NO_CACHE && metadata.attributes.ctime >= this.#flushedAt;
  }

  /** Flushes the whole tree at once, and then at intervals if the journal has grown. */
  start(): void {
    let flushedHead = -1;
    const run = async (): Promise<void> => {
      const { head } = this.#tracking.state;
      if (head !== flushedHead && !this.#jobs.trust.unreachable) await this.#flushWholeTree();
      flushedHead = head;
    };
    const repeat = (): void => {
      void run()
        .catch((error: unknown) => this.#logFailure(error))
        .then(() => this.#isRunning && (this.#cancelWholeFlush = this.#tracking.clock.after(WHOLE_FLUSH_MS, repeat)));
    };
    this.#isRunning = true;
    repeat();
  }

  stop(): void {
    this.#isRunning = false;
    this.#cancelWholeFlush?.();
    this.#groupTimer.cancel();
    this.#outsideTimer.cancel();
    this.#failure?.cancel();
  }

  flushSoon(): void {
    if (this.#isRunning) this.#groupTimer.request(GROUP_MS);
  }

  /** Makes the running job flush before it commits, and so before any client learns what it did. */
  flushBeforeReply(): void {
    this.#mustFlushInJob = true;
  }

  /** The same, also for changes from before this start of the controller. */
  flushAllBeforeReply(): void {
    this.unflushed.noteWholeTree();
    this.flushBeforeReply();
  }

  /**
   * Flushes the unflushed changes, and then the state. The waits for the disk are outside any job, so other clients are
   * served meanwhile.
   */
  sync(): Promise<void> {
    return this.#mutex.run(async () => {
      await this.#flush((step) => this.#jobs.run(step));
      await this.#tracking.state.makeDurable();
    });
  }

  /** Flushes outside edits on which a cache is about to build. After many in a row, one flush of the whole tree is quicker. */
  flushOutsideEdits(ids: number[], claim: Claim): Promise<void> {
    const nowMs = this.#tracking.clock.now();
    const isInRow = nowMs - this.#outsideFlushes.lastMs < GROUP_MS;
    const count = ids.length === 0 ? 0 : 1 + (isInRow ? this.#outsideFlushes.count : 0);
    const isWhole = count > MAX_OUTSIDE_FLUSHES_IN_ROW;
    if (ids.length > 0) this.#outsideFlushes = { count: isWhole ? 0 : count, lastMs: nowMs };
    for (const id of ids) this.unflushed.noteObject(id);
    if (isWhole) this.unflushed.noteWholeTree();
    return this.flushWithinJob((syncing) => this.#jobs.whileWaiting(syncing, claim));
  }

  /** If the disk reports an error, all sessions end, so that no cache learns what the job did. */
  async flushWithinJob(wait?: Wait): Promise<void> {
    try {
      await this.#flush(async (step) => step(), wait);
    } catch (error) {
      if (!this.#failure) throw error;
      this.#declareLoss();
    }
  }

  /**
   * Flushes the whole tree if any cache has unflushed operations, since after a restart it is not known what they
   * changed. Call it within a job, before the catalog is trusted.
   */
  async recover(): Promise<void> {
    if (this.#tracking.state.caches.unflushed(this.verifier).length === 0) return;
    if (await this.#isTreeOlderThanState()) this.#declareLoss();
    this.unflushed.noteWholeTree();
    await this.flushWithinJob();
  }

  async #flush(inJob: InJob, wait: Wait = (syncing) => syncing): Promise<void> {
    const { state, tree } = this.#tracking;
    const { group, ids, wholeTree, verifier, caches } = await inJob(() => {
      if (this.#failure) throw this.#failure.error;
      return { ...this.unflushed.closeGroup(), verifier: this.verifier, caches: state.caches.unflushed(this.verifier) };
    });
    let isWhole = tree.sync !== undefined && (wholeTree || ids.length > MAX_SEPARATE_SYNCS);
    for (let first = 0; first < ids.length && !isWhole; first += MAX_SEPARATE_SYNCS)
      isWhole = !(await this.#syncEach(ids.slice(first, first + MAX_SEPARATE_SYNCS), inJob, wait));
    if (isWhole) await wait(this.#syncTree());
    await inJob(() => {
      // The kernel may have reported the error to a concurrent flush instead of this one.
      if (this.#failure) throw this.#failure.error;
      if (this.verifier !== verifier) return;
      this.#onFlushed();
      this.unflushed.forgetThrough(group);
      for (const cache of caches) this.#markDurable(cache);
    });
  }

  /**
   * A program can put overwritten bytes on disk without the file's new times, as fdatasync does. After a power cut only
   * the state then shows that a cache's offline change to that file is a conflict.
   */
  async #flushState(): Promise<void> {
    if (this.#isFlushingState) return this.#outsideTimer.request(OUTSIDE_GROUP_MS);
    this.#isFlushingState = true;
    try {
      // The job that saw the edit must have committed.
      await this.#jobs.runUntrusted(() => undefined);
      await this.#tracking.state.makeDurable();
    } catch (error) {
      this.#logFailure(error);
    } finally {
      this.#isFlushingState = false;
    }
  }

  #markDurable({ number, applied }: KnownCache): void {
    const { caches } = this.#tracking.state;
    const cache = caches.get(number);
    if (cache && cache.durable < applied) caches.save({ ...cache, durable: applied });
  }

  /** Resolves to false if the whole tree must be synced instead. */
  async #syncEach(ids: number[], inJob: InJob, wait: Wait): Promise<boolean> {
    const { state, locator, tree } = this.#tracking;
    const files: TreeFile[] = [];
    const open = async (id: number): Promise<TreeFile | undefined> =>
      (await locator.find(id))?.node.open({ read: true });
    // A flush within a job cannot wait for the job that is renaming or removing an object.
    const asMissing = (error: unknown): undefined => (error instanceof Busy ? undefined : ignoreDefinitive(error));
    const openAll = async (): Promise<boolean> => {
      for (const id of ids) {
        const mode = state.catalog.get(id)?.metadata.attributes.mode ?? 0;
        // 9P servers disagree on whether a folder can be synced.
        if (!tree.sync && !isFile(mode)) continue;
        // An object that cannot be found may have been moved to a folder that the controller does not track.
        const file = isFile(mode) || isFolder(mode) ? await open(id).catch(asMissing) : undefined;
        if (file) files.push(file);
        else if (tree.sync) return false;
      }
      return true;
    };
    // The disk for which a suspended job is waiting may hold these objects too, and they are opened on the event loop.
    const warmer = new Warmer(this.#tracking, this.#jobs, () => !this.#tracking.claims.isEmpty);
    if (warmer.isWanted) await wait(Promise.all(ids.map((id) => warmer.warmUp(id))));
    try {
      if (!(await inJob(openAll))) return false;
      for (const result of await wait(Promise.allSettled(files.map((file) => file.sync()))))
        if (result.status === 'rejected') this.#fail(result.reason);
      return true;
    } finally {
      for (const file of files) file.close();
    }
  }

  async #syncTree(): Promise<void> {
    const { tree, clock } = this.#tracking;
    const startedAt = clock.stamp();
    await tree.sync?.().catch((error: unknown) => this.#fail(error));
    if (this.#failure) return;
    this.#onFlushed();
    this.#flushedAt = startedAt - (tree.sync ? CLOCK_GRAIN_NS : UPSTREAM_WRITEBACK_NS);
    this.#tracking.mappedWrites.noteFlushed(this.#flushedAt);
  }

  async #flushWholeTree(): Promise<void> {
    await this.#syncTree();
    await this.#tracking.mappedWrites.verifyAll((job) => this.#jobs.run(job));
  }

  /**
   * Remembers a failed flush, and schedules the change of verifier. An unreachable tree needs neither: when it is back,
   * it gets a new verifier if it may have lost anything.
   */
  #fail(cause: unknown): never {
    if (cause instanceof Unreachable || !this.#isRunning) throw cause;
    const declare = (): void =>
      void this.#jobs.runUntrusted(() => this.#declareLoss()).catch((error) => this.#logFailure(error));
    this.#failure ??= { error: toFsError(cause), cancel: this.#tracking.clock.after(RESEND_AFTER_FAILURE_MS, declare) };
    this.#tracking.log.error(
      { err: this.#failure.error },
      'the export could not be flushed, so caches will ship their unflushed operations again',
    );
    throw this.#failure.error;
  }

  /** Changes the write verifier and ends all sessions, so that every cache recovers its unflushed operations. */
  #declareLoss(): void {
    const { state } = this.#tracking;
    this.#failure?.cancel();
    this.#failure = undefined;
    state.updateExportRecord({ losses: state.exportRecord.losses + 1 });
    this.unflushed.forgetThrough(this.unflushed.closeGroup().group);
    this.#onLoss();
  }

  /**
   * Whether a recently changed object is older in the tree than in the catalog. The mount id does not show every loss:
   * before Linux 6.8, a disk that was pulled out and mounted again can get the same id as before.
   */
  async #isTreeOlderThanState(): Promise<boolean> {
    const { state, locator, tree } = this.#tracking;
    const changes = tree.sync ? state.changesAfter(state.head - CHECKED_OFFSETS, CHECKED_OFFSETS) : [];
    for (const { id } of changes.filter(({ name }) => name === '')) {
      const known = state.catalog.get(id)?.metadata.attributes;
      const found = known && (await locator.find(id).catch(ignoreDefinitive));
      const now = (await found?.node.stat())?.attributes;
      locator.closeAll();
      if (known && now && (now.ctime < known.ctime || (now.ctime === known.ctime && now.size < known.size)))
        return true;
    }
    return false;
  }

  #logFailure(error: unknown): void {
    const { isClosed, trust } = this.#jobs;
    if (!isClosed && !trust.unreachable)
      this.#tracking.log.warn({ reason: messageOf(error) }, 'could not flush the export');
  }
}
