import { KiB, MiB } from '../base/bytes.js';
import type { Clock } from '../base/clock.js';

const MIN_BYTES = 256 * KiB;
const MAX_BYTES = 32 * MiB;
/** On a short link a queue of one round trip would be too little to keep both ends busy. */
const MIN_QUEUE_MS = 40;
/** Less than this says more about the timer than about the link. */
const MIN_SAMPLE_BYTES = 64 * KiB;
const MAX_IDLE_SHARE = 0.1;
const OPENING_HEADROOM = 3;
const OPENING_GAIN = 6;
/** Deflate takes about 40 MB/s at the sender's end. */
const SLOW_BYTES_PER_MS = 8000;
/** On a shorter link, a slow transfer is more likely that of a busy machine. */
const MIN_SLOW_ROUND_TRIP_MS = 5;

interface Moved {
  bytes: number;
  /** After compression. */
  wireBytes: number;
}

/**
 * How many bytes of bulk transfer to keep in flight in one direction. It aims at a queue of one round trip:
 * enough to fill the link, and short enough that a small request is not held up for long.
 */
export class Window {
  readonly #clock: Clock;
  readonly #roundTripMs: () => number;
  readonly #delivered: Moved = { bytes: 0, wireBytes: 0 };
  #bytes = 2 * MIN_BYTES;
  #inFlight = 0;
  #isSlow = false;
  #onTransferEnd: (() => void) | undefined;
  #hasBeenFast = false;
  #hasFilled = false;
  /** Small transfers fill it by keeping the server busy, which says nothing of what a stream could do. */
  #hasFilledByStream = false;
  #lastPieceBytes = 0;
  /** Even if one piece fills the window, since the link would stand idle for a round trip after each. */
  #needsSecondPiece = false;

  constructor(clock: Clock, roundTripMs: () => number) {
    this.#clock = clock;
    this.#roundTripMs = roundTripMs;
  }

  /** The size of the window. */
  get bytes(): number {
    return this.#bytes;
  }

  /** The expected bytes of the transfers that have begun and not ended. */
  get inFlight(): number {
    return this.#inFlight;
  }

  /** Whether the link is slow enough for compression to pay. */
  get isSlow(): boolean {
    return this.#isSlow;
  }

  get hasRoom(): boolean {
    if (this.#inFlight <= this.#lastPieceBytes) return this.#needsSecondPiece || this.#inFlight < this.#bytes;
    // A piece that barely fits would lengthen the queue by nearly its whole size.
    return this.#inFlight + this.#lastPieceBytes / 4 < this.#bytes;
  }

  /** If the window is full, `listener` is called at the end of each transfer. Each call cancels the one before. */
  notifyIfFull(listener: () => void): void {
    this.#onTransferEnd = this.hasRoom ? undefined : listener;
  }

  /**
   * Returns the function to call, with what really moved, when the transfer is over. Only a stream of bytes shows
   * how fast the link is: anything else may be waiting for the server.
   */
  begin(expectedBytes: number, isStream: boolean): (moved: Moved) => void {
    const [startMs, before] = [this.#clock.now(), { ...this.#delivered }];
    this.#inFlight += expectedBytes;
    if (isStream) this.#lastPieceBytes = expectedBytes;
    const queuedBytes = this.#inFlight;
    return ({ bytes, wireBytes }) => {
      const elapsedMs = this.#clock.now() - startMs;
      this.#inFlight -= expectedBytes;
      this.#delivered.bytes += bytes;
      this.#delivered.wireBytes += wireBytes;
      const showsLink = isStream && bytes >= MIN_SAMPLE_BYTES;
      this.#adjust(queuedBytes, expectedBytes, elapsedMs, showsLink);
      if (showsLink) this.#judge(this.#delivered.wireBytes - before.wireBytes, elapsedMs);
      this.#onTransferEnd?.();
    };
  }

  /** With room between the two limits, since compressing changes what is measured. */
  #judge(wireBytes: number, elapsedMs: number): void {
    const bytesPerMs = wireBytes / Math.max(elapsedMs - this.#roundTripMs(), 1);
    if (bytesPerMs > 2 * SLOW_BYTES_PER_MS) this.#hasBeenFast = true;
    this.#isSlow =
      !this.#hasBeenFast &&
      (this.#isSlow || (bytesPerMs < SLOW_BYTES_PER_MS && this.#roundTripMs() >= MIN_SLOW_ROUND_TRIP_MS));
  }

  /** `queuedBytes` were in flight when the transfer began, its own among them, and all had to pass before it ended. */
  #adjust(queuedBytes: number, ownBytes: number, elapsedMs: number, showsLink: boolean): void {
    if (queuedBytes < MIN_SAMPLE_BYTES) return;
    const roundTripMs = this.#roundTripMs();
    const queueMs = Math.max(elapsedMs - roundTripMs, 1);
    const headroom = Math.max(roundTripMs, MIN_QUEUE_MS) / queueMs;
    this.#needsSecondPiece = roundTripMs > (MAX_IDLE_SHARE * queueMs * this.#lastPieceBytes) / queuedBytes;
    this.#hasFilled ||= headroom < 1;
    this.#hasFilledByStream ||= showsLink && headroom < 1;
    const isOpening = showsLink ? !this.#hasFilledByStream : !this.#hasFilled;
    // At first the delay is mostly the two ends warming up, and says little of the link.
    if (isOpening && headroom > OPENING_HEADROOM)
      this.#bytes = Math.max(this.#bytes, queuedBytes * headroom * OPENING_GAIN);
    // A sample counts by its share of the window, so that the window moves about once in each round trip.
    else if (this.#hasFilled || queuedBytes * headroom > this.#bytes)
      this.#bytes += (queuedBytes * headroom - this.#bytes) * Math.min(1, ownBytes / this.#bytes);
    this.#bytes = Math.max(MIN_BYTES, Math.min(MAX_BYTES, this.#bytes));
  }
}
