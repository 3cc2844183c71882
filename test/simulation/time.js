import { setImmediate as nextTurn } from 'node:timers/promises';
import { systemClock } from '../../dist/base/clock.js';

/** Simulated time, which moves only from one event to the next. */
export class Time {
  now = Date.UTC(2030, 0, 1);
  events = 0;
  #queue = [];

  /** A clock for one life of one process. Once that is over, nothing that it has scheduled runs. */
  clock(life = { isOver: false }) {
    return {
      now: () => this.now,
      // File times are compared with the real ctimes of the export.
      stamp: () => systemClock.stamp(),
      after: (delayMs, run) => this.after(delayMs, () => life.isOver || run()),
    };
  }

  after(delayMs, run) {
    const event = { at: this.now + Math.max(0, delayMs), run };
    this.#queue.splice(this.#queue.findLastIndex(({ at }) => at <= event.at) + 1, 0, event);
    return () => (event.run = undefined);
  }

  async advance(durationMs) {
    let isDue = false;
    this.after(durationMs, () => (isDue = true));
    await this.#runUntil(() => isDue, Infinity);
  }

  /** Runs events until the promise settles, and throws if that takes too long. */
  async finish(promise, limitMs = 300_000) {
    let isSettled = false;
    promise.finally(() => (isSettled = true)).catch(() => {});
    await this.#runUntil(() => isSettled, this.now + limitMs);
    return promise;
  }

  async #runUntil(isDone, deadline) {
    const limit = this.events + 500_000;
    for (await nextTurn(); !isDone();) {
      const event = this.#queue.shift();
      if (!event || event.at > deadline || this.events > limit) throw new Error('no progress');
      if (!event.run) continue;
      this.now = event.at;
      this.events++;
      event.run();
      await nextTurn();
    }
  }
}
