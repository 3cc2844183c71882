import { type Clock, sleep } from '../../base/clock.js';
import { Signal } from '../../base/waiting.js';

/** A call that ends sooner is simply waited for, since letting guests in costs a commit. */
const PATIENCE_MS = 2;

/** The jobs that only read the tree, and so may run while another job waits for the disk. */
export class Guests {
  readonly #clock: Clock;
  readonly #waiting = new Set<() => Promise<void>>();
  readonly #changed = new Signal();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** The guest is run once at most, and must not throw. Returns the function that withdraws it. */
  add(guest: () => Promise<void>): () => void {
    this.#waiting.add(guest);
    this.#changed.notify();
    return () => void this.#waiting.delete(guest);
  }

  /** Waits for the call, and meanwhile passes each guest to `host`. */
  async serveDuring<T>(call: Promise<T>, host: (guest: () => Promise<void>) => Promise<void>): Promise<T> {
    let [isOver, serving] = [false, Promise.resolve()];
    const serve = async (): Promise<void> => {
      while (!isOver) {
        const [guest] = this.#waiting;
        if (guest && this.#waiting.delete(guest)) await host(guest).then(() => sleep(this.#clock, 0));
        else await this.#changed.next();
      }
    };
    const cancel = this.#clock.after(PATIENCE_MS, () => void (serving = serve()).catch(() => undefined));
    try {
      return await call;
    } finally {
      isOver = true;
      cancel();
      this.#changed.notify();
      await serving;
    }
  }
}
