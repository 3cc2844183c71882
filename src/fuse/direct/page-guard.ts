/**
 * Keeps the kernel's idea of a file's size in step with the pages that it caches. The kernel fills whatever a READ
 * leaves out with zeros, and serves any cached page up to the size that it believes. So programs read zeros that
 * nobody wrote if that size rises while an old last page is cached, or stays high after the file has shrunk.
 */
import { isFile } from '../../base/attributes.js';
import type { Range } from '../../base/bytes.js';
import { type Clock, sleep } from '../../base/clock.js';
import { FsError } from '../../base/errors.js';
import { Signal } from '../../base/waiting.js';
import type { Filesystem, Invalidations, Invalidator, NodeView } from '../../vfs/filesystem.js';
import { watchWakeup } from './callers.js';
import { FilePages } from './file-pages.js';
import { pageBytes } from './page-size.js';
import type { KernelRequest, ShownNode } from './protocol.js';

/** After this long, a GETATTR is answered with the old size, which the kernel is told not to keep. */
const GETATTR_WAIT_MS = 1000;
/** How long a request waits for an invalidation that may itself be waiting for a page that the request has locked. */
const LOCKED_WAIT_MS = 50;
/** The same, for the writes to a file that nobody is reading. */
const UNREAD_WAIT_MS = 2;
/** How long an invalidation waits for the caller of a READ to apply the reply. */
const WAKEUP_WAIT_MS = 500;
/** The kernel ignores attributes that race with an invalidation, so a smaller size counts only when shown this often. */
const SHOWINGS_TO_SHRINK = 3;

/** What the kernel has been told of a file's size. */
interface Sizes {
  /** No cached page has made-up zeros below this. */
  safe: number;
  /** The kernel may believe any size up to this. */
  highest: number;
  smallerShowings: number;
}

export class PageGuard {
  readonly #filesystem: Filesystem;
  readonly #clock: Clock;
  readonly #invalidations: Invalidations;
  readonly #sizes = new Map<number, Sizes>();
  readonly #pages = new Map<number, FilePages>();
  readonly #pageBytes = pageBytes();

