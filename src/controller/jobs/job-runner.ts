import { Debouncer, sleep } from '../../base/clock.js';
import { codeOf, FsError, Unreachable } from '../../base/errors.js';
import { Signal } from '../../base/waiting.js';
import { ROOT_ID } from '../state/catalog.js';
import { Busy, type Claim } from '../tracking/claims.js';
import { WrongFolder } from '../tracking/export-root.js';
import type { Tracking } from '../tracking/tracking.js';
import { NO_CACHE } from '../tracking/versions.js';
import { Trust } from './trust.js';
import { Turns, type Visit } from './turns.js';

/** After jobs have run for this long, the runner yields to the event loop. */
const MAX_BUSY_MS = 4;
/** A call that ends sooner is simply waited for, since letting other jobs in costs a commit. */
const PATIENCE_MS = 2;

type Job<T> = () => T | Promise<T>;

interface JobOptions {
  mayBeGuest?: boolean;
  /** The cache that the job works for, or `NO_CACHE`. Only a job that has one is ever suspended. */
  cache?: number;
}

interface RunningJob {
  cache: number | undefined;
  wasSuspended: boolean;
  /** What to call when the job ends. */
  cleanups: (() => void)[];
}

interface ReadingOptions<T> {
  /**
   * With this, the job may run between the steps of the first scan. An object that it does not find may then only have
   * moved, so it runs again after the scan unless this holds for its result.
   */
  isFound?: (result: T) => boolean;
  /** The job must not run again once it has succeeded, as a guest may have to. */
  isOnce?: boolean;
}

const isStateFailure = (error: unknown): boolean => codeOf(error)?.startsWith('SQLITE') === true;

/**
 * Runs the controller's jobs one at a time. Each job is a transaction that commits before its result is returned, so
 * no reply reports anything that is not stored. Ordinary jobs run only while the export is reachable and the catalog
 * is trusted (trust.ts).
 *
 * A job that waits for the disk lets others run in one of two ways:
 * - It is suspended: it commits, claims the objects that it works on (tracking/claims.ts), and gives up its turn.
 * - It keeps its turn, and jobs that only read the tree run as its guests, each in a transaction of its own.
 */
export class JobRunner {
  readonly trust: Trust;
  /** Fires after a job that added to the journal. */
  readonly journalAdvanced = new Signal();

  readonly #tracking: Tracking;
  readonly #settleTimer: Debouncer;
  readonly #turns: Turns;
  #running: RunningJob | undefined;
  #turnStart = { atMs: 0, head: 0 };
  /** How many jobs are waiting until none is suspended. */
  #wantingQuiet = 0;
  #mayHaveGuests: () => boolean = () => true;
  #isHosting = false;
  #earlyFolders: Set<number> | undefined;
  #isClosed = false;
  #busyMs = 0;
  #onIdle: () => void = () => undefined;
  #beforeCommit: () => Promise<void> | undefined = () => undefined;

