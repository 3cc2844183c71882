import { type Clock, Debouncer, sleep } from '../../base/clock.js';
import { codeOf, FsError, Unreachable } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { Mutex, Signal } from '../../base/waiting.js';
import type { Identity } from '../../journal/identity.js';
import type { Tree } from '../../tree/tree.js';
import { Durability } from '../durability/durability.js';
import { ExportRoot, WrongFolder } from '../tracking/export-root.js';
import { OpenObjects } from '../tracking/open-objects.js';
import { Locator } from '../tracking/locator.js';
import { MappedWrites } from '../tracking/mapped-writes.js';
import { type Located, Reconciler } from '../tracking/reconciler.js';
import { OutsideEdits } from '../tracking/outside-edits.js';
import type { ControllerState } from '../state/state.js';
import { ROOT_ID } from '../state/catalog.js';

const MAX_BUSY_MS = 4;

export function sessionEnded(): FsError {
  return new FsError('ESTALE', 'the cache has no session on this connection');
}

/**
 * The parts of a controller, and the lock that orders their use. Jobs run one at a time, each in a transaction
 * that commits before its result is handed back, so no reply ever tells of something that is not stored.
 */
export class Core {
  readonly openObjects = new OpenObjects();
  readonly reconciler: Reconciler;
  readonly locator: Locator;
  readonly outside: OutsideEdits;
  readonly root: ExportRoot;
  readonly durability: Durability;
  readonly mappedWrites = new MappedWrites(this);
  /** Fires when the catalog stops being trustworthy. */
  readonly doubt = new Signal();
  doubts = 0;
  /** Fires after a job that added to the journal. */
  readonly moved = new Signal();
  /** Why the tree cannot be reached, or is not the export. Jobs then fail instead of waiting. */
  unreachable: string | undefined;
  /** Called each time that the tree is found to be unreachable. */
  onUnreachable: () => void = () => undefined;

  readonly #mutex = new Mutex();
  readonly #trust = new Signal();
  readonly #settling: Debouncer;
  #trusted = false;
  #closed = false;
  #busy = false;
  #busyMs = 0;
  #onIdle: () => void = () => undefined;

