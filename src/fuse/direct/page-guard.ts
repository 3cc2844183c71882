/**
 * Keeps the size that the kernel has for a file consistent with the pages that it caches. The kernel pads a short READ
 * with zeros, and serves any cached page up to the size that it has. So programs would read zeros that nobody wrote if
 * that size rose while an old last page was cached, or stayed high after the file had shrunk.
 *
 * To prevent that, a larger size is withheld until the stale pages are invalidated, and a short READ fails if the
 * kernel might not lower the size for it. leased-page-guard.ts refines this for attributes that are kept under a lease.
 */
import { isFile } from '../../base/attributes.js';
import type { Range } from '../../base/bytes.js';
import { type Clock, sleep } from '../../base/clock.js';
import { FsError } from '../../base/errors.js';
import { Signal } from '../../base/waiting.js';
import type { Filesystem, Invalidations, Invalidator, NodeView } from '../../vfs/filesystem.js';
import { watchWakeup } from './callers.js';
import { FilePages, type PendingSize } from './file-pages.js';
import { FileRecords, type Sizes } from './file-records.js';
import { pageBytes } from './page-size.js';
import type { KernelRequest, ShownNode } from './protocol.js';

/** After waiting this long for an invalidation, a GETATTR gets the old size, marked as not to be cached. */
const GETATTR_WAIT_MS = 1000;
/** How long a request waits for an invalidation that may itself be waiting for a page that the request has locked. */
const LOCKED_WAIT_MS = 50;
/** The same limit, for a WRITE of a page or more whose range no READ has cached. */
const UNREAD_WAIT_MS = 2;
/** How long an invalidation waits for the caller of a READ to apply the reply. */
const WAKEUP_WAIT_MS = 500;
/**
 * The kernel ignores attributes that race with an invalidation, so it is assumed to have a smaller size only after this
 * many replies have carried one.
 */
const REPLIES_TO_SHRINK = 3;

export class PageGuard {
  protected readonly filesystem: Filesystem;
  protected readonly invalidations: Invalidations;
  readonly #clock: Clock;
  readonly #files: FileRecords;
  readonly #pageBytes = pageBytes();

  constructor(filesystem: Filesystem, notifier: Invalidator, clock: Clock) {
    this.filesystem = filesystem;
    this.#clock = clock;
    this.#files = new FileRecords(clock);
    this.invalidations = filesystem.attach({
      repliesUndoInvalidations: notifier.repliesUndoInvalidations,
      expireNow: notifier.expireNow && ((ino) => this.expire(ino, () => notifier.expireNow?.(ino) ?? true)),
      entry: (entry, drop) => notifier.entry(entry, drop),
      node: (ino, range) => this.#invalidate(ino, range, () => notifier.node(ino, range)),
    });
  }

  forget(ino: number, count: number): void {
    if (this.filesystem.forget(ino, count)) this.#files.delete(ino);
  }

  /** Prepares attributes for a reply; all replies use this. A larger size is withheld until stale pages are gone. */
  show(view: NodeView, longestValidMs?: number): ShownNode {
    const { ino, attributes } = view;
    // Each open of a file that may be unreadable must cause a GETATTR, which can then refuse it.
    const attributesValidMs = view.mayBeUnreadable ? 0 : Math.min(view.validMs, longestValidMs ?? Infinity);
    const shown = { ino, generation: view.generation, attributes, validMs: view.validMs, attributesValidMs };
    if (!isFile(attributes.mode)) return shown;
    const [sizes, pages] = [this.sizesOf(ino), this.findPages(ino)];
    const size = this.#hasStalePages(ino) ? Math.min(attributes.size, sizes.safe) : attributes.size;
    sizes.safe = size;
    sizes.lowest = Math.min(sizes.lowest, size);
    const mayBeIgnored = this.mayIgnoreReply(ino, longestValidMs !== undefined);
    if (size >= sizes.highest || (!mayBeIgnored && ++sizes.smallerReplies >= REPLIES_TO_SHRINK))
      this.#assumeKernelSize(sizes, size);
    pages?.noteAttributesTouched();
    return size < attributes.size ? { ...shown, attributes: { ...attributes, size }, attributesValidMs: 0 } : shown;
  }

