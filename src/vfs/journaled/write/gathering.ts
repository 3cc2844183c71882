import { type Clock, Debouncer } from '../../../base/clock.js';
import type { OutgoingBatch } from './outgoing-batch.js';

/** The delay before shipping: long enough for a creation and its first writes to share a batch, or to cancel out. */
const GATHER_MS = 2;
/** The delay while a program keeps writing, when fewer and larger batches cost both sides less. */
const BUSY_GATHER_MS = { least: 15, most: 60 };
/** The delay while a large file is shipped as a delta, when the answer to each batch costs more than the batch. */
const DELTA_GATHER_MS = 300;

/** Delays shipping, so that a batch can gather. */
export class Gathering {
  readonly #clock: Clock;
  readonly #timer: Debouncer;
  #lastShippedMs = -Infinity;
  #wasDelta = false;

  constructor(clock: Clock, ship: () => void) {
    this.#clock = clock;
    this.#timer = new Debouncer(clock, ship);
  }

  request(roundTripMs: number): void {
    const usualMs = Math.min(Math.max(roundTripMs / 3, BUSY_GATHER_MS.least), BUSY_GATHER_MS.most);
    const busyMs = this.#wasDelta ? DELTA_GATHER_MS : usualMs;
    this.#timer.request(this.#clock.now() - this.#lastShippedMs < busyMs ? busyMs : GATHER_MS);
  }

  requestAtOnce(): void {
    this.#timer.request(0);
  }

  noteShipped({ bytes, copiedBytes }: OutgoingBatch): void {
    this.#lastShippedMs = this.#clock.now();
    this.#wasDelta = copiedBytes > 8 * bytes;
  }

  cancel(): void {
    this.#timer.cancel();
  }
}
