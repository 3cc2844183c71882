import { Debouncer } from '../../../base/clock.js';
import { isExpected } from '../../../base/errors.js';
import type { Session } from '../../../remote/session.js';
import type { Context } from '../../cache/context.js';

const MAX_JOBS = 256;

/** A source of background fetches. `next` starts one fetch and returns it, or returns undefined if it has none. */
export interface FetchSource {
  next(session: Session): Promise<unknown> | undefined;
}

/** Runs background fetches in whatever room the session's download window has left. */
export class FetchScheduler {
  readonly #context: Context;
  readonly #waking: Debouncer;
  readonly #sources: FetchSource[] = [];
  #jobs = 0;

  constructor(context: Context) {
    this.#context = context;
    this.#waking = new Debouncer(context.clock, () => this.run());
  }

  /** Sources are asked in the order in which they were added, so add the most urgent first. */
  addSources(...sources: FetchSource[]): void {
    this.#sources.push(...sources);
  }

  /** Schedules a `run`. Unlike `run`, it is safe within a transaction. */
  wake(): void {
    if (this.#context.link.session) this.#waking.request(0);
  }

  run(): void {
    const { session } = this.#context.link;
    try {
      for (const source of session?.isOpen ? this.#sources : []) {
        while (session?.downloads.hasRoom && this.#jobs < MAX_JOBS) {
          const job = source.next(session);
          if (!job) break;
          this.#jobs++;
          void this.#finish(job);
        }
      }
    } catch (error) {
      this.#context.report(error);
    }
    // The window may be full of programs' own reads, whose end would not otherwise wake the scheduler.
    session?.downloads.notifyIfFull(() => this.wake());
  }

  async #finish(job: Promise<unknown>): Promise<void> {
    // Expected errors are not reported: a program that wants the same data will get the error itself.
    await job.catch((error: unknown) => isExpected(error) || this.#context.report(error));
    this.#jobs--;
    this.wake();
  }
}
