import { setImmediate } from 'node:timers/promises';

/**
 * A run is bounded by its events and not by the wall clock, so a busy machine cannot fail it. A step is everything up
 * to the end of the test's next `pause`. A sound seed takes under 1,000 events for a step and under 5,000 in all. An
 * idle cache takes about 160 for each simulated minute, so a single pause must be shorter than an hour.
 */
const MAX_EVENTS_PER_STEP = 10_000;
const MAX_EVENTS = 100_000;
/** File times run this far behind `now`. They then lie in the real past, where the kernel treats atimes as usual. */
const FILE_TIME_LAG_MS = Date.UTC(2030, 0, 1) - Date.UTC(2020, 0, 1);

/** Simulated time, which moves only from one event to the next. */
export class Time {
  now = Date.UTC(2030, 0, 1);
  events = 0;
  /** Multiplies the bounds, for a world with more processes. */
  allowance = 1;
  #eventsAtLastStep = 0;
  #queue = [];
  #lastStamp = 0n;

  /** A clock for one life of one process. Once the life is over, nothing that the process has scheduled runs. */
  clock(life = { isOver: false }) {
    return {
      now: () => this.now,
      stamp: () => this.stamp(),
      after: (delayMs, run) => this.after(delayMs, () => life.isOver || run()),
    };
  }

  /** A file time, in nanoseconds, that is later than all before it. The odd step marks a clock as precise. */
  stamp() {
    const now = BigInt(Math.floor(this.now - FILE_TIME_LAG_MS)) * 1_000_000n;
    return (this.#lastStamp = (now > this.#lastStamp ? now : this.#lastStamp) + 1009n);
  }

  /** Schedules an event, and returns the function that cancels it. */
  after(delayMs, run) {
    const event = { at: this.now + Math.max(0, delayMs), run };
    this.#queue.splice(this.#queue.findLastIndex(({ at }) => at <= event.at) + 1, 0, event);
    return () => (event.run = undefined);
  }

  /** Lets time pass for the test. The end of a pause completes a step. */
  pause(durationMs) {
    return new Promise((resolve) => {
      this.after(durationMs, () => {
        this.#eventsAtLastStep = this.events;
        resolve();
      });
    });
  }

  /** Runs events until the promise settles. Throws if the events run out, or exceed a bound. */
  async finish(promise) {
    let isSettled = false;
    promise.finally(() => (isSettled = true)).catch(() => {});
    for (await setImmediate(); !isSettled;) {
      const event = this.#queue.shift();
      if (!event) throw new Error('no progress: nothing is scheduled');
      if (!event.run) continue;
      this.#countEvent();
      this.now = event.at;
      event.run();
      await setImmediate();
    }
    return promise;
  }

  #countEvent() {
    const [most, mostPerStep] = [MAX_EVENTS * this.allowance, MAX_EVENTS_PER_STEP * this.allowance];
    if (++this.events > most) throw new Error(`no progress: the run took over ${most} events`);
    if (this.events - this.#eventsAtLastStep > mostPerStep)
      throw new Error(`no progress: one step took over ${mostPerStep} events`);
  }
}
