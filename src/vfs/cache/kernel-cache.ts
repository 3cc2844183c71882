/**
 * Tracks the inodes that the kernel holds, and invalidates what the kernel has cached of them.
 *
 * - Queuing an invalidation never waits, so it is safe within a transaction or a request.
 * - An invalidation is sent on a later turn of the event loop, behind the replies that carry the old state.
 * - An invalidation that a reply in flight may have undone is sent again.
 * - Once `settled` resolves, the kernel has dropped everything that was queued before the call.
 */
import type { Range } from '../../base/bytes.js';
import { type Cancel, type Clock, Debouncer, sleep } from '../../base/clock.js';
import { DenseMap } from '../../base/dense-map.js';
import { FsError, messageOf } from '../../base/errors.js';
import type { Name } from '../../base/names.js';
import { tally } from '../../base/maps.js';
import { WHOLE_FILE } from '../../store/extents.js';
import { type Invalidations, type Invalidator, type Entry, ROOT_INO } from '../filesystem.js';

/** How many times a failing invalidation is tried. The pause between tries doubles from 1 ms. */
const MAX_TRIES = 10;
/** A caller that gets little CPU can take this long to apply a reply. */
const SLOW_CALLER_MS = 1000;
/** If the kernel still lacks a held inode after this long, it is assumed to have discarded the reply. */
const ABSENT_LIMIT_MS = 30_000;
const ABSENT_POLL_MS = 100;

interface Job<Work> {
  ino: number;
  work: Work;
  done: Promise<void>;
  start(): Promise<void>;
}

/** A queue that runs one job at a time. An inode has at most one waiting job, and further work joins that job. */
class Lane<Work> {
  readonly #waiting = new Map<number, Job<Work>>();
  /** Inodes that a program is waiting for. Their jobs run first. */
  readonly #urgent = new Set<number>();
  readonly #starting: Debouncer;
  readonly #send: (ino: number, work: Work) => Promise<void>;
  #running: Job<Work> | undefined;

  constructor(clock: Clock, send: (ino: number, work: Work) => Promise<void>) {
    this.#starting = new Debouncer(clock, () => void this.#drain());
    this.#send = send;
  }

