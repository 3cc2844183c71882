/** Finds the set of files (cache/file-sets.ts) that an operation works on. The operations of one set keep their order. */
import type { Name } from '../../../base/names.js';
import {
  changesContent,
  changesNothing,
  entriesOf,
  type Entry,
  type Operation,
  refOf,
} from '../../../journal/operations.js';
import { serverSizeOf } from '../../../store/nodes.js';
import { subjectOf } from '../../../store/oplog.js';
import type { Store } from '../../../store/store.js';
import { databaseMembers, databaseOf, repositoryOf } from '../../cache/file-sets.js';

/** Whether the operation makes bytes or names, on which later work may rely. */
export function builds(operation: Operation): boolean {
  return changesContent(operation) || ['create', 'link', 'rename'].includes(operation.kind);
}

/** The node from which the operation takes a name for good, if any. */
export function victimOf(operation: Operation): number | undefined {
  return operation.kind === 'remove' ? operation.node : operation.kind === 'rename' ? operation.replaced : undefined;
}

/** It remembers where files and folders are, so use it for one pass over the oplog. */
export class OperationSets {
  readonly #store: Store;
  readonly #repositories = new Map<number, string | undefined>();
  readonly #entries = new Map<number, Entry>();

  constructor(store: Store) {
    this.#store = store;
  }

  forgetPlaces(): void {
    this.#repositories.clear();
    this.#entries.clear();
  }

  /** The labels that a waiting operation leaves: that of its repository, or else those of its own entries. */
  labelsOf(operation: Operation): string[] {
    return this.#entriesOf(operation).map((entry) => this.#repositoryLabel(entry) ?? refOf(entry));
  }

  /** The labels that make the operation wait: that of its repository, or those of the other files of its database. */
  labelsAwaitedBy(operation: Operation): string[] {
    const others = (entry: Entry): Entry[] =>
      databaseMembers(databaseOf(entry)).filter(({ name }) => name !== entry.name);
    return this.#entriesOf(operation).flatMap((entry) => this.#repositoryLabel(entry) ?? others(entry).map(refOf));
  }

  /**
   * Whether the operation destroys something, which any earlier write may have been meant to stand in for. What git
   * removes from a repository, and SQLite beside a database, relies only on the writes of that set.
   */
  mayRelyOnAnyWrite(operation: Operation): boolean {
    const entry = entriesOf(operation).at(-1);
    return entry !== undefined && victimOf(operation) !== undefined && this.#standsAlone(entry);
  }

  /** The same, or whether it cuts bytes off a file that the server has, as `copytruncate` does once it has made its copy. */
  isDestructive(operation: Operation): boolean {
    if (operation.kind !== 'change' || operation.changes.size === undefined) return this.mayRelyOnAnyWrite(operation);
    const [entry] = this.#entriesOf(operation);
    const isCut = operation.changes.size < serverSizeOf(this.#store.nodes.get(operation.node));
    return isCut && entry !== undefined && this.#standsAlone(entry);
  }

  #standsAlone(entry: Entry): boolean {
    const database = databaseOf(entry);
    return !this.#repositoryLabel(entry) && (database.name === entry.name || !this.#store.entries.get(database));
  }

  #entriesOf(operation: Operation): Entry[] {
    if (!changesContent(operation)) return changesNothing(operation) ? [] : entriesOf(operation);
    const ino = subjectOf(operation);
    const entry = this.#entries.get(ino) ?? this.#store.entryOf(ino);
    this.#entries.set(ino, entry);
    return [entry];
  }

  #repositoryLabel({ folder }: Entry): string | undefined {
    if (!this.#repositories.has(folder)) {
      const place = repositoryOf(this.#store, folder);
      // The removal of a whole repository is not git's own work, and may rely on a copy that was made elsewhere.
      const isPresent = place && this.#store.entries.get({ folder: place.repository, name: 'HEAD' as Name });
      this.#repositories.set(folder, isPresent ? `repository ${place.repository}` : undefined);
    }
    return this.#repositories.get(folder);
  }
}
