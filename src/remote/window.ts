import { KiB, MiB } from '../base/bytes.js';
import type { Clock } from '../base/clock.js';

const MIN_BYTES = 256 * KiB;
const MAX_BYTES = 32 * MiB;
/** On a short link a queue of one round trip would be too little to keep both ends busy. */
const MIN_QUEUE_MS = 40;
/** Less than this says more about the timer than about the link. */
const MIN_SAMPLE_BYTES = 64 * KiB;

/**
 * How many bytes of bulk transfer to keep in flight in one direction. It aims at a queue of one round trip:
 * enough to fill the link, and short enough that a small request is not held up for long.
 */
export class Window {
  bytes = 2 * MIN_BYTES;
  inFlight = 0;

  readonly #clock: Clock;
  readonly #roundTripMs: () => number;
  #delivered = 0;

  constructor(clock: Clock, roundTripMs: () => number) {
    this.#clock = clock;
    this.#roundTripMs = roundTripMs;
  }

  get hasRoom(): boolean {
    return this.inFlight < this.bytes;
  }

  /** Returns the function to call, with the bytes that really moved, when the transfer is over. */
  begin(expectedBytes: number): (bytes: number) => void {
    const [startMs, deliveredBefore] = [this.#clock.now(), this.#delivered];
    this.inFlight += expectedBytes;
    return (bytes) => {
      this.inFlight -= expectedBytes;
      this.#delivered += bytes;
      this.#adjust(this.#delivered - deliveredBefore, this.#clock.now() - startMs, bytes);
    };
  }

  #adjust(deliveredBytes: number, elapsedMs: number, ownBytes: number): void {
    if (deliveredBytes < MIN_SAMPLE_BYTES) return;
    const roundTripMs = this.#roundTripMs();
    const fitting = (deliveredBytes * Math.max(roundTripMs, MIN_QUEUE_MS)) / Math.max(elapsedMs - roundTripMs, 1);
    // A sample counts by its share of the window, so that the window moves about once in each round trip.
    const weight = Math.min(1, ownBytes / Math.min(this.bytes, 2 * deliveredBytes));
    this.bytes = Math.max(MIN_BYTES, this.bytes + (Math.min(MAX_BYTES, fitting) - this.bytes) * weight);
  }
}
