import { Debouncer, sleep } from '../../base/clock.js';
import { codeOf, FsError, toFsError, Unreachable } from '../../base/errors.js';
import { Mutex, Signal } from '../../base/waiting.js';
import { ROOT_ID } from '../state/catalog.js';
import { WrongFolder } from '../tracking/export-root.js';
import { Busy, PendingEdit } from '../tracking/pending-edit.js';
import type { Tracking } from '../tracking/tracking.js';
import { Guests } from './guests.js';

/** After jobs have run for this long, the runner yields to the event loop. */
const MAX_BUSY_MS = 4;

const isStateFailure = (error: unknown): boolean => codeOf(error)?.startsWith('SQLITE') === true;

/**
 * Runs the controller's jobs one at a time. Each job is a transaction that commits before its result is returned, so
 * no reply reports anything that is not stored. Ordinary jobs run only while the export is reachable and the catalog
 * is trusted, that is, known to reflect the tree.
 *
 * While a job waits for the disk, jobs that only read the tree run as its guests, each in a transaction of its own.
 */
export class JobRunner {
  /** Fires when the catalog stops being trusted, or the export is reachable again. Both call for a scan. */
  readonly distrusted = new Signal();
  /** Fires after a job that added to the journal. */
  readonly journalAdvanced = new Signal();

  readonly #tracking: Tracking;
  readonly #mutex = new Mutex();
  readonly #trustChanged = new Signal();
  readonly #settleTimer: Debouncer;
  readonly #guests: Guests;
  #mayHaveGuests: () => boolean = () => true;
  #isHosting = false;
  #unreachable: string | undefined;
  #isTrusted = false;
  #distrustCount = 0;
  #unscanned = 0;
  #earlyFolders: Set<number> | undefined;
  #isClosed = false;
  #isBusy = false;
  #busyMs = 0;
  #onIdle: () => void = () => undefined;
  #onUnreachable: () => void = () => undefined;
  #beforeCommit: () => Promise<void> | undefined = () => undefined;