  /**
   * Returns a promise if `show` would withhold the file's size. It resolves once the queued invalidations have ended
   * and that size can be shown, or after GETATTR_WAIT_MS.
   */
  untilSizeCanShow(ino: number): Promise<void> | undefined {
    if (!this.#hasStalePages(ino) || this.filesystem.view(ino).attributes.size <= this.sizesOf(ino).safe)
      return undefined;
    return this.withCurrentSize(ino, () => undefined, GETATTR_WAIT_MS);
  }

  /**
   * Serves a request that may shorten the file. Until the caller has applied the reply, the kernel
   * keeps the old size, whatever a short READ tells it.
   */
  async change<T>({ ino, pid }: KernelRequest, change: () => Promise<T>): Promise<T> {
    if (!this.knowsSize(ino)) return change();
    const [sizes, pages] = [this.sizesOf(ino), this.pagesOf(ino)];
    const { highest } = sizes;
    const end = pages.beginChange(highest);
    try {
      return await change();
    } finally {
      const mayHaveShrunk = sizes.highest < highest || sizes.smallerReplies > 0 || sizes.safe < highest;
      if (mayHaveShrunk) void this.#whileTrue(watchWakeup(pid)).then(end);
      else end();
    }
  }

  /** Serves a request that changes the file past the page cache, and cannot shorten it. */
  edit<T>(_request: KernelRequest, edit: () => Promise<T>): Promise<T> {
    return edit();
  }

  /** Records that the kernel has set the size by itself, after a truncation. */
  noteTruncated(ino: number, size: number): void {
    const sizes = this.sizesOf(ino);
    sizes.safe = sizes.lowest = size;
    this.#assumeKernelSize(sizes, size);
  }

  /** Records that the kernel has raised the size to `end` by itself, if it was lower. */
  noteExtended(ino: number, end: number): void {
    const sizes = this.sizesOf(ino);
    sizes.safe = Math.max(sizes.safe, end);
    sizes.highest = Math.max(sizes.highest, end);
  }

  /** Serves a READ that fills the page cache. */
  read(request: KernelRequest, range: Range): Promise<Buffer> {
    const pages = this.pagesOf(request.ino);
    pages.noteRead(range);
    if (range.end - range.start > this.#pageBytes) {
      const reading = this.#read(request, range, pages);
      pages.trackRead(reading);
      return reading;
    }

    // A failed single-page READ fails the program's call. To avoid that, invalidations wait until the kernel has
    // applied the reply.
    let isCallerWaitingToRun: (() => boolean) | undefined;
    const reading = this.#read(request, range, pages, () => (isCallerWaitingToRun = watchWakeup(request.pid)));
    const applied = reading.then(
      () => isCallerWaitingToRun && this.#whileTrue(isCallerWaitingToRun),
      () => undefined,
    );
    pages.trackUntilApplied(applied);
    return reading;
  }

  /**
   * Serves a WRITE through the page cache. The kernel has already copied the bytes into its pages at `range`, and
   * raises the size when it gets the reply. If those pages are wrong, as after an append to a file that had grown
   * elsewhere, they must be invalidated before the reply.
   */
  async write(ino: number, range: Range, write: () => Promise<number>): Promise<number> {
    const pages = this.pagesOf(ino);
    pages.beginWrite();
    try {
      const count = await write().catch(async (error: unknown) => {
        await this.#dropUnwritten(ino, range);
        throw error;
      });
      if (range.start + count < range.end) await this.#dropUnwritten(ino, range);
      if (pages.mayHaveRefilled(range)) this.invalidations.nodeChanged(ino, range);
      if (this.invalidations.hasStaleBytes(ino)) {
        const exposed = { start: Math.min(range.start, this.sizesOf(ino).safe), end: range.end };
        const unreadMs = range.end - range.start >= this.#pageBytes ? UNREAD_WAIT_MS : 0;
        const limitMs = pages.mayHold(exposed) ? LOCKED_WAIT_MS : unreadMs;
        if (limitMs > 0) await this.#within(limitMs, this.invalidations.nodeSettled(ino));
      }
      this.noteExtended(ino, range.start + count);
      return count;
    } finally {
      pages.endWrite();
    }
  }

  /** Whether the attributes are expired for an invalidation or a change that has yet to end. */
  protected isUnsettled(_ino: number): boolean {
    return false;
  }

  /** Whether the kernel is so likely to ignore a reply's size that the reply must not count towards a shrinking. */
  protected mayIgnoreReply(_ino: number, _hasWaited: boolean): boolean {
    return false;
  }

  protected noteShrunkByRead(sizes: Sizes, size: number): void {
    this.#assumeKernelSize(sizes, size);
  }

  protected expire(ino: number, send: () => boolean): boolean {
    this.findPages(ino)?.noteAttributesTouched();
    return send();
  }

  /**
   * Waits for the queued invalidations, and then runs the work with the size that is safe after them. A file that keeps
   * growing always has another invalidation queued, so only those queued so far are awaited. If `limitMs` runs out
   * first, the safe size stays as it is.
   */
  protected async withCurrentSize<T>(
    ino: number,
    work: (pending: Readonly<PendingSize>) => T | Promise<T>,
    limitMs?: number,
  ): Promise<T> {
    const [sizes, pages] = [this.sizesOf(ino), this.pagesOf(ino)];
    const pending = pages.addPendingSize(this.filesystem.view(ino).attributes.size);
    try {
      const settling = this.invalidations.nodeSettled(ino);
      const isSettled = await (limitMs === undefined ? settling.then(() => true) : this.#within(limitMs, settling));
      if (isSettled) sizes.safe = Math.max(sizes.safe, pending.size);
      return await work(pending);
    } finally {
      pages.removePendingSize(pending);
    }
  }

  protected knowsSize(ino: number): boolean {
    return this.#files.find(ino)?.sizes !== undefined;
  }

  protected sizesOf(ino: number): Sizes {
    return (this.#files.ensure(ino).sizes ??= { safe: 0, highest: 0, lowest: Infinity, smallerReplies: 0 });
  }

  protected findPages(ino: number): FilePages | undefined {
    return this.#files.find(ino)?.pages;
  }

  protected pagesOf(ino: number): FilePages {
    return (this.#files.ensure(ino).pages ??= new FilePages(this.#clock));
  }

  /**
   * A short READ lowers the kernel's size only if nothing else has touched the inode's attributes since the request was
   * sent. Otherwise the READ must fail. The kernel retries a failed readahead page by page, unseen by the program.
   * `onPageShrinks` is given only for a single-page READ, and is called if its reply will lower the size.
   */
  async #read(request: KernelRequest, range: Range, pages: FilePages, onPageShrinks?: () => unknown): Promise<Buffer> {
    const { ino } = request;
    const [{ attributeVersion }, sizes] = [pages, this.sizesOf(ino)];
    const mayBeOvertaken = !onPageShrinks && pages.mayOvertakeReads;
    const read = (): Promise<Buffer> => this.filesystem.read(ino, range.start, range.end - range.start, request);
    // The kernel requests no page that lies wholly beyond its size, so the range itself gives a lower bound.
    const kernelSize = (): number => Math.max(sizes.highest, pages.sizeBeforeChanges, range.end - this.#pageBytes + 1);
    const showsShrinking = (data: Buffer): boolean => range.start + data.length < Math.min(range.end, kernelSize());

    let data = await read();
    // A truncation through this mount lowers the kernel's size before it waits for this page.
    const changes = showsShrinking(data) ? pages.untilChangesApplied() : undefined;
    if (changes && (await this.#within(LOCKED_WAIT_MS, changes))) data = await read();
    // An invalidation that can end while this page is locked began before the request, so it is safe to read again.
    if (onPageShrinks && pages.invalidation && showsShrinking(data)) {
      if (await this.#within(LOCKED_WAIT_MS, pages.invalidation)) data = await read();
    }
    const end = range.start + data.length;
    if (showsShrinking(data)) {
      // EINTR is the only error that programs retry.
      if (pages.isTouchedSince(attributeVersion) || mayBeOvertaken || this.isUnsettled(ino))
        throw new FsError('EINTR', 'the file shrank during the read');
      this.noteShrunkByRead(sizes, end);
      pages.noteAttributesTouched();
      request.requireInlineReply();
      onPageShrinks?.();
    }
    if (end < range.end) {
      sizes.safe = Math.min(sizes.safe, end);
      sizes.lowest = Math.min(sizes.lowest, end);
      pages.noteShortRead(end);
    }
    return data;
  }

  async #invalidate(ino: number, range: Range | undefined, send: () => Promise<boolean>): Promise<boolean> {
    const earlierReads = this.findPages(ino)?.untilReadsApplied();
    if (earlierReads) await earlierReads;
    return this.knowsSize(ino) ? this.pagesOf(ino).invalidate(range, send) : send();
  }

  /** Newer kernels keep the bytes of a WRITE that has failed or fallen short, and serve them as the file's. */
  async #dropUnwritten(ino: number, range: Range): Promise<void> {
    // Until the reply, the kernel locks a last page that the WRITE fills only in part, unless it had that page already.
    const mayBeLocked = range.end % this.#pageBytes !== 0 || range.end - range.start < this.#pageBytes;
    this.invalidations.nodeChanged(ino, range);
    await this.#within(mayBeLocked ? LOCKED_WAIT_MS : GETATTR_WAIT_MS, this.invalidations.nodeSettled(ino));
  }

  #hasStalePages(ino: number): boolean {
    return this.findPages(ino)?.mayHoldAny === true && (this.invalidations.hasStaleBytes(ino) || this.isUnsettled(ino));
  }

  #assumeKernelSize(sizes: Sizes, size: number): void {
    sizes.highest = size;
    sizes.smallerReplies = 0;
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
