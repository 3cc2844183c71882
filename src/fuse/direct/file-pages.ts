import type { Range } from '../../base/bytes.js';
import type { Clock } from '../../base/clock.js';

const overlaps = (a: Range | undefined, b: Range): boolean => a !== undefined && a.start < b.end && b.start < a.end;
const union = (a: Range | undefined, b: Range): Range =>
  a ? { start: Math.min(a.start, b.start), end: Math.max(a.end, b.end) } : b;

/** How long after an invalidation of a part of a file a READ counts as possibly overtaken by it. */
const OVERTAKING_MS = 50;
const ALL_PAGES: Range = { start: 0, end: Number.MAX_SAFE_INTEGER };
const Summary = { cached: 1, refilled: 2, invalidatedSinceWrite: 4 } as const;
/** A summary is a whole number below this. */
export const SUMMARIES = 8;

/** The size that a waiting request means to report to the kernel. */
export interface PendingSize {
  size: number;
}

/**
 * What the kernel's page cache may hold of one file, as far as the file's READs, WRITEs and invalidations show.
 * This class only keeps the record. `PageGuard` makes the decisions.
 */
export class FilePages {
  readonly #clock: Clock;
  /** Spans the pages that READs may have left in the page cache. */
  #cached: Range | undefined;
  /** Spans the pages read since an invalidation that followed the last WRITE. They may lack the next WRITE's bytes. */
  #refilled: Range | undefined;
  #isInvalidatedSinceWrite = false;
  #invalidation: Promise<unknown> | undefined;
  #partialInvalidationEndedMs = -Infinity;
  #readCount = 0;
  #readsInFlight = 0;
  #writesInFlight = 0;
  #attributeVersion = 0;
  /** Most files never need these three, so they are made at first use. */
  #changes: Map<Promise<void>, number> | undefined;
  #unappliedReads: Set<Promise<unknown>> | undefined;
  #pendingSizes: Set<PendingSize> | undefined;

  constructor(clock: Clock, summary = 0) {
    this.#clock = clock;
    this.#cached = summary & Summary.cached ? ALL_PAGES : undefined;
    this.#refilled = summary & Summary.refilled ? ALL_PAGES : undefined;
    this.#isInvalidatedSinceWrite = (summary & Summary.invalidatedSinceWrite) !== 0;
  }

