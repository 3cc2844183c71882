import { uptime } from 'node:os';

export const MS_IN_NS = 1_000_000n;

export type Cancel = () => void;

/** The source of time and timers. It is passed to all code that needs either, so that a simulation can replace it. */
export interface Clock {
  /** Milliseconds since 1970. */
  now(): number;
  /** Nanoseconds since 1970, for file times. */
  stamp(): bigint;
  after(delayMs: number, run: () => void): Cancel;
  /** How far the clock has been set forward, in all, since some moment. A time of sleep does not count. */
  stepsMs?(): number;
}

/** A smaller step cannot be told from the rounding of the uptime. */
const LEAST_STEP_MS = 500;

let lastStamp = 0n;
let steps: { totalMs: number; leadOfTimerMs: number; leadOfUptimeMs: number } | undefined;

/** The timer is cheap to read, but stands still while the machine sleeps. The uptime does not. */
function stepsMs(): number {
  const leadOfTimerMs = Date.now() - performance.now();
  if (steps && Math.abs(leadOfTimerMs - steps.leadOfTimerMs) < LEAST_STEP_MS) return steps.totalMs;
  const leadOfUptimeMs = Date.now() - uptime() * 1000;
  const stepMs = Math.round(leadOfUptimeMs - (steps?.leadOfUptimeMs ?? leadOfUptimeMs));
  const totalMs = (steps?.totalMs ?? 0) + (Math.abs(stepMs) < LEAST_STEP_MS / 2 ? 0 : stepMs);
  steps = { totalMs, leadOfTimerMs, leadOfUptimeMs };
  return totalMs;
}

export const systemClock: Clock = {
  now: () => Date.now(),
  stepsMs,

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

/** Milliseconds that go on while the machine sleeps, and that setting its clock does not change. */
export const steadyNow = (clock: Clock): number => clock.now() - (clock.stepsMs?.() ?? 0);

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
