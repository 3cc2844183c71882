/**
 * The pinned nodes that have yet to be fetched. Work that changes on the server keep adding must not starve a caller
 * who waits for the queue, so:
 * - Each node has a *turn*, and a caller waits only for the nodes whose turn began before its call.
 * - A file that changes faster than it can be fetched is reported, so that it can be given up for now.
 * - A file that has just been fetched again rests for a time in proportion, which bounds what its changes cost.
 */
import { LRUCache } from 'lru-cache';
import { MiB } from '../../../base/bytes.js';
import type { Clock } from '../../../base/clock.js';

/** The turn of work that every caller waits for. */
export const FIRST_TURN = 0;
/** A burst of changes to one file that is shorter than this is waited out. */
const PATIENCE_MS = 5000;
const MAX_RESTARTS = 4;
const REFRESH_BYTES_PER_MS = (4 * MiB) / 1000;
const LEAST_REST_MS = 1000;

interface Work {
  turn: number;
  fetchesInFlight: number;
  restarts: number;
  sinceMs: number;
}

export class PinQueue {
  readonly #clock: Clock;
  /** The nodes that may be incomplete, each with the offset up to which its bytes have been requested. */
  readonly #wanted = new Map<number, number>();
  /** The nodes that are wanted, or have fetches in flight. */
  readonly #work = new Map<number, Work>();
  readonly #restsUntilMs = new LRUCache<number, number>({ max: 4096 });
  readonly #resting = new Set<number>();
  #turn = FIRST_TURN;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  get wanted(): ReadonlyMap<number, number> {
    return this.#wanted;
  }

  /** The turn for work that a change has only just caused. */
  get turn(): number {
    return this.#turn;
  }

  /** Returns the turn that has ended. */
  endTurn(): number {
    return this.#turn++;
  }

  /** Undefined if the node is not in the queue. */
  turnOf(ino: number): number | undefined {
    return this.#work.get(ino)?.turn;
  }

  isDoneThrough(turn: number): boolean {
    for (const work of this.#work.values()) if (work.turn <= turn) return false;
    return true;
  }

  /** Has the node fetched from its start. One that is in the queue already keeps its turn, if that is earlier. */
  add(ino: number, turn: number): void {
    const work = this.#work.get(ino) ?? { turn, fetchesInFlight: 0, restarts: 0, sinceMs: this.#clock.now() };
    work.turn = Math.min(work.turn, turn);
    this.#work.set(ino, work);
    this.#wanted.set(ino, 0);
    this.#resting.delete(ino);
  }

  advance(ino: number, askedTo: number): void {
    this.#wanted.set(ino, askedTo);
  }

  /** Nothing more is to be requested of the node. */
  remove(ino: number): void {
    this.#wanted.delete(ino);
    if (this.#work.get(ino)?.fetchesInFlight === 0) this.#work.delete(ino);
  }

  /** Keeps a wanted node in the queue until the returned function is called. */
  beginFetch(ino: number): () => void {
    const work = this.#work.get(ino) as Work;
    work.fetchesInFlight++;
    return () => {
      work.fetchesInFlight--;
      if (!this.#wanted.has(ino)) this.remove(ino);
    };
  }

  /** The files that have changed, and are added again once they have rested. */
  get resting(): ReadonlySet<number> {
    return this.#resting;
  }

  /** Lengthens the file's next rest, for bytes that are being fetched again. */
  charge(ino: number, bytes: number): void {
    const fromMs = Math.max(this.#restsUntilMs.get(ino) ?? 0, this.#clock.now());
    this.#restsUntilMs.set(ino, fromMs + bytes / REFRESH_BYTES_PER_MS);
  }

  needsRest(ino: number): boolean {
    return !this.#work.has(ino) && (this.#restsUntilMs.get(ino) ?? 0) > this.#clock.now() + LEAST_REST_MS;
  }

  rest(ino: number): void {
    this.remove(ino);
    this.#resting.add(ino);
  }

  /** Ends the rest of the files that have had enough, or of `all`, and returns them. */
  wake(all: boolean): number[] {
    const woken = [...this.#resting].filter((ino) => all || (!this.#work.has(ino) && !this.needsRest(ino)));
    for (const ino of woken) this.#resting.delete(ino);
    return woken;
  }

  /** Notes that the file has changed. Returns true if that has long kept its fetch from ending. */
  keepsChanging(ino: number): boolean {
    const work = this.#work.get(ino);
    return work !== undefined && ++work.restarts >= MAX_RESTARTS && this.#clock.now() - work.sinceMs >= PATIENCE_MS;
  }
}
