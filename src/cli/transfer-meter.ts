import { showDuration, showSize } from '../base/units.js';
import type { Progress } from '../host/calls.js';

/** The rate is that of this much of the recent past, so that it follows a link whose speed changes. */
const WINDOW_MS = 5000;
const SHORTEST_WINDOW_MS = 200;

/** Describes a transfer: how far it is, its rate, and the time left. */
export class TransferMeter {
  #samples: { timeMs: number; doneBytes: number }[] = [];

  describe({ doneBytes, totalBytes }: Progress, timeMs: number): string {
    // The count starts again when more work is added than has been done.
    if (doneBytes < (this.#samples.at(-1)?.doneBytes ?? 0)) this.#samples = [];
    this.#samples.push({ timeMs, doneBytes });
    while (timeMs - (this.#samples[1]?.timeMs ?? timeMs) >= WINDOW_MS) this.#samples.shift();
    const [first = { timeMs, doneBytes }] = this.#samples;
    const sizes = `${showSize(doneBytes)} of ${showSize(totalBytes)}`;
    if (timeMs - first.timeMs < SHORTEST_WINDOW_MS) return sizes;
    const bytesPerMs = (doneBytes - first.doneBytes) / (timeMs - first.timeMs);
    const rate = `${sizes}, ${showSize(Math.round(1000 * bytesPerMs))}/s`;
    if (bytesPerMs === 0 || doneBytes >= totalBytes) return rate;
    return `${rate}, ${showDuration(Math.max(1000, (totalBytes - doneBytes) / bytesPerMs))} left`;
  }
}
