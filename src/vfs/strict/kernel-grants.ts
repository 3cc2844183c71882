/**
 * What a strict cache lets the kernel keep, and how it takes that back.
 *
 * - Attributes are granted for a moment, within the lease. They are expired in the same instant as the store changes,
 *   which takes no lock in the kernel.
 * - The bytes of a large file are kept for opens that only read. The kernel checks the attributes before it serves them:
 *   see `Filesystem.cachesUnderLease`.
 * - Names are not kept. To invalidate one takes its folder's lock, and the holder of that may be waiting for the write lease.
 */
import { KiB } from '../../base/bytes.js';
import { sleep } from '../../base/clock.js';
import { WHOLE_FILE } from '../../store/extents.js';
import { sizeOf } from '../../store/nodes.js';
import type { Context } from '../cache/context.js';
import type { Invalidator, OpenedFile, OpenRequest } from '../filesystem.js';

/** Short, since the kernel's clock stops while the machine sleeps, and the lease's does not. */
export const GRANT_MS = 100;
/** A file up to this size takes one request to read anyway, and that request sees a write wholly or not at all. */
const UNCACHED_BYTES = 128 * KiB;
/** If the kernel still lacks an inode after this long, it is assumed to have discarded the reply. */
const ABSENT_LIMIT_MS = 2000;

export class KernelGrants {
  readonly #context: Context;
  /** Inodes whose attributes have been granted, and not expired since. */
  readonly #granted = new Set<number>();
  /** Inodes that have been opened with caching. */
  readonly #paged = new Set<number>();
  #expireNow: Invalidator['expireNow'];
  /** How many inodes could not be expired, because the reply that creates them has yet to be applied. */
  #absent = 0;
  /** How many waits for pages to be dropped are under way. */
  #dropping = 0;

  constructor(context: Context) {
    this.#context = context;
    context.kernel.onNodeChange((ino) => this.#noteChange(ino));
  }

  attach({ expireNow }: Invalidator): void {
    this.#expireNow = expireNow;
  }

  /** Until this is true again, the kernel may show the state before a change, so no reply may show the state after it. */
  get areExpired(): boolean {
    return this.#absent === 0;
  }

  /** Whether the stale pages are gone too, which mappings and splice(2) read without a check. */
  get areSettled(): boolean {
    return this.#absent === 0 && this.#dropping === 0;
  }

  /** Returns how long the kernel may keep the attributes. */
  grant(ino: number): number {
    if (!this.#expireNow) return 0;
    this.#granted.add(ino);
    return GRANT_MS;
  }

  async cachingFor(ino: number, { write, truncate }: OpenRequest): Promise<OpenedFile['caching']> {
    const { store, kernel } = this.#context;
    if (!this.#expireNow || write || truncate || sizeOf(store.nodes.get(ino)) <= UNCACHED_BYTES) return 'never';
    if (!this.#paged.has(ino)) {
      this.#paged.add(ino);
      // A private mapping may have left pages, which this mount's writes have passed by.
      kernel.nodeChanged(ino, WHOLE_FILE);
    }
    await kernel.nodeSettled(ino);
    return 'keep';
  }

  /** Call it as soon as a change through this mount is in the store. The kernel would notice only with the reply. */
  noteOwnChange(): void {
    for (const ino of this.#granted) this.#expire(ino);
  }

  /** The same, for a change that may be one of the file's bytes. Writes bypass the kernel's pages. */
  noteOwnEdit(ino: number): void {
    if (this.#paged.has(ino)) this.#context.kernel.nodeChanged(ino, WHOLE_FILE);
  }

  /** For a lease that has ended. Mappings and splice(2) would go on reading the pages, and so would a holder of a lost lock. */
  dropAllPages(): void {
    for (const ino of this.#paged) this.#context.kernel.nodeChanged(ino, WHOLE_FILE);
  }

  async untilDropped(ino: number): Promise<void> {
    if (this.#paged.has(ino)) await this.#context.kernel.nodeSettled(ino);
  }

  forget(ino: number): void {
    this.#granted.delete(ino);
    this.#paged.delete(ino);
  }

  #noteChange(ino: number): void {
    this.#expire(ino);
    if (!this.#paged.has(ino)) return;
    this.#dropping++;
    // The kernel cache reports a failure itself.
    void Promise.allSettled([this.untilDropped(ino)]).then(() => {
      this.#dropping--;
      this.#context.link.changed.notify();
    });
  }

  #expire(ino: number): void {
    const wasGranted = this.#granted.delete(ino);
    if (!this.#tryToExpire(ino) && wasGranted) void this.#expireOnceThere(ino);
  }

  #tryToExpire(ino: number): boolean {
    try {
      return this.#expireNow?.(ino) ?? true;
    } catch (error) {
      this.#context.report(error);
      return false;
    }
  }

  async #expireOnceThere(ino: number): Promise<void> {
    const { clock, kernel, link } = this.#context;
    const endMs = clock.now() + ABSENT_LIMIT_MS;
    this.#absent++;
    do await sleep(clock, 1);
    while (kernel.holds(ino) && clock.now() < endMs && !this.#tryToExpire(ino));
    this.#absent--;
    link.changed.notify();
  }
}
