import { KiB, MiB } from '../base/bytes.js';
import type { Clock } from '../base/clock.js';

const MIN_BYTES = 256 * KiB;
const MAX_BYTES = 32 * MiB;
const LARGEST_READ_BYTES = MiB;
/** The least queueing delay to aim at. On a short link, one round trip's worth would not keep both ends busy. */
const MIN_QUEUE_MS = 40;
/** The timing of a smaller transfer says more about the timer than about the link. */
const MIN_SAMPLE_BYTES = 64 * KiB;
/** The share of a piece's sending time for which the link may idle between pieces, before two are kept in flight. */
const MAX_IDLE_SHARE = 0.1;
/**
 * Until the link is first filled, a queue this many times below the target makes the window jump, by the gain below.
 */
const OPENING_HEADROOM = 3;
const OPENING_GAIN = 6;
/** A link below this speed is worth compressing for. Deflate runs at about 40 MB/s at the sender's end. */
const SLOW_BYTES_PER_MS = 8000;
/** With a shorter round trip, a slow transfer more likely means a busy machine than a slow link. */
const MIN_SLOW_ROUND_TRIP_MS = 5;

interface Moved {
  bytes: number;
  /** After compression. */
  wireBytes: number;
}

/** What one transfer has shown of the link. */
interface Sample {
  /** The bytes expected of all transfers in flight when it began, its own included. They were ahead of its end. */
  queuedBytes: number;
  /** How many of those really came. A listing, for one, may be far smaller than expected. */
  crossedBytes: number;
  ownBytes: number;
  elapsedMs: number;
  showsLink: boolean;
}

/**
 * Flow control: how many bytes of bulk transfer to keep in flight in one direction. The window aims at a queueing delay
 * of one round trip, which fills the link and does not hold up a small request for long. A "piece" is one transfer of a
 * stream of file data.
 */
export class Window {
  readonly #clock: Clock;
  readonly #roundTripMs: () => number;
  readonly #delivered: Moved = { bytes: 0, wireBytes: 0 };
  #bytes = 2 * MIN_BYTES;
  #lanes = 1;
  #inFlight = 0;
  #reserved = 0;
  #isSlow = false;
  #onTransferEnd: (() => void) | undefined;
  #hasBeenFast = false;
  #hasFilled = false;
  /**
   * Kept apart from `#hasFilled`: small transfers queue up at a busy server, which says nothing of the link's speed.
   */
  #hasFilledByStream = false;
  #lastPieceBytes = 0;
  /** Allow a second piece even if one fills the window, since the link would idle for a round trip after each. */
  #needsSecondPiece = false;

  constructor(clock: Clock, roundTripMs: () => number) {
    this.#clock = clock;
    this.#roundTripMs = roundTripMs;
  }

  /** The size of the window. */
  get bytes(): number {
    return this.#bytes;
  }

  /** Over how many links the transfers are spread. Each needs pieces of its own in flight. */
  get lanes(): number {
    return this.#lanes;
  }

  setLanes(lanes: number): void {
    this.#lanes = lanes;
    this.#bytes = Math.max(this.#bytes, this.#leastBytes);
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
    const taken = this.#inFlight + this.#reserved;
    if (taken <= this.#lastPieceBytes) return this.#needsSecondPiece || taken < this.#bytes;
    // A piece that barely fits would lengthen the queue by nearly its whole size.
    return taken + this.#lastPieceBytes / 4 < this.#bytes;
  }

  /** If the window is full, `listener` is called at the end of each transfer. Each call cancels the one before. */
  notifyIfFull(listener: () => void): void {
    this.#onTransferEnd = this.hasRoom ? undefined : listener;
  }

  /** Takes room for bytes that may never move, and whose timing so says nothing of the link. Returns how to free it. */
  reserve(bytes: number): () => void {
    this.#reserved += bytes;
    return () => {
      this.#reserved -= bytes;
      this.#onTransferEnd?.();
    };
  }

  /**
   * Starts a transfer. Returns the function to call when it ends, with the bytes that really moved. Only a stream of
   * file data shows how fast the link is: any other transfer may be waiting for the server.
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
      const crossedBytes = Math.min(queuedBytes, this.#delivered.bytes - before.bytes);
      this.#adjust({ queuedBytes, crossedBytes, ownBytes: expectedBytes, elapsedMs, showsLink });
      if (showsLink) this.#classifySpeed(this.#delivered.wireBytes - before.wireBytes, elapsedMs);
      this.#onTransferEnd?.();
    };
  }

  /** Decides `isSlow`. The thresholds for slow and fast lie apart, since compressing changes the measured speed. */
  #classifySpeed(wireBytes: number, elapsedMs: number): void {
    const bytesPerMs = wireBytes / Math.max(elapsedMs - this.#roundTripMs(), 1);
    if (bytesPerMs > 2 * SLOW_BYTES_PER_MS) this.#hasBeenFast = true;
    this.#isSlow =
      !this.#hasBeenFast &&
      (this.#isSlow || (bytesPerMs < SLOW_BYTES_PER_MS && this.#roundTripMs() >= MIN_SLOW_ROUND_TRIP_MS));
  }

  /** Resizes the window after a transfer. */
  #adjust({ queuedBytes, crossedBytes, ownBytes, elapsedMs, showsLink }: Sample): void {
    if (queuedBytes < MIN_SAMPLE_BYTES) return;
    const roundTripMs = this.#roundTripMs();
    const queueMs = Math.max(elapsedMs - roundTripMs, 1);
    const headroom = Math.max(roundTripMs, MIN_QUEUE_MS) / queueMs;
    this.#needsSecondPiece = roundTripMs > (MAX_IDLE_SHARE * queueMs * this.#lastPieceBytes) / queuedBytes;
    this.#hasFilled ||= headroom < 1;
    this.#hasFilledByStream ||= showsLink && headroom < 1;
    const isOpening = showsLink ? !this.#hasFilledByStream : !this.#hasFilled;
    // Early delays are mostly the two ends warming up, and understate the link, so the window overshoots on purpose.
    if (isOpening && headroom > OPENING_HEADROOM)
      this.#bytes = Math.max(this.#bytes, crossedBytes * headroom * OPENING_GAIN);
    // A sample is weighted by its share of the window, so that the window adjusts about once in each round trip.
    else if (this.#hasFilled || queuedBytes * headroom > this.#bytes)
      this.#bytes += (queuedBytes * headroom - this.#bytes) * Math.min(1, ownBytes / this.#bytes);
    this.#bytes = Math.max(this.#leastBytes, Math.min(MAX_BYTES, this.#bytes));
  }

  /** With several links, the others must have work while a program waits for the last piece of its read. */
  get #leastBytes(): number {
    return this.#lanes === 1 ? MIN_BYTES : Math.min(MAX_BYTES, this.#lanes * MIN_BYTES + LARGEST_READ_BYTES);
  }
}
