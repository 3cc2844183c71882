import { availableParallelism } from 'node:os';

/** Long enough for a program to get its reply and make its next call. */
const POLL_MS = 0.15;

/**
 * Keeps the event loop from sleeping for a moment after a request. To wake a processor takes longer than a small request,
 * above all in a virtual machine. With one processor, polling would only keep the program from running.
 */
export class BusyPolling {
  readonly #isWorthwhile = availableParallelism() > 1;
  #untilMs: number | undefined;

  extend(): void {
    if (!this.#isWorthwhile) return;
    if (this.#untilMs === undefined) setImmediate(this.#poll);
    this.#untilMs = performance.now() + POLL_MS;
  }

  readonly #poll = (): void => {
    if (performance.now() < (this.#untilMs ?? 0)) setImmediate(this.#poll);
    else this.#untilMs = undefined;
  };
}
