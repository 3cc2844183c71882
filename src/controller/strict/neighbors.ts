import { Debouncer, sleep } from '../../base/clock.js';
import { Mutex } from '../../base/waiting.js';
import { LEASE_MS } from '../../journal/leases.js';
import type { Board } from '../../tree/tree.js';
import type { Context } from '../context.js';
import { ROOT_ID } from '../state/catalog.js';

/** The fields of a controller's board. Each is a time in milliseconds, or 0. */
const Field = {
  /** When its last lease ends. From then on, the other fields do not count. */
  LEASES_END: 0,
  /** Since when it has waited for the turn. */
  WAITING: 1,
  /** Since when it has had the turn, or is about to check that it has. */
  WRITING: 2,
  /** When it had made the changes that it wants all caches to hear of. */
  ASKED: 3,
  /** Its caches have heard of every change made before this. */
  ACKNOWLEDGED: 4,
} as const;

const BUSY_POLL_MS = 1;
const IDLE_POLL_MS = 25;
/** Polling stays fast for this long after a neighbor's turn, since writes come in runs. */
const BUSY_MS = 500;
/** Long enough for neighbors to see that the leases were given up, and that this controller did not die. */
const LINGER_MS = 10 * IDLE_POLL_MS;

type Posted = readonly number[];

const valueOf = (posted: Posted, field: number): number => posted[field] ?? 0;

/**
 * Extends turns and acknowledgements to the other controllers on this machine that have strict caches and serve the
 * same folder, one above it or one below it. Their changes arrive as outside edits. The board is polled only while
 * there are such neighbors; a controller that is alone reads it at each renewal and turn.
 */
export class Neighbors {
  readonly #context: Context;
  readonly #untilOwnCachesAcknowledged: () => Promise<void>;
  readonly #pollTimer: Debouncer;
  readonly #lingerTimer: Debouncer;
  readonly #writeLeaseMutex = new Mutex();
  readonly #posted: number[] = [];
  #board: Board | undefined;
  #opening: Promise<void> | undefined;
  /** Those whose leases were running at the last look. */
  #live = new Map<number, Posted>();
  /** Until then, the caches of a neighbor that died may go on reading. */
  #deadLeasesEndMs = 0;
  #busyUntilMs = 0;
  #isAcknowledging = false;
  #isClosed = false;

  constructor(context: Context, untilOwnCachesAcknowledged: () => Promise<void>) {
    this.#context = context;
    this.#untilOwnCachesAcknowledged = untilOwnCachesAcknowledged;
    this.#pollTimer = new Debouncer(context.clock, () => this.#inBackground(this.#readBoards()));
    this.#lingerTimer = new Debouncer(context.clock, () => this.#closeBoard());
  }

  get exist(): boolean {
    return this.#live.size > 0;
  }

  /** Has the next `announce` find the export's folder anew, since it may have been replaced. */
  reopen(): void {
    this.#opening = undefined;
  }

