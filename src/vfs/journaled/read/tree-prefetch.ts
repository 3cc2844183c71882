import { LRUCache } from 'lru-cache';
import { isFile, isFolder } from '../../../base/attributes.js';
import { KiB, MiB } from '../../../base/bytes.js';
import { MAX_NAMES_BELOW } from '../../../journal/queries.js';
import type { Session } from '../../../remote/session.js';
import { type CachedNode, modeOf, sizeOf } from '../../../store/nodes.js';
import type { FetchScheduler, FetchSource } from './fetch-scheduler.js';
import type { Context } from '../../cache/context.js';
import type { Evictor } from '../../cache/evictor.js';
import { type Extras, type Fetcher, NO_EXTRAS } from './fetcher.js';
import { requestBytes } from './readahead.js';

/**
 * A step is a program's listing of a folder, entry into a folder, or first read of a file. Steps further apart than
 * this, plus a few round trips, come from a person and not from a program.
 */
const PACE_MS = 500;
/** A step adds this to the budget if the program had to wait, and otherwise a multiple of the bytes that it used. */
const BYTES_EARNED_BY_WAITING = 512 * KiB;
const EARNINGS_FACTOR = 2;
const MAX_BUDGET_BYTES = 64 * MiB;
/** The bytes that a step is taken to use, besides those of a file's content. */
const FILE_STEP_BYTES = 2 * KiB;
const FOLDER_STEP_BYTES = 16 * KiB;
/** Larger files are left to readahead. */
const SMALL_FILE_BYTES = 512 * KiB;
const MAX_QUEUED = 50_000;
const CHILDREN_PER_PAGE = 1000;
/** A controller lists at least this fast. Listing ahead must not take it longer than the round trip that is saved. */
const NAMES_LISTED_PER_MS = 4;
const MIN_NAMES_BELOW = 16;

/** Numbers in the order they were added, each once. */
class Queue extends Set<number> {
  take(): number | undefined {
    const [first] = this;
    if (first !== undefined) this.delete(first);
    return first;
  }
}

/** Whether what a program asked for was cached, already being prefetched, or neither. */
export type Found = 'held' | 'coming' | 'missing';

/** What programs have recently done in one folder. */
interface Activity {
  listed?: boolean;
  /** The first subfolder and the first file that were visited. A second of either kind shows a pattern. */
  subfolder?: number;
  file?: number;
}

/**
 * Detects a program that walks a tree, and fetches ahead of it: listings when it moves from folder to folder, and small
 * files once it reads them. The budget for this grows only with the program's steps, and lapses when they stop.
 */
export class TreePrefetch implements FetchSource {
  readonly #context: Context;
  readonly #fetcher: Fetcher;
  readonly #evictor: Evictor;
  readonly #scheduler: FetchScheduler;
  readonly #activity = new LRUCache<number, Activity>({ max: 4096 });
  /** Folders whose whole subtrees are being prefetched. */
  readonly #walked = new Set<number>();
  /** Folders whose small files have been queued. */
  readonly #withFilesQueued = new Set<number>();
  /** Folders whose children have only partly been queued, each with the offset to continue from. */
  readonly #unfinished = new Map<number, number>();
  readonly #folders = new Queue();
  readonly #files = new Queue();
  #readsFiles = false;
  #budgetBytes = 0;
  /** Prefetched bytes that the program has not used yet. Beyond a share of the cache, more would only be evicted. */
  #unusedBytes = 0;
  #lastStepMs = 0;

  constructor(context: Context, fetcher: Fetcher, evictor: Evictor, scheduler: FetchScheduler) {
    this.#context = context;
    this.#fetcher = fetcher;
    this.#evictor = evictor;
    this.#scheduler = scheduler;
  }

