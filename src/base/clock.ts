export type Cancel = () => void;

/** The source of time and timers. It is passed to all code that needs either, so that a simulation can replace it. */
export interface Clock {
  /** Milliseconds since 1970. */
  now(): number;
  /** Nanoseconds since 1970, for file times. */
  stamp(): bigint;
  after(delayMs: number, run: () => void): Cancel;
}

let lastStamp = 0n;

export const systemClock: Clock = {
  now: () => Date.now(),

  stamp() {
    const now = BigInt(Date.now()) * 1_000_000n;
    // Two changes within a millisecond still get different times, which make and git rely on.
    lastStamp = now <= lastStamp && lastStamp - now < 1_000_000n ? lastStamp + 1000n : now;
    return lastStamp;
  },

  after(delayMs, run) {
    if (delayMs <= 0) {
      const immediate = setImmediate(run);
      return () => clearImmediate(immediate);
    }
    const timeout = setTimeout(run, delayMs);
    return () => clearTimeout(timeout);
  },
};

export function sleep(clock: Clock, delayMs: number): Promise<void> {
  return new Promise((resolve) => clock.after(delayMs, resolve));
}

export function every(clock: Clock, periodMs: number, run: () => void): Cancel {
  let cancel: Cancel;
  const tick = (): void => {
    cancel = clock.after(periodMs, tick);
    run();
  };
  cancel = clock.after(periodMs, tick);
  return () => cancel();
}

/** Merges any number of requests into one run of a callback. Later requests do not postpone the run. */
export class Debouncer {
  readonly #clock: Clock;
  readonly #run: () => void;
  #cancel: Cancel | undefined;

  constructor(clock: Clock, run: () => void) {
    this.#clock = clock;
    this.#run = run;
  }

  get isPending(): boolean {
    return this.#cancel !== undefined;
  }

  request(delayMs: number): void {
    this.#cancel ??= this.#clock.after(delayMs, () => {
      this.#cancel = undefined;
      this.#run();
    });
  }

  cancel(): void {
    this.#cancel?.();
    this.#cancel = undefined;
  }
}