  constructor(tracking: Tracking) {
    const { tree, clock } = (this.#tracking = tracking);
    tree.onUnreachable?.((reason) => this.#markUnreachable(reason));
    this.#guests = new Guests(clock);
    this.#settleTimer = new Debouncer(clock, () => this.settleSoon());
    tree.watcher.onEvents(() => this.#isTrusted && this.#settleTimer.request(0));
  }

  get isClosed(): boolean {
    return this.#isClosed;
  }

  /** False from the start, and after events were lost, until a scan has caught up with the tree. */
  get isTrusted(): boolean {
    return this.#isTrusted;
  }

  /** How often trust has been lost. A scan restores trust only if this count has not changed since the scan began. */
  get distrustCount(): number {
    return this.#distrustCount;
  }

  /** How many parts of the export errors have kept from being scanned. The catalog is trusted all the same. */
  get unscanned(): number {
    return this.#unscanned;
  }

  noteUnscanned(count: number): void {
    this.#unscanned = count;
  }

  /** Why the tree cannot be reached, or is not the export. While this is set, `run` fails instead of waiting. */
  get unreachable(): string | undefined {
    return this.#unreachable;
  }

  /** The listener is called between jobs. */
  onIdle(listener: () => void): void {
    this.#onIdle = listener;
  }

  /** The listener is called each time the tree becomes unreachable. */
  onUnreachable(listener: () => void): void {
    this.#onUnreachable = listener;
  }

  /** The step runs at the end of each job, within its transaction. */
  beforeCommit(step: () => Promise<void> | undefined): void {
    this.#beforeCommit = step;
  }

  /** No guest runs unless the predicate holds. */
  admitGuestsIf(predicate: () => boolean): void {
    this.#mayHaveGuests = predicate;
  }

  /** Attaches the tree. Throws `Unreachable` if its root is not the export, unless `accept` makes it the export. */
  async attach(accept = false): Promise<void> {
    await this.runUntrusted(async () => {
      await this.#tracking.root.attach(accept).catch((error: unknown) => {
        if (!(error instanceof WrongFolder)) throw error;
        this.#markUnreachable(error.message);
        throw new Unreachable(error);
      });
      if (accept) this.#distrust();
      this.#unreachable = undefined;
    });
  }

  /**
   * Checks whether a local export has gone or returned, so that a client that has just connected sees its real state.
   */
  async probeExport(): Promise<void> {
    const { tree } = this.#tracking;
    if (!tree.attach || this.#isClosed) return;
    // Errors are ignored in both steps: they show as `unreachable`, or else in the client's first request.
    if (!this.#unreachable) (await tree.root().catch(() => undefined))?.close();
    if (!this.#unreachable) return;
    await this.attach().then(
      () => this.distrusted.notify(),
      () => undefined,
    );
  }

  /**
   * Throws ENOTCONN while the export is unreachable, since caches of every release treat that error as being offline.
   */
  checkAvailable(): void {
    if (this.#unreachable) throw new FsError('ENOTCONN', `the export is unavailable: ${this.#unreachable}`);
  }

  /**
   * Opens the root to check that it is still the export. No event reports that the root was moved or mounted over, or
   * that something was mounted below it.
   */
  checkRoot(): Promise<unknown> {
    return this.run(() => this.#tracking.locator.find(ROOT_ID));
  }

  /** From now until `endEarlyQueries`, `runEarly` runs jobs although the catalog is not trusted. */
  beginEarlyQueries(): void {
    this.#earlyFolders = new Set();
  }

  /** Returns the folders that those jobs came across. Call it within a job. */
  endEarlyQueries(): Set<number> {
    const folders = this.#earlyFolders ?? new Set<number>();
    this.#earlyFolders = undefined;
    return folders;
  }

  /**
   * Runs a job that only reads the tree, between the steps of the first scan. Resolves to undefined at any other time. An
   * object that the job does not find may only have moved.
   */
  async runEarly<T>(job: () => Promise<T>): Promise<T | undefined> {
    if (this.#isTrusted) return undefined;
    return this.runUntrusted(() => {
      const folders = this.#earlyFolders;
      return folders && !this.#unreachable ? this.#tracking.reconciler.asEarlyQuery(folders, job) : undefined;
    });
  }

  markTrusted(): void {
    this.#isTrusted = true;
    this.#settleTimer.request(0);
    this.#trustChanged.notify();
  }

  /** Waits until the catalog is trusted and reflects every outside edit reported so far, and then runs the job. */
  async run<T>(job: () => T | Promise<T>): Promise<T> {
    const { outside } = this.#tracking;
    for (;;) {
      await this.#trustChanged.until(() => this.#isTrusted || this.#isClosed || this.#unreachable !== undefined);
      if (this.#unreachable) throw new Unreachable(new FsError('ENODEV', this.#unreachable));
      const done = await this.runUntrusted(async () => {
        if (this.#isTrusted) await outside.settle();
        return this.#isTrusted && !outside.hasLostEvents ? { result: await job() } : undefined;
      });
      if (done) return done.result;
    }
  }

  /**
   * Like `run`, for a job that only reads the tree. As a guest it does not see the latest outside edits settled, and may be
   * stopped by `Busy` and run again.
   */
  runReading<T>(job: () => T | Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      let isDone = false;
      const withdraw = this.#guests.add(async () => {
        try {
          const result = await this.#commitAfter(job);
          // What the job has found must be flushed first, which its host will do.
          if (!this.#mayHaveGuests()) return;
          resolve(result);
        } catch (error) {
          if (error instanceof Busy) return;
          if (isStateFailure(error)) this.#tracking.outside.noteLostEvents();
          reject(error instanceof Error ? error : toFsError(error));
        }
        isDone = true;
      });
      const inTurn = async (): Promise<T | undefined> => (withdraw(), isDone ? undefined : job());
      this.run(inTurn)
        .then((result) => resolve(result as T), reject)
        .finally(withdraw);
    });
  }

  /**
   * Within a job: waits for calls to the tree, and lets guests run meanwhile. The work must not touch the state, and
   * `describeEdit` must cover all that it changes in the tree.
   */
  whileWaiting<T>(work: Promise<T>, describeEdit = (): PendingEdit => new PendingEdit()): Promise<T> {
    const { state, locator, reconciler, outside } = this.#tracking;
    if (this.#isHosting) return work;
    return this.#guests.serveDuring(work, async (guest) => {
      if (!this.#isTrusted || outside.hasLostEvents || !this.#mayHaveGuests()) return;
      try {
        state.commit();
      } finally {
        state.begin();
      }
      const takeBack = locator.setAside();
      reconciler.setPendingEdit(describeEdit());
      this.#isHosting = true;
      await guest();
      this.#isHosting = false;
      reconciler.setPendingEdit(undefined);
      takeBack();
      state.begin();
    });
  }

  /** Runs a job that does not rely on the catalog being trusted, such as a step of the scan that restores trust. */
  runUntrusted<T>(job: () => T | Promise<T>): Promise<T> {
    const { state, clock, locator, outside } = this.#tracking;
    return this.#mutex.run(async () => {
      // Back-to-back jobs never reach the event loop, so without this pause no reply would leave until after the last
      // job.
      if (this.#busyMs > MAX_BUSY_MS) await sleep(clock, (this.#busyMs = 0));
      const startMs = clock.now();
      if (this.#isClosed) throw new FsError('ENOTCONN', 'the controller is stopping');
      const { head } = state;
      this.#isBusy = true;
      state.begin();
      try {
        return await this.#commitAfter(job);
      } catch (error) {
        // The rollback has undone the reconciling of events that are no longer queued, so only a scan can find those
        // edits.
        if (isStateFailure(error)) outside.noteLostEvents();
        throw error;
      } finally {
        locator.closeAll();
        if (outside.hasLostEvents) this.#distrust();
        if (this.#isTrusted && outside.hasPendingEvents) this.#settleTimer.request(0);
        this.#isBusy = false;
        this.#busyMs += clock.now() - startMs;
        this.#onIdle();
        if (state.head !== head) this.journalAdvanced.notify();
      }
    });
  }

  /**
   * Runs a job that does not touch the tree, at once. Returns undefined without running it if another job is running or
   * the catalog is untrusted.
   */
  runIfIdle<T>(job: () => T): T | undefined {
    const { state } = this.#tracking;
    if (this.#isBusy || !this.#isTrusted || this.#isClosed) return undefined;
    state.begin();
    try {
      const result = job();
      state.commit();
      return result;
    } catch (error) {
      state.rollback();
      throw error;
    }
  }

  /** Queues an empty job, which journals the outside edits that have been reported. */
  settleSoon(): void {
    this.run(() => undefined).catch((error: unknown) => {
      if (!this.#isClosed && !this.#unreachable)
        this.#tracking.log.error({ err: error }, 'could not journal an outside edit');
    });
  }

  async close(): Promise<void> {
    await this.#mutex.run(() => (this.#isClosed = true));
    for (const signal of [this.#trustChanged, this.distrusted, this.journalAdvanced]) signal.notify();
    this.#tracking.openObjects.close();
  }

  /**
   * Runs the job and commits. A failed job commits too, since what it saw of the tree is still true. Only a failure of
   * the state's database rolls back.
   */
  async #commitAfter<T>(job: () => T | Promise<T>): Promise<T> {
    const { state, outside, reconciler } = this.#tracking;
    const finish = async (): Promise<void> => {
      try {
        if (this.#isTrusted && !outside.hasLostEvents && !this.#isHosting) reconciler.removeNameless();
      } catch (error) {
        state.rollback();
        throw error;
      }
      try {
        const step = this.#unreachable || this.#isHosting ? undefined : this.#beforeCommit();
        if (step) await step;
      } finally {
        state.commit();
      }
    };
    let result: T;
    try {
      result = await job();
    } catch (error) {
      if (isStateFailure(error)) state.rollback();
      else await finish();
      throw error;
    }
    await finish();
    return result;
  }

  /**
   * Once the tree is back, the interrupted operation is recovered as after a restart, and a scan finds what changed.
   */
  #markUnreachable(reason: string): void {
    const before = this.#unreachable;
    this.#unreachable = reason;
    if (reason !== before && !this.#isClosed) this.#tracking.log.warn({ reason }, 'the export is unavailable');
    if (before === undefined) {
      this.#distrust();
      this.#onUnreachable();
    }
    this.#trustChanged.notify();
  }

  #distrust(): void {
    this.#tracking.outside.clearLostEvents();
    this.#isTrusted = false;
    this.#distrustCount++;
    this.distrusted.notify();
  }
}