  /**
   * Returns the inode's waiting job, or queues a new job with `blank` as its work. A job starts on a later turn of the
   * event loop, so that replies that carry the old state reach the kernel first.
   */
  jobFor(ino: number, blank: Work): Job<Work> {
    const waiting = this.#waiting.get(ino);
    if (waiting) return waiting;
    let follow: (sending: Promise<void>) => void;
    const done = new Promise<void>((resolve) => (follow = resolve));
    const ended = done.catch(() => undefined);
    const start = (): Promise<void> => {
      follow(this.#send(ino, blank));
      return ended;
    };
    const job = { ino, work: blank, done, start };
    this.#waiting.set(ino, job);
    if (!this.#running) this.#starting.request(0);
    return job;
  }

  /** The running and waiting jobs of one inode, or of all inodes. */
  jobs(ino?: number): Job<Work>[] {
    const waiting = ino === undefined ? [...this.#waiting.values()] : [this.#waiting.get(ino)];
    return [this.#running, ...waiting].filter((job): job is Job<Work> => !!job && job.ino === (ino ?? job.ino));
  }

  hurry(ino: number): void {
    if (this.#waiting.has(ino)) this.#urgent.add(ino);
  }

  async #drain(): Promise<void> {
    for (const oldest of this.#waiting.keys()) {
      for (const ino of [...this.#urgent, oldest]) {
        const job = this.#waiting.get(ino);
        if (!job) continue;
        this.#waiting.delete(ino);
        this.#urgent.delete(ino);
        this.#running = job;
        await job.start();
      }
    }
    this.#running = undefined;
  }
}

/** Invalidates an inode's attributes, and its bytes within `range`. */
interface NodeWork {
  range?: Range;
  /** The job only repeats an earlier invalidation, and so needs no repeat of its own. */
  isRepeat: boolean;
}

/**
 * Invalidates names in a folder, and then the folder's listing. In the other order, a readdir in flight could refill
 * the listing with the old names.
 */
interface FolderWork {
  names: Map<Name, 'drop' | 'expire' | 'expireAgain'>;
  hasNewListing: boolean;
}

export class KernelCache implements Invalidations {
  readonly #holds = new DenseMap();
  /** Folders for which the kernel may have names cached, present or missing, that the store has dropped. */
  readonly #withDroppedNames = new Set<number>();
  /**
   * Names have a lane of their own, because invalidating a name takes its folder's lock, and the holder of that lock
   * may be waiting for a file's invalidation.
   */
  readonly #folders: Lane<FolderWork>;
  readonly #nodes: Lane<NodeWork>;
  /** Held inodes that the kernel did not have yet. Each promise resolves once that inode has been invalidated. */
  readonly #absent = new Map<number, Promise<void>>();
  /** Invalidations that a reply in flight may have undone, and that are due to be sent again. */
  readonly #repeats = new Map<() => Promise<void>, Cancel>();
  readonly #clock: Clock;
  readonly #report: (error: unknown) => void;
  #invalidator: Invalidator | undefined;
  #onNodeChange: (ino: number) => void = () => undefined;

  constructor(clock: Clock, report: (error: unknown) => void) {
    this.#folders = new Lane(clock, (folder, work) => this.#sendFolder(folder, work));
    this.#nodes = new Lane(clock, (ino, work) => this.#sendNode(ino, work));
    this.#clock = clock;
    this.#report = report;
  }

  get isAttached(): boolean {
    return this.#invalidator !== undefined;
  }

  attach(invalidator: Invalidator): void {
    this.#invalidator = invalidator;
  }

  /** The listener is called by `nodeChanged`, once the invalidation has been queued. */
  onNodeChange(listener: (ino: number) => void): void {
    this.#onNodeChange = listener;
  }

  hold(ino: number): void {
    tally(this.#holds, ino, 1);
  }

  /** Releases `count` holds. Returns true if none is left. */
  forget(ino: number, count: number): boolean {
    tally(this.#holds, ino, -count);
    if (this.holds(ino)) {
      // A reply in flight will create the kernel's inode anew. Before Linux 6.13, that undoes the invalidations of the
      // old inode.
      if (this.#invalidator) this.nodeChanged(ino);
      return false;
    }
    this.#withDroppedNames.delete(ino);
    return true;
  }

  holds(ino: number): boolean {
    return ino === ROOT_INO || this.#holds.has(ino);
  }

  /** The inodes that the kernel holds, roughly starting with those held longest. */
  heldInos(): Iterable<number> {
    return this.#holds.keys();
  }

  /** The store has dropped names of the folder without invalidating them in the kernel. */
  noteNamesDropped(folder: number): void {
    if (this.holds(folder)) this.#withDroppedNames.add(folder);
  }

  mayHoldDroppedNames(folder: number): boolean {
    return this.#withDroppedNames.has(folder);
  }

  /** Queues an invalidation of the inode's attributes, and of its bytes or listing within `range`. */
  nodeChanged(ino: number, range?: Range): void {
    if (!this.holds(ino)) return;
    const { work } = this.#nodeJob(ino);
    const queued = work.range;
    const both = queued &&
      range && { start: Math.min(queued.start, range.start), end: Math.max(queued.end, range.end) };
    work.range = both ?? range ?? queued;
    work.isRepeat = false;
    this.#onNodeChange(ino);
  }

  /** Queues an invalidation of the name and of its folder's listing. Without `drop`, the name is only expired. */
  entryChanged(entry: Entry, drop: boolean): void {
    this.invalidateName(entry, drop);
    if (this.holds(entry.folder)) this.#folderJob(entry.folder).work.hasNewListing = true;
  }

  /** Like `entryChanged`, but leaves the listing cached. For a name that has not changed. */
  invalidateName({ folder, name }: Entry, drop = true): void {
    if (!this.holds(folder)) return;
    const { names } = this.#folderJob(folder).work;
    names.set(name, drop || names.get(name) === 'drop' ? 'drop' : 'expire');
  }

  hasStaleBytes(ino: number): boolean {
    return this.#nodes.jobs(ino).some(({ work }) => work.range);
  }

  async nodeSettled(ino: number): Promise<void> {
    this.#nodes.hurry(ino);
    await Promise.all(this.#nodes.jobs(ino).map(({ done }) => done));
  }

  /** Resolves once all invalidations queued so far have taken effect. Rejects if any of them keeps failing. */
  async settled(): Promise<void> {
    await Promise.all([...this.#folders.jobs(), ...this.#nodes.jobs()].map(({ done }) => done));
    await Promise.all(this.#absent.values());
    await Promise.all([...this.#repeats.keys()].map((repeat) => repeat()));
  }

  /** The driver has stopped, and the kernel's caches have gone with it. */
  detach(): void {
    this.#invalidator = undefined;
    for (const cancel of this.#repeats.values()) cancel();
    this.#repeats.clear();
  }

  #nodeJob(ino: number): Job<NodeWork> {
    return this.#nodes.jobFor(ino, { isRepeat: true });
  }

  #folderJob(folder: number): Job<FolderWork> {
    return this.#folders.jobFor(folder, { names: new Map(), hasNewListing: false });
  }

  async #sendNode(ino: number, { range, isRepeat }: NodeWork): Promise<void> {
    const wasCached = await this.#sendWithRetries((invalidator) => invalidator.node(ino, range));
    if (wasCached === false) return this.#retryAbsentInode(ino);
    this.#absent.delete(ino);
    if (!isRepeat && this.#invalidator?.repliesUndoInvalidations) this.#repeatLater(() => this.#nodeJob(ino).done);
  }

  async #sendFolder(folder: number, { names, hasNewListing }: FolderWork): Promise<void> {
    const expired: Name[] = [];
    for (const [name, how] of names) {
      const wasCached = await this.#sendWithRetries((invalidator) =>
        invalidator.entry({ folder, name }, how === 'drop'),
      );
      if (wasCached && how === 'expire') expired.push(name);
    }
    if (hasNewListing) await this.#sendNode(folder, { range: WHOLE_FILE, isRepeat: false });
    // The kernel revalidates a name without its folder's lock, so an older reply can make an expired name valid again.
    if (expired.length === 0) return;
    this.#repeatLater(() => {
      const { work, done } = this.#folderJob(folder);
      for (const name of expired) if (!work.names.has(name)) work.names.set(name, 'expireAgain');
      return done;
    });
  }

  /**
   * Retries the invalidation of a held inode that the kernel does not have. Either its FORGET is on the way, or a
   * caller has yet to apply the reply that creates the inode, whose attributes are out of date. Such an inode has no
   * pages, so only its attributes are retried.
   */
  #retryAbsentInode(ino: number): void {
    if (this.#absent.has(ino) || !this.holds(ino)) return;
    const retry = async (): Promise<void> => {
      for (let waitedMs = 0; waitedMs < ABSENT_LIMIT_MS;) {
        const pauseMs = Math.min(waitedMs + 1, ABSENT_POLL_MS);
        await sleep(this.#clock, pauseMs);
        waitedMs += pauseMs;
        if (this.#absent.get(ino) !== retrying || !this.holds(ino)) return;
        await this.#nodeJob(ino).done;
      }
    };
    const retrying: Promise<void> = retry().finally(
      () => this.#absent.get(ino) === retrying && this.#absent.delete(ino),
    );
    // The failure has been reported, and reaches whoever waits in `settled`.
    retrying.catch(() => undefined);
    this.#absent.set(ino, retrying);
  }

  #repeatLater(repeat: () => Promise<void>): void {
    if (!this.#invalidator) return;
    const run = (): void => {
      this.#repeats.delete(repeat);
      void repeat();
    };
    this.#repeats.set(repeat, this.#clock.after(SLOW_CALLER_MS, run));
  }

  /** Resolves to whether the kernel had the inode or name cached, or to undefined if no driver is attached. */
  async #sendWithRetries(send: (invalidator: Invalidator) => Promise<boolean>): Promise<boolean | undefined> {
    for (let tries = 1; this.#invalidator; tries++) {
      try {
        return await send(this.#invalidator);
      } catch (cause) {
        if (tries < MAX_TRIES) await sleep(this.#clock, 2 ** (tries - 1));
        else {
          const error = new FsError('EIO', `the kernel may still show old data (${messageOf(cause)})`, { cause });
          this.#report(error);
          throw error;
        }
      }
    }
    return undefined;
  }
}
