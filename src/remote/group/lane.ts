import type { Clock } from '../../base/clock.js';

/** The weight that the samples so far keep at each new one. */
const DECAY = 0.9;
/** A speed is kept for at least this many times as long as the last transfer took. */
const KEEP_FACTOR = 2;

/** The load and the speed of the link to one member. */
export class Lane {
  readonly #clock: Clock;
  readonly #forgetMs: number;
  #inFlight = 0;
  #bytes = 0;
  #busyMs = 0;
  #lastTookMs = 0;
  /** When the last transfer ended, or the link last stopped being idle. */
  #lastMs = -Infinity;

  /** After `forgetMs` without a transfer, the speed is measured afresh. */
  constructor(clock: Clock, forgetMs: number) {
    this.#forgetMs = forgetMs;
    this.#clock = clock;
  }

  get inFlight(): number {
    return this.#inFlight;
  }

  /** Undefined until a transfer has ended. */
  get bytesPerMs(): number | undefined {
    return this.#bytes > 0 && !this.#isOutdated ? this.#bytes / Math.max(this.#busyMs, 1) : undefined;
  }

  /** `sizeOf` gives the bytes that a transfer has brought. */
  async carry<T>(bytes: number, transfer: Promise<T>, sizeOf: (result: T) => number): Promise<T> {
    if (this.#isOutdated) this.#bytes = this.#busyMs = 0;
    if (this.#inFlight === 0) this.#lastMs = this.#clock.now();
    this.#inFlight += bytes;
    try {
      const result = await transfer;
      this.#bytes = DECAY * this.#bytes + sizeOf(result);
      this.#lastTookMs = Math.max(0, this.#clock.now() - this.#lastMs);
      this.#busyMs = DECAY * this.#busyMs + this.#lastTookMs;
      return result;
    } finally {
      this.#inFlight -= bytes;
      this.#lastMs = this.#clock.now();
    }
  }

  get #isOutdated(): boolean {
    return (
      this.#inFlight === 0 &&
      Math.abs(this.#clock.now() - this.#lastMs) > Math.max(this.#forgetMs, KEEP_FACTOR * this.#lastTookMs)
    );
  }
}