  constructor(tracking: Tracking) {
    const { tree, clock } = (this.#tracking = tracking);
    this.trust = new Trust(tracking, () => this.#settleTimer.request(0));
    this.#turns = new Turns(clock);
    this.#settleTimer = new Debouncer(clock, () => this.settleSoon());
    tree.watcher.onEvents(() => this.trust.isTrusted && this.#settleTimer.request(0));
  }

  get isClosed(): boolean {
    return this.#isClosed;
  }

  /** The listener is called between jobs. */
  onIdle(listener: () => void): void {
    this.#onIdle = listener;
  }

  /** The step runs at the end of each job, within its transaction. */
  beforeCommit(step: () => Promise<void> | undefined): void {
    this.#beforeCommit = step;
  }

  /** No guest runs, and no job is suspended, unless the predicate holds. */
  admitGuestsIf(predicate: () => boolean): void {
    this.#mayHaveGuests = predicate;
  }

  /** Attaches the tree. Throws `Unreachable` if its root is not the export, unless `accept` makes it the export. */
  async attach(accept = false): Promise<void> {
    await this.runAlone(async () => {
      await this.#tracking.root.attach(accept).catch((error: unknown) => {
        if (!(error instanceof WrongFolder)) throw error;
        this.trust.markUnreachable(error.message);
        throw new Unreachable(error);
      });
      if (accept) this.trust.distrust();
      this.trust.markReachable();
    });
  }

  /**
   * Checks whether a local export has gone or returned, so that a client that has just connected sees its real state.
   */
  async probeExport(): Promise<void> {
    const { tree } = this.#tracking;
    if (!tree.attach || this.#isClosed) return;
    // Errors are ignored in both steps: they show as `unreachable`, or else in the client's first request.
    if (!this.trust.unreachable) (await tree.root().catch(() => undefined))?.close();
    if (!this.trust.unreachable) return;
    await this.attach().then(
      () => this.trust.distrusted.notify(),
      () => undefined,
    );
  }

  /**
   * Opens the root to check that it is still the export. No event reports that the root was moved or mounted over, or
   * that something was mounted below it.
   */
  checkRoot(): Promise<unknown> {
    return this.run(() => this.#tracking.locator.find(ROOT_ID));
  }

  /** From now until `endEarlyQueries`, `runReading` can run jobs although the catalog is not trusted. */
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
   * Waits until the catalog is trusted and reflects every outside edit reported so far, and then runs the job. Edits of
   * what a suspended job is changing are the exception: see `OutsideEdits.newSettledCheck`.
   */
  run<T>(job: Job<T>): Promise<T> {
    return this.#runTrusted(job, {});
  }

  /** Like `run`, for a job that may be suspended in `whileWaiting`. It must be safe to run again after `Busy`. */
  runEditing<T>(cache: number, job: Job<T>): Promise<T> {
    return this.#runTrusted(job, { cache });
  }

  /**
   * Like `run`, for a job that only reads the tree. As a guest it does not see the latest outside edits settled, and may be
   * run a second time.
   */
  async runReading<T>(job: Job<T>, { isFound, isOnce }: ReadingOptions<T> = {}): Promise<T> {
    const early = isFound && !this.trust.isTrusted ? await this.#runEarly(job) : undefined;
    return early && isFound?.(early.result) ? early.result : this.#runTrusted(job, { mayBeGuest: !isOnce });
  }

  /** Runs a job that does not rely on the catalog being trusted, such as a step of the scan that restores trust. */
  runUntrusted<T>(job: Job<T>): Promise<T> {
    return this.#runInTurn(job, {});
  }

  /** Like `runUntrusted`, at a moment when no job is suspended. */
  runAlone<T>(job: Job<T>): Promise<T> {
    return this.withoutSuspending(() => this.runUntrusted(() => (this.#tracking.claims.checkEmpty(), job())));
  }

  /** Suspends no further job until the work ends. Work that waits for many claims could otherwise always meet a new one. */
  async withoutSuspending<T>(work: () => Promise<T>): Promise<T> {
    this.#wantingQuiet++;
    try {
      return await work();
    } finally {
      this.#wantingQuiet--;
    }
  }

  /**
   * Whether the running job has been suspended. It should then end soon: others may be waiting for what it had claimed,
   * and the folders that it has open may have been moved.
   */
  get wasSuspended(): boolean {
    return this.#running?.wasSuspended === true;
  }

  /**
   * Within a job: waits for calls to the tree, and lets other jobs run meanwhile. The work must not change the state or use
   * the locator, and the claim must cover all that it changes in the tree.
   */
  async whileWaiting<T>(work: Promise<T>, claim: Claim, maySuspend = true): Promise<T> {
    if (this.#isHosting || (await this.#endsSoon(work))) return work;
    const job = this.#running;
    if (maySuspend && job?.cache !== undefined && this.#maySuspend) {
      try {
        this.#commitSoFar();
      } catch (error) {
        await Promise.allSettled([work]);
        throw error;
      }
      // A deferred commit can be undone, and the job would then go on as if its earlier operations were stored.
      if (!this.#tracking.state.isDeferring) return this.#suspendDuring(work, job, claim, job.cache);
      this.#tracking.state.begin();
    }
    return this.#turns.hostDuring(work, (visit) => this.#host(visit, claim));
  }

  /**
   * Runs a job that does not touch the tree, at once. Returns undefined without running it if another job is running or
   * the catalog is untrusted.
   */
  runIfIdle<T>(job: () => T): T | undefined {
    const { state } = this.#tracking;
    if (this.#running || !this.trust.isTrusted || this.#isClosed) return undefined;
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
      if (!this.#isClosed && !this.trust.unreachable)
        this.#tracking.log.error({ err: error }, 'could not journal an outside edit');
    });
  }

  async close(): Promise<void> {
    this.#wantingQuiet++;
    while (!this.#isClosed) {
      await this.#tracking.claims.untilEmpty();
      await this.#turns.take();
      this.#isClosed ||= this.#tracking.claims.isEmpty;
      this.#turns.pass();
    }
    this.trust.close();
    this.journalAdvanced.notify();
    this.#tracking.openObjects.close();
    this.#tracking.retained.releaseAll();
  }

  async #runTrusted<T>(job: Job<T>, options: JobOptions): Promise<T> {
    const { outside } = this.#tracking;
    const ifTrusted = async (): Promise<{ result: T } | undefined> => {
      if (this.trust.isTrusted && !this.#isHosting) await outside.settle();
      return this.trust.isTrusted && !outside.hasLostEvents ? { result: await job() } : undefined;
    };
    for (;;) {
      await this.trust.untilDecided();
      this.trust.checkReachable();
      const done = await this.#runInTurn(ifTrusted, options);
      if (done) return done.result;
    }
  }

  /** Resolves to undefined unless the first scan is under way. */
  #runEarly<T>(job: Job<T>): Promise<{ result: T } | undefined> {
    return this.runUntrusted(() => {
      const folders = this.#earlyFolders;
      if (!folders || this.trust.unreachable) return undefined;
      return this.#tracking.reconciler.asEarlyQuery(folders, async () => ({ result: await job() }));
    });
  }

  async #runInTurn<T>(job: Job<T>, options: JobOptions): Promise<T> {
    const { state, clock, outside } = this.#tracking;
    let asGuest: Promise<T> | undefined;
    const visit = options.mayBeGuest ? () => this.#isAnswer((asGuest = this.#commitAfter(job))) : undefined;
    while (await this.#turns.take(visit)) {
      // Back-to-back jobs never reach the event loop, so without this pause no reply would leave until after the last
      // job.
      if (this.#busyMs > MAX_BUSY_MS) await sleep(clock, (this.#busyMs = 0));
      if (this.#isClosed) {
        this.#turns.pass();
        throw new FsError('ENOTCONN', 'the controller is stopping');
      }
      const running: RunningJob = { cache: options.cache, wasSuspended: false, cleanups: [] };
      let busy: Busy;
      this.#beginTurn(running);
      try {
        state.begin();
        return await this.#commitAfter(job);
      } catch (error) {
        // The rollback has undone the reconciling of events that are no longer queued, so only a scan can find those
        // edits.
        if (isStateFailure(error)) outside.noteLostEvents();
        if (!(error instanceof Busy)) throw error;
        busy = error;
      } finally {
        this.#endTurn(running.cleanups);
      }
      await busy.until;
    }
    return asGuest as Promise<T>;
  }

  #beginTurn(job: RunningJob): void {
    this.#running = job;
    this.#turnStart = { atMs: this.#tracking.clock.now(), head: this.#tracking.state.head };
  }

  #endTurn(cleanups: (() => void)[] = []): void {
    const { state, clock, locator, outside } = this.#tracking;
    try {
      this.#running = undefined;
      for (const cleanUp of cleanups) cleanUp();
      locator.closeAll();
      if (outside.hasLostEvents) this.trust.distrust();
      if (this.trust.isTrusted && outside.hasPendingEvents) this.#settleTimer.request(0);
      this.#busyMs += clock.now() - this.#turnStart.atMs;
      this.#onIdle();
      if (state.head !== this.#turnStart.head) this.journalAdvanced.notify();
    } finally {
      this.#turns.pass();
    }
  }

  #endsSoon(work: Promise<unknown>): Promise<boolean> {
    return new Promise((resolve) => {
      const cancel = this.#tracking.clock.after(PATIENCE_MS, () => resolve(false));
      const onEnd = (): void => (cancel(), resolve(true));
      work.then(onEnd, onEnd);
    });
  }

  get #mayLetOthersRun(): boolean {
    return this.trust.isTrusted && !this.#tracking.outside.hasLostEvents && this.#mayHaveGuests();
  }

  /** An upstream server reports no events and may reuse backing ids, so its edits stay in one piece. */
  get #maySuspend(): boolean {
    return this.#mayLetOthersRun && this.#wantingQuiet === 0 && this.#tracking.tree.attach !== undefined;
  }

  /** After a failure a transaction is open again, for the rest of the job. */
  #commitSoFar(): void {
    const { state, outside } = this.#tracking;
    try {
      state.commit();
    } catch (error) {
      outside.noteLostEvents();
      state.begin();
      throw error;
    }
  }

  /** The job has committed. It has its turn and a transaction again when this ends. */
  async #suspendDuring<T>(work: Promise<T>, job: RunningJob, claim: Claim, cache: number): Promise<T> {
    const { state, claims, locator, reconciler, openObjects } = this.#tracking;
    // The job may be using the descriptor of an open object, whose holders can let go of it meanwhile.
    const holder = Symbol('suspended job');
    for (const id of claim.changed)
      if (openObjects.share(id, holder)) job.cleanups.push(() => reconciler.release(id, holder));
    const takeBack = locator.setAside();
    job.wasSuspended = true;
    claims.add(claim, cache);
    try {
      this.#endTurn();
    } finally {
      await Promise.allSettled([work]);
      await this.#turns.take();
      this.#beginTurn(job);
      claims.release(claim);
      takeBack();
      state.begin();
    }
    for (const id of claim.changed) if (!state.catalog.isNamed(id)) reconciler.noteDisplaced(id);
    return work;
  }

  async #host(visit: Visit, claim: Claim): Promise<boolean> {
    const { state, claims, locator, reconciler } = this.#tracking;
    if (!this.#mayLetOthersRun) return false;
    this.#commitSoFar();
    state.begin();
    const takeBack = locator.setAside();
    claims.add(claim, NO_CACHE);
    this.#isHosting = true;
    const isDone = await reconciler.asGuest(visit);
    this.#isHosting = false;
    claims.release(claim);
    takeBack();
    state.begin();
    return isDone;
  }

  /** Whether a guest's outcome is final, so that it needs no turn of its own. */
  async #isAnswer(outcome: Promise<unknown>): Promise<boolean> {
    try {
      await outcome;
      // What the guest has found may have to be flushed first, which its host will do.
      return this.#mayHaveGuests();
    } catch (error) {
      if (isStateFailure(error)) this.#tracking.outside.noteLostEvents();
      return !(error instanceof Busy);
    }
  }

  /**
   * Runs the job and commits. A failed job commits too, since what it saw of the tree is still true. Only a failure of
   * the state's database rolls back.
   */
  async #commitAfter<T>(job: Job<T>): Promise<T> {
    const { state, outside, reconciler } = this.#tracking;
    const finish = async (): Promise<void> => {
      try {
        if (this.trust.isTrusted && !outside.hasLostEvents && !this.#isHosting) reconciler.removeNameless();
      } catch (error) {
        state.rollback();
        throw error;
      }
      try {
        const step = this.trust.unreachable || this.#isHosting ? undefined : this.#beforeCommit();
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
}
