import { type Clock, Debouncer } from '../base/clock.js';
import { messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import type { OpenConflict } from '../vfs/cache/open-conflict.js';
import type { JournaledVfs } from '../vfs/journaled/journaled-vfs.js';

const GATHER_MS = 50;
/** How often conflicts are looked at again that could not be announced, as while offline. */
const RETRY_MS = 2000;

/** Calls `announce` once for each new conflict, one at a time, when the mount shows how it was settled. */
export class ConflictWatcher {
  readonly #vfs: JournaledVfs;
  readonly #log: Log;
  readonly #announce: (conflict: OpenConflict) => Promise<void>;
  readonly #looking: Debouncer;
  #isBusy = false;
  #isStopped = false;

  constructor(vfs: JournaledVfs, clock: Clock, log: Log, announce: (conflict: OpenConflict) => Promise<void>) {
    this.#vfs = vfs;
    this.#log = log;
    this.#announce = announce;
    this.#looking = new Debouncer(clock, () => void this.#look());
    vfs.parts.conflicts.announcements.listen(() => this.#request(GATHER_MS));
    this.#request(GATHER_MS);
  }

  /** The conflicts that are left are announced by the next mount. */
  stop(): void {
    this.#isStopped = true;
    this.#looking.cancel();
  }

  #request(delayMs: number): void {
    if (!this.#isStopped && !this.#isBusy) this.#looking.request(delayMs);
  }

  async #look(): Promise<void> {
    const { announcements } = this.#vfs.parts.conflicts;
    this.#isBusy = true;
    let delayMs: number | undefined = RETRY_MS;
    try {
      const numbers = announcements.areDue ? await this.#vfs.resolving(() => announcements.settled()) : [];
      for (const number of numbers) {
        const conflict = this.#isStopped ? undefined : announcements.take(number);
        if (conflict) await this.#announce(conflict);
      }
      if (this.#isStopped || !announcements.areDue) delayMs = undefined;
      else if (numbers.length > 0) delayMs = GATHER_MS;
    } catch (error) {
      if (!this.#isStopped) this.#log.info({ reason: messageOf(error) }, 'could not announce conflicts yet');
    }
    this.#isBusy = false;
    if (delayMs !== undefined) this.#request(delayMs);
  }
}
