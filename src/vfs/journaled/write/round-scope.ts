import { changesNothing, type Entry, type Operation, subjectsOf } from '../../../journal/operations.js';
import type { Store } from '../../../store/store.js';
import { GroupKeys } from './group-keys.js';

/**
 * What a round of settling may yet revise. Work within it must not overtake the round: the controller would apply it to
 * files that may turn out to be the other side's.
 */
export class RoundScope {
  /** The id of the last operation that the round began with. */
  readonly lastId: number;

  readonly #store: Store;
  readonly #groups: GroupKeys;
  readonly #keys = new Set<string>();

  constructor(store: Store) {
    this.#store = store;
    this.#groups = new GroupKeys(store);
    this.lastId = store.oplog.lastId;
  }

  /** The operation waits for the end of the round. */
  add(operation: Operation): void {
    if (!changesNothing(operation)) for (const key of this.#groups.of(operation)) this.#keys.add(key);
  }

  addSet(member: Entry): void {
    this.#keys.add(this.#groups.ofEntry(member));
  }

  covers(operation: Operation): boolean {
    // A file has a base entry once the server has taken that name from it.
    if (subjectsOf(operation).some((ino) => this.#store.nodes.get(ino).baseEntry)) return true;
    return this.#groups.of(operation).some((key) => this.#keys.has(key));
  }
}