  constructor(filesystem: Filesystem, notifier: Invalidator, clock: Clock) {
    this.#filesystem = filesystem;
    this.#clock = clock;
    this.#invalidations = filesystem.attach({
      repliesUndoInvalidations: notifier.repliesUndoInvalidations,
      entry: (entry, drop) => notifier.entry(entry, drop),
      node: (ino, range) => this.#invalidate(ino, range, () => notifier.node(ino, range)),
    });
  }

  forget(ino: number, count: number): void {
    if (!this.#filesystem.forget(ino, count)) return;
    this.#sizes.delete(ino);
    this.#pages.delete(ino);
  }

  /** All attributes for the kernel pass through here. A larger size is held back until the old pages are gone. */
  show(view: NodeView, longestValidMs = Infinity): ShownNode {
    const { ino, attributes } = view;
    const attributesValidMs = Math.min(view.validMs, longestValidMs);
    if (!isFile(attributes.mode)) return { ...view, attributesValidMs };
    const sizes = this.#sizesOf(ino);
    const size = this.#hasStalePages(ino) ? Math.min(attributes.size, sizes.safe) : attributes.size;
    sizes.safe = size;
    if (size >= sizes.highest || ++sizes.smallerShowings >= SHOWINGS_TO_SHRINK) this.#believe(sizes, size);
    this.#pages.get(ino)?.noteAttributesTouched();
    if (size === attributes.size) return { ...view, attributesValidMs };
    return { ...view, attributes: { ...attributes, size }, attributesValidMs: 0 };
  }

  /** If there is a promise, `show` gives the file's present size once that has resolved. */
  untilSizeCanShow(ino: number): Promise<void> | undefined {
    if (!this.#hasStalePages(ino)) return undefined;
    const [sizes, pages] = [this.#sizesOf(ino), this.#pagesOf(ino)];
    const { size } = this.#filesystem.view(ino).attributes;
    if (size <= sizes.safe) return undefined;
    const pending = pages.addPendingSize(size);
    // A file that keeps growing always has another invalidation queued, so only those queued so far are awaited.
    return this.#within(GETATTR_WAIT_MS, this.#invalidations.nodeSettled(ino)).then((isSettled) => {
      pages.removePendingSize(pending);
      if (isSettled) sizes.safe = Math.max(sizes.safe, pending.size);
    });
  }

  /** The kernel has set the size by itself, after a truncation. */
  noteTruncated(ino: number, size: number): void {
    const sizes = this.#sizesOf(ino);
    sizes.safe = size;
    this.#believe(sizes, size);
  }

  /** The kernel has raised the size by itself, if it was below `end`. */
  noteExtended(ino: number, end: number): void {
    const sizes = this.#sizesOf(ino);
    sizes.safe = Math.max(sizes.safe, end);
    sizes.highest = Math.max(sizes.highest, end);
  }

  /** Serves a READ that fills the page cache. */
  read(request: KernelRequest, range: Range): Promise<Buffer> {
    const pages = this.#pagesOf(request.ino);
    pages.noteRead(range);
    if (range.end - range.start > this.#pageBytes) return this.#read(request, range, pages);

    // Failing a single page fails the program's call, so invalidations wait until the kernel has applied the reply.
    let isCallerAsleep: (() => boolean) | undefined;
    const reading = this.#read(request, range, pages, () => (isCallerAsleep = watchWakeup(request.pid)));
    const applied = reading.then(
      () => isCallerAsleep && this.#whileTrue(isCallerAsleep),
      () => undefined,
    );
    pages.trackUntilApplied(applied);
    return reading;
  }

  /**
   * Serves a WRITE through the page cache. The kernel has already copied the bytes to `range` of its pages, and raises
   * the size when it has the reply. If those pages are wrong, as after an append to a file that had grown elsewhere,
   * they must be gone by then.
   */
  async write(ino: number, range: Range, write: () => Promise<number>): Promise<number> {
    const pages = this.#pagesOf(ino);
    pages.beginWrite();
    try {
      const count = await write();
      if (pages.mayHaveRefilled(range)) this.#invalidations.nodeChanged(ino, range);
      if (this.#invalidations.hasStaleBytes(ino)) {
        const exposed = { start: Math.min(range.start, this.#sizesOf(ino).safe), end: range.end };
        const unreadMs = range.end - range.start >= this.#pageBytes ? UNREAD_WAIT_MS : 0;
        const limitMs = pages.mayHold(exposed) ? LOCKED_WAIT_MS : unreadMs;
        if (limitMs > 0) await this.#within(limitMs, this.#invalidations.nodeSettled(ino));
      }
      this.noteExtended(ino, range.start + count);
      return count;
    } finally {
      pages.endWrite();
    }
  }

  /**
   * A short READ lowers the kernel's size only if nothing else has touched the inode's attributes since the request.
   * Otherwise the READ must fail. The kernel repeats a failed readahead page by page, unseen by the program.
   */
  async #read(request: KernelRequest, range: Range, pages: FilePages, onPageShrinks?: () => unknown): Promise<Buffer> {
    const { ino } = request;
    const [{ attributeVersion }, sizes] = [pages, this.#sizesOf(ino)];
    const mayBePassed = !onPageShrinks && this.#clock.now() - pages.partialInvalidationEndedMs < LOCKED_WAIT_MS;
    const read = (): Promise<Buffer> => this.#filesystem.read(ino, range.start, range.end - range.start, request);
    // The kernel asks for no page that lies wholly beyond the size that it believes.
    const believed = (): number => Math.max(sizes.highest, range.end - this.#pageBytes + 1);
    const showsShrinking = (data: Buffer): boolean => range.start + data.length < Math.min(range.end, believed());

    let data = await read();
    // An invalidation that ends while this page is locked began before the request.
    if (onPageShrinks && pages.invalidation && showsShrinking(data)) {
      if (await this.#within(LOCKED_WAIT_MS, pages.invalidation)) data = await read();
    }
    const end = range.start + data.length;
    if (showsShrinking(data)) {
      // EINTR is the one error after which programs try again.
      if (pages.isTouchedSince(attributeVersion) || mayBePassed)
        throw new FsError('EINTR', 'the file shrank during the read');
      this.#believe(sizes, end);
      pages.noteAttributesTouched();
      request.requireInlineReply();
      onPageShrinks?.();
    }
    if (end < range.end) {
      sizes.safe = Math.min(sizes.safe, end);
      pages.noteShortRead(end);
    }
    return data;
  }

  async #invalidate(ino: number, range: Range | undefined, send: () => Promise<boolean>): Promise<boolean> {
    const earlierReads = this.#pages.get(ino)?.untilReadsApplied();
    if (earlierReads) await earlierReads;
    return this.#sizes.has(ino) ? this.#pagesOf(ino).invalidate(range, send) : send();
  }

  #hasStalePages(ino: number): boolean {
    return this.#pages.get(ino)?.mayHoldAny === true && this.#invalidations.hasStaleBytes(ino);
  }

  #believe(sizes: Sizes, size: number): void {
    sizes.highest = size;
    sizes.smallerShowings = 0;
  }

  #sizesOf(ino: number): Sizes {
    let sizes = this.#sizes.get(ino);
    if (!sizes) this.#sizes.set(ino, (sizes = { safe: 0, highest: 0, smallerShowings: 0 }));
    return sizes;
  }

  #pagesOf(ino: number): FilePages {
    let pages = this.#pages.get(ino);
    if (!pages) this.#pages.set(ino, (pages = new FilePages(this.#clock)));
    return pages;
  }

  /** Resolves to false if the work fails, or the time runs out first. */
  #within(limitMs: number, work: Promise<unknown>): Promise<boolean> {
    const done = new Signal();
    work.then(
      () => done.notify(),
      () => undefined,
    );
    return done.nextWithin(this.#clock, limitMs);
  }

  async #whileTrue(holds: () => boolean): Promise<void> {
    let waitedMs = 0;
    do await sleep(this.#clock, 1);
    while (++waitedMs < WAKEUP_WAIT_MS && holds());
  }
}
