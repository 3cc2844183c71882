import { ROOT_ID } from '../state/catalog.js';
import type { ControllerState } from '../state/state.js';

/** The folders that one scan must enter: those that caches or watches need. Use it within a job. */
export class WantedFolders {
  readonly #state: ControllerState;
  readonly #wantsAll: boolean;
  readonly #watched: Set<number>;
  readonly #taken = new Set([ROOT_ID]);

  constructor(state: ControllerState, wantsAll: boolean) {
    this.#wantsAll = wantsAll;
    this.#state = state;
    this.#watched = new Set(wantsAll ? [] : state.watches.idsBelow());
  }

  has(id: number): boolean {
    return this.#wantsAll || id === ROOT_ID || this.#watched.has(id) || this.#state.caches.isWanted(id);
  }

  /** True once for each wanted folder but the root. */
  take(id: number): boolean {
    return !this.#taken.has(id) && this.has(id) && Boolean(this.#taken.add(id));
  }
}
