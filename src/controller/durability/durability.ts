/**
 * Applied is not durable. This flushes the tree in groups, and moves each cache's durable mark; until then the cache
 * keeps its operations. It guarantees three things, on which a cache's recovery from a power cut relies:
 * - A mark never passes an operation that was applied under another write verifier, or before a flush that failed.
 * - While a cache's change to a file or a name is unflushed, no other cache changes it, and no cache hears of a
 *   change that anyone else made to it.
 * - A cache's change is applied only on top of flushed changes, or of its own.
 */
import { isFile, isFolder } from '../../base/attributes.js';
import { type Cancel, Debouncer } from '../../base/clock.js';
import { type FsError, isDefinitive, messageOf, toFsError, Unreachable } from '../../base/errors.js';
import { Mutex } from '../../base/waiting.js';
import type { TreeFile } from '../../tree/tree.js';
import type { Tracking } from '../tracking/tracking.js';
import type { JobRunner } from '../jobs/job-runner.js';
import type { KnownCache } from '../state/caches.js';
import type { KnownObject } from '../state/catalog.js';
import { NO_CACHE } from '../tracking/versions.js';
import { UnflushedChanges } from './unflushed.js';

const GROUP_MS = 1000;
/** Past this many objects, one sync of the whole tree is quicker than one of each. */
const MAX_SEPARATE_SYNCS = 64;
/** The kernel writes back about as often by itself, so these flushes only find out when. */
const WHOLE_FLUSH_MS = 30_000;
/** File times come from a clock that can be a tick behind. */
const CLOCK_GRAIN_NS = 20_000_000n;
/** What a server that cannot be told to flush everything is taken to need. */
const UPSTREAM_WRITEBACK_NS = 120_000_000_000n;
/** After a failed flush, `fsync` reports the error for this long before the caches send their work again. */
const RESEND_AFTER_FAILURE_MS = 10_000;
/** How far back in the journal the tree is checked for changes that were taken back. */
const CHECKED_OFFSETS = 10_000;

/** Runs a step of a flush as a job, or at once if the flush is part of one. */
type InJob = <T>(step: () => T | Promise<T>) => Promise<T>;

export class Durability {
  readonly unflushed = new UnflushedChanges();
  readonly #tracking: Tracking;
  readonly #jobs: JobRunner;
  readonly #mutex = new Mutex();
  readonly #groupTimer: Debouncer;
  #isRunning = false;
  #cancelWholeFlush: Cancel | undefined;
  /** Whether the running job must end with a flush. */
  #mustFlushInJob = false;
  #flushedAt = 0n;
  #onLoss: () => void = () => undefined;
  /** After a failed fsync the kernel drops the bytes and the next one succeeds, so the failure is kept. */
  #failure: { error: FsError; cancel: Cancel } | undefined;