  /** Makes neighbors' writes wait for our caches until that time. */
  async announce(leaseEndsMs: number): Promise<void> {
    this.#lingerTimer.cancel();
    const isLater = leaseEndsMs > valueOf(this.#posted, Field.LEASES_END);
    if (isLater) await this.#post(Field.LEASES_END, leaseEndsMs);
    await (this.#opening ??= this.#openBoard());
    if (isLater) await this.#readBoards();
  }

  /** For when the last lease has ended. */
  leave(): void {
    // A time long past, since a board with nothing on it looks like that of a dead process.
    this.#inBackground(this.#post(Field.LEASES_END, 1));
    if (this.exist) this.#lingerTimer.request(LINGER_MS);
    else this.#closeBoard();
  }

  /** Resolves once no neighbor can have the turn until `releaseWriteLease`, or the turn is no longer wanted. */
  acquireWriteLease(isWanted: () => boolean): Promise<void> {
    const { clock } = this.#context;
    return this.#writeLeaseMutex.run(async () => {
      const sinceMs = clock.now();
      const isAhead = (other: Posted): boolean =>
        valueOf(other, Field.WRITING) > 0 || (valueOf(other, Field.WAITING) || Infinity) < sinceMs;
      try {
        while (isWanted()) {
          if (!this.#anyNeighbor(isAhead)) {
            // Each posts before it looks, so of two that try at once, at least one sees the other.
            await this.#post(Field.WRITING, sinceMs);
            await this.#readBoards();
            if (!this.#anyNeighbor(isAhead) && isWanted()) return;
            await this.#post(Field.WRITING, 0);
          }
          await this.#post(Field.WAITING, sinceMs);
          // At random, so that two that withdrew for each other do not meet again.
          await sleep(clock, BUSY_POLL_MS * (1 + Math.round(Math.random())));
          await this.#readBoards();
        }
      } finally {
        await this.#post(Field.WAITING, 0);
      }
    });
  }

  releaseWriteLease(): void {
    this.#inBackground(this.#post(Field.WRITING, 0));
  }

  /** Resolves once the caches of all neighbors have stored the news of every change so far, or have lost their leases. */
  async untilAcknowledged(): Promise<void> {
    const { clock } = this.#context;
    const askedMs = clock.now();
    const isWaiting = (): boolean =>
      clock.now() < this.#deadLeasesEndMs || this.#anyNeighbor((other) => !this.#hasAcknowledged(other, askedMs));
    await this.#readBoards();
    if (!isWaiting()) return;
    await this.#post(Field.ASKED, askedMs);
    try {
      // A lease that is granted from now on counts only once its cache has the news.
      while (isWaiting() && clock.now() < askedMs + LEASE_MS) {
        await sleep(clock, BUSY_POLL_MS);
        await this.#readBoards();
      }
    } finally {
      if (valueOf(this.#posted, Field.ASKED) === askedMs) await this.#post(Field.ASKED, 0);
    }
  }

  /** Our caches may not notice at once, so to neighbors this looks like a crash. */
  close(): void {
    this.#isClosed = true;
    this.#closeBoard();
  }

  async #openBoard(): Promise<void> {
    const context = this.#context;
    let board: Board | undefined;
    try {
      await context.jobs.run(async () => (board = await (await context.locator.get(ROOT_ID)).node.openBoard?.()));
    } catch (error) {
      board?.close();
      this.#opening = undefined;
      throw error;
    }
    if (this.#isClosed || valueOf(this.#posted, Field.LEASES_END) <= context.clock.now()) {
      this.#opening = undefined;
      return board?.close();
    }
    // The new board shows everything before the old one goes.
    const posting = Object.values(Field).map(async (field) => board?.post(field, valueOf(this.#posted, field)));
    this.#board?.close();
    this.#board = board;
    await Promise.all(posting);
  }

  #closeBoard(): void {
    this.#pollTimer.cancel();
    this.#lingerTimer.cancel();
    this.#board?.close();
    this.#board = this.#opening = undefined;
    this.#live = new Map();
  }

  async #post(field: number, timeMs: number): Promise<void> {
    this.#posted[field] = timeMs;
    await this.#board?.post(field, Math.floor(timeMs));
  }

  async #readBoards(): Promise<void> {
    const all = await this.#board?.read();
    if (!all || !this.#board) return;
    const nowMs = this.#context.clock.now();
    if ([...this.#live.keys()].some((neighbor) => !all.has(neighbor))) this.#deadLeasesEndMs = nowMs + LEASE_MS;
    this.#live = new Map([...all].filter(([, other]) => valueOf(other, Field.LEASES_END) > nowMs));
    if (!this.exist) return;
    if (this.#anyNeighbor((other) => valueOf(other, Field.WRITING) > 0)) this.#busyUntilMs = nowMs + BUSY_MS;
    const awaitsAcknowledgement = (other: Posted): boolean =>
      valueOf(other, Field.ASKED) > 0 && !this.#hasAcknowledged(this.#posted, valueOf(other, Field.ASKED));
    if (!this.#isAcknowledging && this.#anyNeighbor(awaitsAcknowledgement)) this.#inBackground(this.#acknowledge());
    this.#pollTimer.request(nowMs < this.#busyUntilMs ? BUSY_POLL_MS : IDLE_POLL_MS);
  }

  async #acknowledge(): Promise<void> {
    const startMs = this.#context.clock.now();
    this.#isAcknowledging = true;
    try {
      await this.#untilOwnCachesAcknowledged();
      await this.#post(Field.ACKNOWLEDGED, startMs);
    } finally {
      this.#isAcknowledging = false;
    }
  }

  /** A time in the future is from before the clock was set back, and proves nothing. */
  #hasAcknowledged(posted: Posted, askedMs: number): boolean {
    const acknowledgedMs = valueOf(posted, Field.ACKNOWLEDGED);
    return acknowledgedMs > askedMs && acknowledgedMs <= this.#context.clock.now();
  }

  #anyNeighbor(matches: (other: Posted) => boolean): boolean {
    return [...this.#live.values()].some(matches);
  }

  /** After a failure, neighbors wait for our leases to run out. */
  #inBackground(work: Promise<void>): void {
    const context = this.#context;
    work.catch((error: unknown) => {
      if (!context.jobs.isClosed && !context.jobs.unreachable)
        context.log.error({ err: error }, 'could not answer another controller');
    });
  }
}