  constructor(
    readonly tree: Tree,
    readonly state: ControllerState,
    readonly identity: Identity,
    readonly clock: Clock,
    readonly log: Log,
  ) {
    this.reconciler = new Reconciler(tree, state, this.openObjects, log);
    this.locator = new Locator(tree, state.catalog, this.reconciler, this.openObjects);
    this.outside = new OutsideEdits(
      tree.watcher,
      state.catalog,
      this.reconciler,
      this.locator,
      this.mappedWrites,
      clock,
    );
    this.root = new ExportRoot(tree, state, this.reconciler);
    this.durability = new Durability(this);
    tree.onUnreachable?.((reason) => this.markUnreachable(reason));
    this.#settling = new Debouncer(clock, () => this.#settle());
    tree.watcher.onEvents(() => this.#trusted && this.#settling.request(0));
  }

  get isClosed(): boolean {
    return this.#closed;
  }

  /** False from the start, and after events were lost, until a scan has caught up with the tree. */
  get isTrusted(): boolean {
    return this.#trusted;
  }

  /** What happened meanwhile, and to the operation that was running, is found as after a restart. */
  markUnreachable(reason: string): void {
    const before = this.unreachable;
    this.unreachable = reason;
    if (reason !== before && !this.#closed) this.log.warn({ reason }, 'the export is unavailable');
    if (before === undefined) {
      this.#distrust();
      this.onUnreachable();
    }
    this.#trust.notify();
  }

  /** Attaches the tree, and throws `Unreachable` unless it is the export or `accept` makes it so. */
  async attach(accept = false): Promise<void> {
    await this.runUntrusted(async () => {
      await this.root.attach(accept).catch((error: unknown) => {
        if (!(error instanceof WrongFolder)) throw error;
        this.markUnreachable(error.message);
        throw new Unreachable(error);
      });
      if (accept) this.#distrust();
      this.unreachable = undefined;
    });
  }

  /** So that a client that has just connected is told how a local export is now, and not how it was a second ago. */
  async lookForExport(): Promise<void> {
    if (!this.tree.attach || this.#closed) return;
    // A failure of either step shows as `unreachable`, or else to the client's first request.
    if (!this.unreachable) (await this.tree.root().catch(() => undefined))?.close();
    if (!this.unreachable) return;
    await this.attach().then(
      () => this.doubt.notify(),
      () => undefined,
    );
  }

  /** Every release of the cache takes this errno for a server that is away. */
  checkAvailable(): void {
    if (this.unreachable) throw new FsError('ENOTCONN', `the export is unavailable: ${this.unreachable}`);
  }

  /** No event tells of a root that is moved or mounted over, or of a mount below it, so they are looked for. */
  checkRoot(): Promise<unknown> {
    return this.run(() => this.locator.find(ROOT_ID));
  }

  markTrusted(): void {
    this.#trusted = true;
    this.#settling.request(0);
    this.#trust.notify();
  }

  /** Runs a job on a catalog that reflects every edit reported so far. */
  async run<T>(job: () => T | Promise<T>): Promise<T> {
    for (;;) {
      await this.#trust.until(() => this.#trusted || this.#closed || this.unreachable !== undefined);
      if (this.unreachable) throw new Unreachable(new FsError('ENODEV', this.unreachable));
      const done = await this.runUntrusted(async () => {
        if (this.#trusted) await this.outside.settle();
        return this.#trusted && !this.outside.lost ? { result: await job() } : undefined;
      });
      if (done) return done.result;
    }
  }

  /** For the scan that restores trust. */
  runUntrusted<T>(job: () => T | Promise<T>): Promise<T> {
    return this.#mutex.run(async () => {
      // Jobs that follow each other never reach the event loop, and their replies would all leave after the last.
      if (this.#busyMs > MAX_BUSY_MS) await sleep(this.clock, (this.#busyMs = 0));
      const startMs = this.clock.now();
      if (this.#closed) throw new FsError('ENOTCONN', 'the controller is stopping');
      const { head } = this.state;
      this.#busy = true;
      this.state.begin();
      try {
        return await this.#commitAfter(job);
      } catch (error) {
        if (codeOf(error)?.startsWith('SQLITE')) this.outside.lost = true;
        throw error;
      } finally {
        this.locator.closeAll();
        if (this.outside.lost) this.#distrust();
        if (this.#trusted && this.outside.hasWaiting) this.#settling.request(0);
        this.#busy = false;
        this.#busyMs += this.clock.now() - startMs;
        this.#onIdle();
        if (this.state.head !== head) this.moved.notify();
      }
    });
  }

  /** Called between jobs. */
  onIdle(listener: () => void): void {
    this.#onIdle = listener;
  }

  /** Runs a job that needs no tree at once, or not at all. */
  runIfIdle<T>(job: () => T): T | undefined {
    if (this.#busy || !this.#trusted || this.#closed) return undefined;
    this.state.begin();
    try {
      const result = job();
      this.state.commit();
      return result;
    } catch (error) {
      this.state.rollback();
      throw error;
    }
  }

  /** Like the locator's `find`, for when a missing object is an error. */
  async locate(id: number, holder?: number): Promise<Located> {
    const located = await this.locator.find(id, holder);
    if (!located) throw new FsError('ESTALE');
    return located;
  }

  release(id: number, holder: number): void {
    if (this.openObjects.release(id, holder)) this.reconciler.displaced.add(id);
  }

  async close(): Promise<void> {
    await this.#mutex.run(() => (this.#closed = true));
    for (const signal of [this.#trust, this.doubt, this.moved]) signal.notify();
    this.openObjects.close();
  }

  /** What a failed job saw of the tree is still true, so it is kept, unless it was the state that failed. */
  async #commitAfter<T>(job: () => T | Promise<T>): Promise<T> {
    const finish = async (): Promise<void> => {
      try {
        if (this.#trusted && !this.outside.lost) this.reconciler.reap();
      } catch (error) {
        this.state.rollback();
        throw error;
      }
      try {
        if (this.durability.isOwed && !this.unreachable) await this.durability.flushWithinJob();
      } finally {
        this.state.commit();
      }
    };
    let result: T;
    try {
      result = await job();
    } catch (error) {
      if (codeOf(error)?.startsWith('SQLITE')) this.state.rollback();
      else await finish();
      throw error;
    }
    await finish();
    return result;
  }

  #distrust(): void {
    this.outside.lost = false;
    this.#trusted = false;
    this.doubts++;
    this.doubt.notify();
  }

  #settle(): void {
    this.run(() => undefined).catch((error: unknown) => {
      if (!this.#closed && !this.unreachable)
        this.log.error({ err: error }, 'could not follow an edit made in the folder');
    });
  }
}