  constructor(tracking: Tracking, jobs: JobRunner) {
    this.#tracking = tracking;
    this.#jobs = jobs;
    this.#groupTimer = new Debouncer(
      this.#tracking.clock,
      () => void this.sync().catch((error: unknown) => this.#logFailure(error)),
    );
    tracking.reconciler.onChange(
      (id, name, cache) => (this.#mustFlushInJob ||= this.unflushed.hasOtherAuthor(id, name, cache)),
    );
    jobs.beforeCommit(() => (this.#mustFlushInJob ? this.flushWithinJob() : undefined));
  }

  get verifier(): string {
    return `${this.#tracking.root.mountId}.${this.#tracking.state.exportRecord.losses}`;
  }

  /** Every change with an earlier ctime is on the disk, whoever made it. 0 until that is known of any. */
  get flushedAt(): bigint {
    return this.#flushedAt;
  }

  /** The listener is called when unflushed writes may have been lost. Caches must reconnect, to get the new verifier. */
  onLoss(listener: () => void): void {
    this.#onLoss = listener;
  }

  /** Whether the object's last change was an outside edit, too recent for a flush of the whole tree to have covered. */
  mayHoldOutsideEdit({ changeCounter, metadata }: KnownObject): boolean {
    return changeCounter.author === NO_CACHE && metadata.attributes.ctime >= this.#flushedAt;
  }

  start(): void {
    let flushedHead = -1;
    const run = async (): Promise<void> => {
      const { head } = this.#tracking.state;
      if (head !== flushedHead && !this.#jobs.unreachable) await this.#flushWholeTree();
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
    this.#failure?.cancel();
  }

  flushSoon(): void {
    if (this.#isRunning) this.#groupTimer.request(GROUP_MS);
  }

  /** Has the running job flush before anyone hears of it. */
  flushBeforeReply(): void {
    this.#mustFlushInJob = true;
  }

  /** Takes the controller's lock only to open files, so other clients go on while the disk works. */
  sync(): Promise<void> {
    return this.#mutex.run(async () => {
      await this.#flush((step) => this.#jobs.run(step));
      await this.#tracking.state.makeDurable();
    });
  }

  /** A failure ends all sessions, so none hears of what the job did. */
  async flushWithinJob(): Promise<void> {
    try {
      await this.#flush(async (step) => step());
    } catch (error) {
      if (!this.#failure) throw error;
      this.#declareLoss();
    } finally {
      this.#mustFlushInJob = false;
    }
  }

  /** Call it within a job before the catalog is trusted: who wrote what is unflushed is no longer known by then. */
  async recover(): Promise<void> {
    if (this.#tracking.state.caches.unflushed(this.verifier).length === 0) return;
    if (await this.#isTreeOlderThanState()) this.#declareLoss();
    this.unflushed.noteWholeTree();
    await this.flushWithinJob();
  }

  async #flush(inJob: InJob): Promise<void> {
    const { state, tree } = this.#tracking;
    const { group, ids, wholeTree, verifier, caches } = await inJob(() => {
      if (this.#failure) throw this.#failure.error;
      return { ...this.unflushed.closeGroup(), verifier: this.verifier, caches: state.caches.unflushed(this.verifier) };
    });
    let isWhole = tree.sync !== undefined && (wholeTree || ids.length > MAX_SEPARATE_SYNCS);
    for (let first = 0; first < ids.length && !isWhole; first += MAX_SEPARATE_SYNCS)
      isWhole = !(await this.#syncEach(ids.slice(first, first + MAX_SEPARATE_SYNCS), inJob));
    if (isWhole) await this.#syncTree();
    await inJob(() => {
      // Another flush that ran beside this one may have been given the error.
      if (this.#failure) throw this.#failure.error;
      if (this.verifier !== verifier) return;
      this.unflushed.forgetThrough(group);
      for (const cache of caches) this.#markDurable(cache);
    });
  }

  #markDurable({ number, applied }: KnownCache): void {
    const { caches } = this.#tracking.state;
    const cache = caches.get(number);
    if (cache && cache.durable < applied) caches.save({ ...cache, durable: applied });
  }

  /** Resolves to false if the whole tree must be synced instead. */
  async #syncEach(ids: number[], inJob: InJob): Promise<boolean> {
    const { state, locator, tree } = this.#tracking;
    const files: TreeFile[] = [];
    const open = async (id: number): Promise<TreeFile | undefined> =>
      (await locator.find(id))?.node.open({ read: true });
    const openAll = async (): Promise<boolean> => {
      for (const id of ids) {
        const mode = state.catalog.get(id)?.metadata.attributes.mode ?? 0;
        // 9P servers disagree on whether a folder can be synced.
        if (!tree.sync && !isFile(mode)) continue;
        // One that cannot be found may have been moved to where the controller does not look.
        const file = isFile(mode) || isFolder(mode) ? await open(id).catch(ignoreDefinitive) : undefined;
        if (file) files.push(file);
        else if (tree.sync) return false;
      }
      return true;
    };
    try {
      if (!(await inJob(openAll))) return false;
      for (const result of await Promise.allSettled(files.map((file) => file.sync())))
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
    this.#flushedAt = startedAt - (tree.sync ? CLOCK_GRAIN_NS : UPSTREAM_WRITEBACK_NS);
    this.#tracking.mappedWrites.noteFlushed(this.#flushedAt);
  }

  async #flushWholeTree(): Promise<void> {
    await this.#syncTree();
    await this.#tracking.mappedWrites.verifyAll((job) => this.#jobs.run(job));
  }

  /** A tree that is out of reach gets a new verifier when it is back, if it may have lost anything. */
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

  #declareLoss(): void {
    const { state } = this.#tracking;
    this.#failure?.cancel();
    this.#failure = undefined;
    state.updateExportRecord({ losses: state.exportRecord.losses + 1 });
    this.unflushed.forgetThrough(this.unflushed.closeGroup().group);
    this.#onLoss();
  }

  /** Before Linux 6.8, a disk that was pulled out and mounted again can have the mount id that it had before. */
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
    const { isClosed, unreachable } = this.#jobs;
    if (!isClosed && !unreachable) this.#tracking.log.warn({ reason: messageOf(error) }, 'could not flush the export');
  }
}

function ignoreDefinitive(error: unknown): undefined {
  if (!isDefinitive(error)) throw error;
}