  /** What a listing of the folder should bring with it. */
  extrasFor(folder: number): Extras {
    const { session } = this.#context.link;
    if (!session || !this.#isUnderWay()) return NO_EXTRAS;
    const above = this.#activity.peek(this.#context.store.entryOf(folder).folder);
    // A listing within a folder that the program has just listed is about to start a walk.
    if (!this.#walked.has(folder) && !above?.listed) return NO_EXTRAS;
    if (this.#readsFiles) return { contentBytes: requestBytes(session), namesBelow: this.#namesBelow(session) };
    // A program that has read beside the folder will soon read below it. Those folders are better listed with their files.
    return { contentBytes: 0, namesBelow: above?.file === undefined ? this.#namesBelow(session) : 0 };
  }

  noteListing(folder: number, found: Found): void {
    if (!this.#step(FOLDER_STEP_BYTES, found)) return;
    const parent = this.#context.store.entryOf(folder).folder;
    this.#activityIn(folder).listed = true;
    if (parent !== folder && this.#activityIn(parent).listed) this.#walk(parent);
    this.#scheduler.wake();
  }

  /** A single path, however deep, is not a walk. A walk begins when a second subfolder of one folder is entered. */
  noteEntering(parent: number, folder: number, found: Found): void {
    if (!this.#step(0, found)) return;
    const activity = this.#activityIn(parent);
    activity.subfolder ??= folder;
    if (activity.subfolder !== folder) this.#walk(parent);
    this.#scheduler.wake();
  }

  noteOpening(node: CachedNode, found: Found): void {
    // When everything is cached there is nothing to prefetch, so a hit must not pay for the tracking below.
    if (found === 'held' && this.#walked.size === 0 && !this.#context.link.session?.hasJustFetched) return;
    if (!this.#step(FILE_STEP_BYTES + Math.min(sizeOf(node), SMALL_FILE_BYTES), found)) return;
    // The last entry may be out of date. That costs only a wrong guess, and using it saves an SQL query per file.
    const { folder } = node.lastEntry;
    const activity = this.#activityIn(folder);
    activity.file ??= node.ino;
    if (activity.file === node.ino && !activity.listed) return this.#scheduler.wake();
    this.#queueSmallFiles(folder);
    if (!this.#readsFiles && this.#walked.has(folder)) {
      this.#readsFiles = true;
      for (const other of this.#walked) this.#folders.add(other);
    }
    this.#scheduler.run();
  }

  next(session: Session): Promise<unknown> | undefined {
    const { nodes } = this.#context.store;
    while (this.#budgetBytes > 0 && this.#unusedBytes < this.#evictor.limitBytes / 4 && this.#isUnderWay()) {
      const ino = this.#folders.take() ?? this.#files.take();
      if (ino === undefined && !this.#queueNextPage()) break;
      const node = ino === undefined ? undefined : nodes.find(ino);
      const job =
        node?.id &&
        node.liveness === 'alive' &&
        (isFolder(modeOf(node)) ? this.#visit(node) : this.#fetchFile(node, session));
      if (job) return job;
    }
    return undefined;
  }

  #visit({ ino, listed }: CachedNode): Promise<void> | undefined {
    if (listed) return void this.#descend(ino);
    const extras = this.extrasFor(ino);
    const contentBytes = Math.min(extras.contentBytes, this.#budgetBytes);
    const expectedBytes = 4 * KiB + contentBytes / 16;
    if (!this.#spend(expectedBytes)) return undefined;
    return this.#fetcher.listIfSmall(ino, { ...extras, contentBytes }).then((bytes) => {
      this.#charge(bytes - expectedBytes);
      if (this.#walked.has(ino)) this.#descend(ino);
    });
  }

  /**
   * A walk would wait a round trip for each level of a narrow tree. In a wide one the listings in flight fill that time,
   * so each further listing gets a smaller share. On a slow link the bytes take longer than the round trips.
   */
  #namesBelow({ roundTripMs, downloads }: Session): number {
    if (downloads.isSlow) return 0;
    const total = Math.min(MAX_NAMES_BELOW, roundTripMs * NAMES_LISTED_PER_MS);
    const share = Math.floor(total / (1 + this.#fetcher.listingsInFlight));
    return share >= MIN_NAMES_BELOW && this.#context.store.header.can('subtrees') ? share : 0;
  }

  #fetchFile(node: CachedNode, session: Session): Promise<void> | undefined {
    const wanted = this.#fetcher.firstWanted(node.ino, { start: 0, end: sizeOf(node) }, requestBytes(session));
    if (!wanted || !this.#spend(wanted.end - wanted.start)) return undefined;
    if (wanted.end < sizeOf(node)) this.#files.add(node.ino);
    return this.#fetcher.fill(node.ino, [wanted]);
  }

  #spend(bytes: number): boolean {
    const fits = this.#fetcher.makeRoomToPrefetch(bytes);
    if (fits) this.#charge(bytes);
    else this.#budgetBytes = 0;
    return fits;
  }

  #charge(bytes: number): void {
    this.#budgetBytes -= bytes;
    this.#unusedBytes += bytes;
  }

  #walk(folder: number): void {
    if (this.#walked.has(folder) || this.#walked.size >= MAX_QUEUED) return;
    this.#walked.add(folder);
    this.#folders.add(folder);
  }

  #descend(folder: number): void {
    if (this.#readsFiles) this.#withFilesQueued.add(folder);
    this.#queueChildren(folder, 0);
  }

  #queueSmallFiles(folder: number): void {
    if (this.#withFilesQueued.has(folder)) return;
    this.#withFilesQueued.add(folder);
    this.#queueChildren(folder, 0);
  }

  #queueNextPage(): boolean {
    const [first] = this.#unfinished;
    if (first) this.#queueChildren(...first);
    return first !== undefined;
  }

  #queueChildren(folder: number, afterOffset: number): void {
    const { entries, nodes } = this.#context.store;
    const page = entries.list(folder, afterOffset, CHILDREN_PER_PAGE);
    for (const child of page.map(({ ino }) => nodes.get(ino))) {
      if (isFolder(modeOf(child)) && this.#walked.has(folder)) this.#walk(child.ino);
      const isSmall = isFile(modeOf(child)) && sizeOf(child) > 0 && sizeOf(child) <= SMALL_FILE_BYTES;
      if (isSmall && this.#withFilesQueued.has(folder) && this.#files.size < MAX_QUEUED) this.#files.add(child.ino);
    }
    const last = page[CHILDREN_PER_PAGE - 1];
    if (last) this.#unfinished.set(folder, last.hash);
    else this.#unfinished.delete(folder);
  }

  #activityIn(folder: number): Activity {
    const activity = this.#activity.get(folder) ?? {};
    this.#activity.set(folder, activity);
    return activity;
  }

  #isUnderWay(): boolean {
    const { clock, link } = this.#context;
    return clock.now() - this.#lastStepMs < PACE_MS + 4 * (link.session?.roundTripMs ?? 0);
  }

  /**
   * Counts a step of the program and adds to the budget. Returns false if there is no session, or no sign that anything
   * is missing from the cache.
   */
  #step(usedBytes: number, found: Found): boolean {
    const { clock, link } = this.#context;
    if (!this.#isUnderWay()) {
      for (const set of [
        this.#activity,
        this.#walked,
        this.#withFilesQueued,
        this.#unfinished,
        this.#folders,
        this.#files,
      ])
        if (set.size > 0) set.clear();
      this.#readsFiles = false;
      this.#budgetBytes = this.#unusedBytes = 0;
      if (!link.session?.hasJustFetched) return false;
    }
    this.#lastStepMs = clock.now();
    const earned = found === 'held' ? EARNINGS_FACTOR * usedBytes : BYTES_EARNED_BY_WAITING;
    this.#budgetBytes = Math.min(this.#budgetBytes + earned, MAX_BUDGET_BYTES, this.#evictor.limitBytes / 4);
    if (found !== 'missing') this.#unusedBytes = Math.max(0, this.#unusedBytes - usedBytes);
    return link.session !== undefined;
  }
}
