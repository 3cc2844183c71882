import { FsError, Unreachable } from '../../base/errors.js';
import { Signal } from '../../base/waiting.js';
import type { Tracking } from '../tracking/tracking.js';

/** Whether the export can be reached, and whether the catalog is trusted, that is, known to reflect the tree. */
export class Trust {
  /** Fires when the catalog stops being trusted, or the export is reachable again. Both call for a scan. */
  readonly distrusted = new Signal();

  readonly #tracking: Tracking;
  readonly #onTrusted: () => void;
  readonly #changed = new Signal();
  #unreachable: string | undefined;
  #isTrusted = false;
  #distrustCount = 0;
  #unscanned = 0;
  #isClosed = false;
  #onUnreachable: () => void = () => undefined;

  constructor(tracking: Tracking, onTrusted: () => void) {
    this.#tracking = tracking;
    this.#onTrusted = onTrusted;
    tracking.tree.onUnreachable?.((reason) => this.markUnreachable(reason));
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

  /** Why the tree cannot be reached, or is not the export. While this is set, jobs fail instead of waiting. */
  get unreachable(): string | undefined {
    return this.#unreachable;
  }

  /** The listener is called each time the tree becomes unreachable. */
  onUnreachable(listener: () => void): void {
    this.#onUnreachable = listener;
  }

  /**
   * Throws ENOTCONN while the export is unreachable, since caches of every release treat that error as being offline.
   */
  checkAvailable(): void {
    if (this.#unreachable) throw new FsError('ENOTCONN', `the export is unavailable: ${this.#unreachable}`);
  }

  /** Resolves once it is known whether a job can run. Call `checkReachable` afterwards. */
  untilDecided(): Promise<void> {
    return this.#changed.until(() => this.#isTrusted || this.#isClosed || this.#unreachable !== undefined);
  }

  checkReachable(): void {
    if (this.#unreachable) throw new Unreachable(new FsError('ENODEV', this.#unreachable));
  }

  markTrusted(): void {
    this.#isTrusted = true;
    this.#onTrusted();
    this.#changed.notify();
  }

  distrust(): void {
    this.#tracking.outside.clearLostEvents();
    this.#isTrusted = false;
    this.#distrustCount++;
    this.distrusted.notify();
  }

  markReachable(): void {
    this.#unreachable = undefined;
  }

  /**
   * Once the tree is back, the interrupted operation is recovered as after a restart, and a scan finds what changed.
   */
  markUnreachable(reason: string): void {
    const before = this.#unreachable;
    this.#unreachable = reason;
    if (reason !== before && !this.#isClosed) this.#tracking.log.warn({ reason }, 'the export is unavailable');
    if (before === undefined) {
      this.distrust();
      this.#onUnreachable();
    }
    this.#changed.notify();
  }

  /** Wakes everything that waits, since no scan will follow. */
  close(): void {
    this.#isClosed = true;
    this.#changed.notify();
    this.distrusted.notify();
  }
}
