import type { Range } from '../../base/bytes.js';
import { type Cancel, type Clock, Debouncer, sleep } from '../../base/clock.js';
import { FsError, messageOf } from '../../base/errors.js';
import type { Name } from '../../base/names.js';
import { tally } from '../../base/tally.js';
import { WHOLE_FILE } from '../../store/extents.js';
import { type Invalidations, type Invalidator, type Entry, ROOT_INO } from '../filesystem.js';

/** How often an invalidation that fails is tried. The pauses double from 1 ms. */
const MAX_TRIES = 10;
/** A caller that gets little CPU can take this long to apply a reply. */
const SLOW_CALLER_MS = 1000;
/** After this long, a held inode that the kernel still lacks is taken for a reply that it threw away. */
const ABSENT_LIMIT_MS = 30_000;
const ABSENT_POLL_MS = 100;

interface Job<Work> {
  ino: number;
  work: Work;
  done: Promise<void>;
  start(): Promise<void>;
}

/** Sends one inode's invalidations at a time. What is added for an inode that is still waiting joins its job. */
class Lane<Work> {
  readonly #waiting = new Map<number, Job<Work>>();
  /** Inodes that a program is waiting for. They go first. */
  readonly #urgent = new Set<number>();
  readonly #starting: Debouncer;
  readonly #send: (ino: number, work: Work) => Promise<void>;
  #running: Job<Work> | undefined;

  constructor(clock: Clock, send: (ino: number, work: Work) => Promise<void>) {
    this.#starting = new Debouncer(clock, () => void this.#drain());
    this.#send = send;
  }

  /** The job starts on a later turn, so that replies that carry the old state have reached the kernel first. */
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

  /** The jobs that have not ended: of one inode, or of all. */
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

/** An inode's attributes, and its bytes in `range`. */
interface NodeWork {
  range?: Range;
  isRepeat: boolean;
}

/** Names in a folder, and then its listing, which a listing in flight could otherwise fill again with old names. */
interface FolderWork {
  names: Map<Name, 'drop' | 'expire' | 'expireAgain'>;
  hasNewListing: boolean;
}

/** What the front end holds, and the queues of things that it must forget. */
export class KernelCache implements Invalidations {
  readonly #holds = new Map<number, number>();
  /** Folders of which the front end may know names, or that names are missing, that the cache no longer knows. */
  readonly #knowsMore = new Set<number>();
  /** Invalidating a name takes its folder's lock, whose holder may be waiting for a file's invalidation. */
  readonly #folders: Lane<FolderWork>;
  readonly #nodes: Lane<NodeWork>;
  /** Held inodes that the kernel did not have yet. Each promise resolves once that inode has been invalidated. */
  readonly #absent = new Map<number, Promise<void>>();
  /** Invalidations that a reply in flight may have undone, and that are due to be sent again. */
  readonly #repeats = new Map<() => Promise<void>, Cancel>();
  readonly #clock: Clock;
  readonly #report: (error: unknown) => void;
  #invalidator: Invalidator | undefined;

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

  hold(ino: number): void {
    tally(this.#holds, ino, 1);
  }

  /** True if that was the last hold. */
  forget(ino: number, count: number): boolean {
    tally(this.#holds, ino, -count);
    if (this.holds(ino)) {
      // A reply in flight will make the inode anew. Before Linux 6.13, that undoes the invalidations of the old one.
      if (this.#invalidator) this.nodeChanged(ino);
      return false;
    }
    this.#knowsMore.delete(ino);
    return true;
  }

  holds(ino: number): boolean {
    return ino === ROOT_INO || this.#holds.has(ino);
  }

  /** Longest held first. */
  heldInos(): Iterable<number> {
    return this.#holds.keys();
  }

  noteNamesDropped(folder: number): void {
    if (this.holds(folder)) this.#knowsMore.add(folder);
  }

  mayKnowMoreOf(folder: number): boolean {
    return this.#knowsMore.has(folder);
  }

  nodeChanged(ino: number, range?: Range): void {
    if (!this.holds(ino)) return;
    const { work } = this.#nodeJob(ino);
    const queued = work.range;
    const both = queued &&
      range && { start: Math.min(queued.start, range.start), end: Math.max(queued.end, range.end) };
    work.range = both ?? range ?? queued;
    work.isRepeat = false;
  }

  entryChanged(entry: Entry, drop: boolean): void {
    this.dropEntry(entry, drop);
    if (this.holds(entry.folder)) this.#folderJob(entry.folder).work.hasNewListing = true;
  }

  /** For a name that is as it was. */
  dropEntry({ folder, name }: Entry, drop = true): void {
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

  /** Resolves once all that has been queued so far is forgotten. Rejects if the front end refuses some of it. */
  async settled(): Promise<void> {
    await Promise.all([...this.#folders.jobs(), ...this.#nodes.jobs()].map(({ done }) => done));
    await Promise.all(this.#absent.values());
    await Promise.all([...this.#repeats.keys()].map((repeat) => repeat()));
  }

  /** The front end has gone, with all that it had cached. */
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
    const wasCached = await this.#insist((invalidator) => invalidator.node(ino, range));
    if (wasCached === false) return this.#awaitInode(ino);
    this.#absent.delete(ino);
    if (!isRepeat && this.#invalidator?.repliesUndoInvalidations) this.#repeatLater(() => this.#nodeJob(ino).done);
  }

  async #sendFolder(folder: number, { names, hasNewListing }: FolderWork): Promise<void> {
    const expired: Name[] = [];
    for (const [name, how] of names) {
      const wasCached = await this.#insist((invalidator) => invalidator.entry({ folder, name }, how === 'drop'));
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
   * The kernel lacks an inode that it holds: its FORGET is on the way, or a caller has yet to apply the reply that
   * makes the inode, with attributes that are now old. The inode has no pages then, so only attributes are retried.
   */
  #awaitInode(ino: number): void {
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

  /** Resolves to whether the front end had the thing cached, or to nothing if there is no front end. */
  async #insist(send: (invalidator: Invalidator) => Promise<boolean>): Promise<boolean | undefined> {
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