  /** All that must be remembered of an idle file, without the ranges. Undefined while a request or invalidation is under way. */
  get summary(): number | undefined {
    const requests = this.#readsInFlight + this.#writesInFlight + (this.#pendingSizes?.size ?? 0);
    if (requests > 0 || this.#invalidation || this.#unappliedReads || this.mayOvertakeReads) return undefined;
    return (
      (this.#cached ? Summary.cached : 0) |
      (this.#refilled ? Summary.refilled : 0) |
      (this.#isInvalidatedSinceWrite ? Summary.invalidatedSinceWrite : 0)
    );
  }

  get mayHoldAny(): boolean {
    return this.#cached !== undefined;
  }

  get isWriting(): boolean {
    return this.#writesInFlight > 0;
  }

  /** The invalidation that the kernel is carrying out, if any. */
  get invalidation(): Promise<unknown> | undefined {
    return this.#invalidation;
  }

  /**
   * Whether an invalidation has just ended whose range stopped short of the end of the file. Such an invalidation need not
   * wait for the lock of the last page, so it may have overtaken a READ of that page.
   */
  get mayOvertakeReads(): boolean {
    return this.#clock.now() - this.#partialInvalidationEndedMs < OVERTAKING_MS;
  }

  /** Counts the events after which the kernel no longer lowers the size for a short READ that it had already sent. */
  get attributeVersion(): number {
    return this.#attributeVersion;
  }

  mayHold(range: Range): boolean {
    return overlaps(this.#cached, range);
  }

  /** Whether a READ may have replaced pages in the range after the kernel copied a WRITE's bytes into them. */
  mayHaveRefilled(range: Range): boolean {
    return overlaps(this.#refilled, range);
  }

  /** Whether the inode's attributes have been touched since that version, or a WRITE or invalidation is in flight. */
  isTouchedSince(attributeVersion: number): boolean {
    return this.#attributeVersion !== attributeVersion || this.#writesInFlight > 0 || this.#invalidation !== undefined;
  }

  noteAttributesTouched(): void {
    this.#attributeVersion++;
  }

  noteRead(range: Range): void {
    this.#readCount++;
    this.#cached = union(this.#cached, range);
    if (this.#isInvalidatedSinceWrite) this.#refilled = union(this.#refilled, range);
  }

  /** The record must stay the same object until the READ has been served. */
  trackRead(reading: Promise<unknown>): void {
    const end = (): number => this.#readsInFlight--;
    this.#readsInFlight++;
    reading.then(end, end);
  }

  /** Records a single-page READ. `applied` resolves once the kernel has applied its reply, and never rejects. */
  trackUntilApplied(applied: Promise<unknown>): void {
    const reads = (this.#unappliedReads ??= new Set());
    reads.add(applied);
    void applied.then(() => reads.delete(applied) && reads.size === 0 && (this.#unappliedReads = undefined));
  }

  /** Resolves once the single-page READs recorded so far are applied. Undefined if there are none to wait for. */
  untilReadsApplied(): Promise<unknown> | undefined {
    return this.#unappliedReads && Promise.all(this.#unappliedReads);
  }

  /** The largest size that the kernel may keep until the changes under way have ended. */
  get sizeBeforeChanges(): number {
    return Math.max(0, ...(this.#changes?.values() ?? []));
  }

  /** Counts like a WRITE until the returned function is called. */
  beginChange(kernelSize: number): () => void {
    let resolve = (): void => undefined;
    const change = new Promise<void>((given) => (resolve = given));
    const changes = (this.#changes ??= new Map<Promise<void>, number>()).set(change, kernelSize);
    this.#writesInFlight++;
    return () => {
      this.#writesInFlight--;
      this.#attributeVersion++;
      if (changes.delete(change) && changes.size === 0) this.#changes = undefined;
      resolve();
    };
  }

  /** Resolves once the changes begun so far have ended. Undefined if there are none. */
  untilChangesApplied(): Promise<unknown> | undefined {
    return this.#changes && Promise.all(this.#changes.keys());
  }

  beginWrite(): void {
    this.#writesInFlight++;
  }

  endWrite(): void {
    this.#writesInFlight--;
    this.#attributeVersion++;
    this.#refilled = undefined;
    this.#isInvalidatedSinceWrite = this.#invalidation !== undefined;
  }

  /** Sends an invalidation and records its effect. Without a range, only the attributes are invalidated. */
  async invalidate(range: Range | undefined, send: () => Promise<boolean>): Promise<boolean> {
    const [readCount, cached] = [this.#readCount, this.#cached];
    this.#attributeVersion++;
    if (range) this.#isInvalidatedSinceWrite = true;
    const sending = send();
    this.#invalidation = sending;
    const wasCached = await sending.finally(() => (this.#invalidation = undefined));
    if (!range || range.end < Number.MAX_SAFE_INTEGER) this.#partialInvalidationEndedMs = this.#clock.now();
    const coversAll = range && cached && range.start <= cached.start && range.end >= cached.end;
    if (coversAll && this.#readCount === readCount) this.#cached = this.#refilled = undefined;
    return wasCached;
  }

  /** Until it is removed, the pending size is lowered by each short READ that ends below it. */
  addPendingSize(size: number): Readonly<PendingSize> {
    const pending = { size };
    (this.#pendingSizes ??= new Set()).add(pending);
    return pending;
  }

  removePendingSize(pending: Readonly<PendingSize>): void {
    this.#pendingSizes?.delete(pending);
  }

  noteShortRead(end: number): void {
    for (const pending of this.#pendingSizes ?? []) pending.size = Math.min(pending.size, end);
  }
}
