import type { Clock } from './clock.js';

/** A condition variable: `notify` wakes everything that is waiting for some state to change. */
export class Signal {
  #waiters = new Set<() => void>();

  notify(): void {
    if (this.#waiters.size === 0) return;
    const waiters = this.#waiters;
    this.#waiters = new Set();
    for (const wake of waiters) wake();
  }

  next(): Promise<void> {
    return new Promise((resolve) => this.#waiters.add(resolve));
  }

  /** Waits for the next `notify`. Resolves to false if the time runs out first. */
  nextWithin(clock: Clock, limitMs: number): Promise<boolean> {
    return new Promise((resolve) => {
      const wake = (): void => {
        cancel();
        resolve(true);
      };
      const cancel = clock.after(limitMs, () => {
        this.#waiters.delete(wake);
        resolve(false);
      });
      this.#waiters.add(wake);
    });
  }

  async until(holds: () => boolean): Promise<void> {
    while (!holds()) await this.next();
  }
}

/**
 * Runs jobs one at a time, first in, first out. It is not the async-mutex package because every job of the controller
 * passes through here, and that package takes several times the CPU for each.
 */
export class Mutex {
  #tail: Promise<unknown> = Promise.resolve();

  run<T>(job: () => T | Promise<T>): Promise<T> {
    const result = this.#tail.then(job);
    // The caller receives the failure through `result`; the next job runs either way.
    this.#tail = result.then(
      () => undefined,
      () => undefined,
    );
    return result;
  }
}

/**
 * A readers-writer lock: shared jobs run together, and an exclusive job runs alone. Jobs start in the order in which
 * they were submitted, so neither kind can starve the other.
 */
export class SharedMutex {
  readonly #queue = new Mutex();
  readonly #sharedJobEnded = new Signal();
  #sharedJobs = 0;

  async shared<T>(job: () => Promise<T>): Promise<T> {
    await this.#queue.run(() => this.#sharedJobs++);
    try {
      return await job();
    } finally {
      this.#sharedJobs--;
      this.#sharedJobEnded.notify();
    }
  }

  exclusive<T>(job: () => Promise<T>): Promise<T> {
    return this.#queue.run(() => this.#sharedJobEnded.until(() => this.#sharedJobs === 0).then(job));
  }
}

/** Resolves to undefined if the time runs out first. The work goes on, and its failure is then passed over. */
export function within<T>(clock: Clock, limitMs: number, work: Promise<T>): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    const cancel = clock.after(limitMs, () => resolve(undefined));
    work.then(resolve, reject).finally(cancel);
  });
}

/** Does the work for each item, for at most `limit` at a time. After a failure it starts no more, and lets the rest end. */
export async function forEachAtOnce<T>(
  items: Iterable<T>,
  limit: number,
  work: (item: T) => Promise<unknown>,
): Promise<void> {
  const rest = items[Symbol.iterator]();
  const failures: unknown[] = [];
  const workOn = async (next: IteratorResult<T>): Promise<void> => {
    for (; !next.done && failures.length === 0; next = rest.next())
      await work(next.value).catch((error: unknown) => failures.push(error));
  };
  const workers: Promise<void>[] = [];
  for (let next; workers.length < limit && !(next = rest.next()).done;) workers.push(workOn(next));
  await Promise.all(workers);
  if (failures.length > 0) throw failures[0];
}
