/**
 * Extends the write lease and its acknowledgements to neighbors: the other controllers on this machine that have strict
 * caches and serve the same folder, an ancestor or a descendant. Each controller posts its state on a board that the
 * others read. A neighbor's changes arrive as outside edits.
 *
 * - Among all neighbors, at most one controller has the write lease.
 * - `untilAcknowledged` resolves only when the neighbors' caches have stored the records of the changes, or their
 *   leases have run out. If a neighbor dies, its caches' leases are waited out.
 *
 * The boards are polled only while there are neighbors. A controller that is alone reads them at each renewal, and when
 * the write lease is acquired or released.
 */
import { Debouncer, sleep } from '../../base/clock.js';
import { Mutex } from '../../base/waiting.js';
import { LEASE_MS } from '../../journal/leases.js';
import type { Board } from '../../tree/tree.js';
import type { Context } from '../context.js';
import { ROOT_ID } from '../state/catalog.js';

/** The fields of a controller's board. Each is a time in milliseconds, or 0. */
const Field = {
  /** When the last lease of the controller's caches ends. After that time, the other fields are ignored. */
  LEASES_END: 0,
  /** Since when the controller has waited for the write lease. */
  WAITING: 1,
  /** Set while the controller has the write lease, or is about to check whether it may take it. */
  WRITING: 2,
  /** The controller asks its neighbors to acknowledge the changes made before this time. */
  ASKED: 3,
  /** The controller's caches have stored the records of every change made before this time. */
  ACKNOWLEDGED: 4,
} as const;

const BUSY_POLL_MS = 1;
const IDLE_POLL_MS = 25;
/** Polling stays fast for this long after a neighbor had the write lease, since writes come in bursts. */
const BUSY_MS = 500;
/** How long the board stays open after the last lease, so that neighbors see a release and do not assume a crash. */
const LINGER_MS = 10 * IDLE_POLL_MS;

type Posted = readonly number[];

const valueOf = (posted: Posted, field: number): number => posted[field] ?? 0;

export class Neighbors {
  readonly #context: Context;
  readonly #untilOwnCachesAcknowledged: () => Promise<void>;
  readonly #pollTimer: Debouncer;
  readonly #lingerTimer: Debouncer;
  readonly #writeLeaseMutex = new Mutex();
  readonly #posted: number[] = [];
  #board: Board | undefined;
  #opening: Promise<void> | undefined;
  /** The boards of the neighbors that had running leases when the boards were last read. */
  #live = new Map<number, Posted>();
  /** Until this time, the caches of a neighbor that died may still answer reads. */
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

  /** Makes the next `announce` open the board again, since the export's folder may have been replaced. */
  reopen(): void {
    this.#opening = undefined;
  }

  /** Makes the neighbors' writes wait for this controller's caches, until `leaseEndsMs`. */
  async announce(leaseEndsMs: number): Promise<void> {
    this.#lingerTimer.cancel();
    const isLater = leaseEndsMs > valueOf(this.#posted, Field.LEASES_END);
    if (isLater) await this.#post(Field.LEASES_END, leaseEndsMs);
    await (this.#opening ??= this.#openBoard());
    if (isLater) await this.#readBoards();
  }

  /** Call it when the last lease of this controller has ended. */
  leave(): void {
    // The time is 1 rather than 0, since an empty board looks like that of a dead process.
    this.#inBackground(this.#post(Field.LEASES_END, 1));
    if (this.exist) this.#lingerTimer.request(LINGER_MS);
    else this.#closeBoard();
  }

  /**
   * Resolves once this controller has the write lease, which it keeps until `releaseWriteLease`, or once `isWanted`
   * returns false.
   */
  acquireWriteLease(isWanted: () => boolean): Promise<void> {
    const { clock } = this.#context;
    return this.#writeLeaseMutex.run(async () => {
      const sinceMs = clock.now();
      const isAhead = (other: Posted): boolean =>
        valueOf(other, Field.WRITING) > 0 || (valueOf(other, Field.WAITING) || Infinity) < sinceMs;
      try {
        while (isWanted()) {
          if (!this.#anyNeighbor(isAhead)) {
            // Each controller posts before it reads, so of two that try at once, at least one sees the other.
            await this.#post(Field.WRITING, sinceMs);
            await this.#readBoards();
            if (!this.#anyNeighbor(isAhead) && isWanted()) return;
            await this.#post(Field.WRITING, 0);
          }
          await this.#post(Field.WAITING, sinceMs);
          // The delay is random, so that two controllers that both backed off do not collide again.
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

  /**
   * Resolves once the caches of all neighbors have stored the records of every change so far, or have lost their
   * leases.
   */
  async untilAcknowledged(): Promise<void> {
    const { clock } = this.#context;
    const askedMs = clock.now();
    const isWaiting = (): boolean =>
      clock.now() < this.#deadLeasesEndMs || this.#anyNeighbor((other) => !this.#hasAcknowledged(other, askedMs));
    await this.#readBoards();
    if (!isWaiting()) return;
    await this.#post(Field.ASKED, askedMs);
    try {
      // The wait is at most `LEASE_MS`, since a lease granted later is valid only once its cache has stored the
      // records.
      while (isWaiting() && clock.now() < askedMs + LEASE_MS) {
        await sleep(clock, BUSY_POLL_MS);
        await this.#readBoards();
      }
    } finally {
      if (valueOf(this.#posted, Field.ASKED) === askedMs) await this.#post(Field.ASKED, 0);
    }
  }

  /**
   * Leaves no sign of a release. This controller's caches may still answer reads, so neighbors must wait as after a
   * crash.
   */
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
    // The fields are posted on the new board before the old one is closed, so that neighbors see no gap.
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

  /** A failure is only logged: neighbors then wait for this controller's leases to run out. */
  #inBackground(work: Promise<void>): void {
    const context = this.#context;
    work.catch((error: unknown) => {
      if (!context.jobs.isClosed && !context.jobs.trust.unreachable)
        context.log.error({ err: error }, 'could not answer another controller');
    });
  }
}
