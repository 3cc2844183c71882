import { Debouncer } from '../../../base/clock.js';
import { BEFORE_ALL } from '../../../store/oplog.js';
import type { Context } from '../../cache/context.js';

const RETRY_MS = 30_000;

/** Decides when parked operations get another try. */
export class Retries {
  readonly #context: Context;
  readonly #onRetry: () => void;
  readonly #timer: Debouncer;
  readonly #ids = new Set<number>();
  #lastProbed = BEFORE_ALL;
  /** The operations of the last `retryAll` that have yet to be tried. */
  readonly #round = new Set<number>();
  #hasRoundFailed = false;

  constructor(context: Context, onRetry: () => void) {
    this.#context = context;
    this.#onRetry = onRetry;
    this.#timer = new Debouncer(context.clock, () => this.probe());
  }

  /** Whether the parked operation gets one more try. */
  has(id: number): boolean {
    return this.#ids.has(id);
  }

  noteFailed(id: number): void {
    this.#ids.delete(id);
    this.#round.delete(id);
    this.#hasRoundFailed = true;
  }

  /**
   * A parked operation has been applied, so all others deserve a try. If it was one of a round, the rest of that round
   * are about to get theirs. Returns true if some have failed in it already, and so need another round after it.
   */
  noteSucceeded(id: number): boolean {
    this.#ids.delete(id);
    if (this.#round.delete(id)) return this.#hasRoundFailed;
    this.retryAll();
    return false;
  }

  retryAll(): void {
    this.#ids.clear();
    this.#round.clear();
    this.#hasRoundFailed = false;
    for (const { id } of this.#context.store.oplog.parked()) {
      this.#ids.add(id);
      this.#round.add(id);
    }
    if (this.#ids.size > 0) this.#onRetry();
  }

  /** Retries one parked operation, a different one each time. If it succeeds, writeback retries all the others. */
  probe(): void {
    const parked = this.#context.store.oplog.parked();
    const next = parked.find(({ id }) => id > this.#lastProbed) ?? parked[0];
    if (!next) return;
    this.#lastProbed = next.id;
    this.#ids.add(next.id);
    this.probeLater();
    this.#onRetry();
  }

  probeLater(): void {
    this.#timer.request(RETRY_MS);
  }

  stop(): void {
    this.#timer.cancel();
  }
}
