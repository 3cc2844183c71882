import type { Context } from '../../../cache/context.js';
import type { OpenConflict } from '../../../cache/open-conflict.js';
import type { Writeback } from '../../write/writeback.js';
import { describe, stillOpen } from './listing.js';

/** Programs that never stop writing must not put an announcement off for ever. */
const MAX_QUIET_WAIT_MS = 10_000;
const QUIET_CHECK_MS = 200;

/** Hands out each new conflict once, for the command of --on-conflict. What is handed out is stored in the cache. */
export class Announcements {
  readonly #context: Context;
  readonly #writeback: Writeback;

  constructor(context: Context, writeback: Writeback) {
    this.#context = context;
    this.#writeback = writeback;
  }

  get areDue(): boolean {
    return this.#context.store.conflicts.unannounced().length > 0;
  }

  /** The listener must only schedule work. Conflicts that a sync has reported by now are not new any more. */
  listen(listener: () => void): void {
    const { store } = this.#context;
    const { conflicts } = store;
    const known = conflicts.unannounced().filter((number) => conflicts.withNumber(number)[0]?.reported);
    store.transaction(() => known.forEach((number) => conflicts.markAnnounced(number)));
    conflicts.onAdded(listener);
  }

  /**
   * Resolves to the numbers of the new conflicts, once the server has all that settles them. Until then a conflict can
   * still be replaced by one of another kind. Resolves to none while offline.
   */
  async settled(): Promise<number[]> {
    const { store, link, clock } = this.#context;
    const numbers = store.conflicts.unannounced();
    const deadlineMs = clock.now() + MAX_QUIET_WAIT_MS;
    while (link.session && this.#writeback.isDraining && clock.now() < deadlineMs)
      await link.changed.nextWithin(clock, QUIET_CHECK_MS);
    // A barrier fails if the server cannot flush, but the server has then applied everything all the same.
    return (await this.#writeback.barrier().catch(() => true)) ? numbers : [];
  }

  /** Marks the conflict as announced. Undefined if it has been replaced or resolved. */
  take(number: number): OpenConflict | undefined {
    const { store } = this.#context;
    store.conflicts.markAnnounced(number);
    return describe(store, stillOpen(store, store.conflicts.withNumber(number)))[0];
  }
}
