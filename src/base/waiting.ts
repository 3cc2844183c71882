import type { Clock } from './clock.js';

/** Wakes whoever waits for some state to change. */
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

  /** Resolves to false if the time ran out first. */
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

/** Runs jobs one at a time, in the order they were given. */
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

/** Any number of shared jobs run together, and an exclusive one runs alone. Each waits for those that came before it. */
export class SharedMutex {
  readonly #line = new Mutex();
  readonly #left = new Signal();
  #sharing = 0;

  async shared<T>(job: () => Promise<T>): Promise<T> {
    await this.#line.run(() => this.#sharing++);
    try {
      return await job();
    } finally {
      this.#sharing--;
      this.#left.notify();
    }
  }

  exclusive<T>(job: () => Promise<T>): Promise<T> {
    return this.#line.run(() => this.#left.until(() => this.#sharing === 0).then(job));
  }
}
