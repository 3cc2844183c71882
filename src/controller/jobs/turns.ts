import { type Clock, sleep } from '../../base/clock.js';
import { Signal } from '../../base/waiting.js';

/** Runs a job as a guest. Resolves to false if the job must still have its turn. It must not throw. */
export type Visit = () => Promise<boolean>;

type Waiter = (hasTurn: boolean) => void;

/** The queue of jobs, first in, first out. Those that only read the tree can leave it early, as guests of the running job. */
export class Turns {
  readonly #clock: Clock;
  readonly #waiting = new Set<Waiter>();
  /** The waiters that have yet to be tried as guests. */
  readonly #visits = new Map<Waiter, Visit>();
  readonly #changed = new Signal();
  #isTaken = false;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Resolves to true when it is the caller's turn, which it must `pass` on, or to false once `visit` has done the job. */
  take(visit?: Visit): Promise<boolean> {
    return new Promise((waiter) => {
      if (!this.#isTaken) return waiter((this.#isTaken = true));
      this.#waiting.add(waiter);
      if (!visit) return;
      this.#visits.set(waiter, visit);
      this.#changed.notify();
    });
  }

  pass(): void {
    const [next] = this.#waiting;
    if (next) this.#dismiss(next, true);
    else this.#isTaken = false;
  }

  /** For the job whose turn it is: waits for the call, and meanwhile passes each visit to `host`. */
  async hostDuring<T>(call: Promise<T>, host: (visit: Visit) => Promise<boolean>): Promise<T> {
    let isOver = false;
    const serve = async (): Promise<void> => {
      while (!isOver) {
        const [guest] = this.#visits;
        if (!guest) await this.#changed.next();
        else await this.#serve(guest[0], guest[1], host);
      }
    };
    const serving = serve();
    // The failure is thrown below, once the call has ended.
    serving.catch(() => undefined);
    try {
      return await call;
    } finally {
      isOver = true;
      this.#changed.notify();
      await serving;
    }
  }

  async #serve(waiter: Waiter, visit: Visit, host: (visit: Visit) => Promise<boolean>): Promise<void> {
    this.#visits.delete(waiter);
    if (await host(visit)) this.#dismiss(waiter, false);
    await sleep(this.#clock, 0);
  }

  #dismiss(waiter: Waiter, hasTurn: boolean): void {
    this.#waiting.delete(waiter);
    this.#visits.delete(waiter);
    waiter(hasTurn);
  }
}
