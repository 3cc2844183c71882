/**
 * Operations that share a key must be settled together. A key stands for a node, a name with the database that it may belong
 * to, or a repository. It remembers where folders are, so use it for one round.
 */
import { entriesOf, type Entry, type Operation, refOf, subjectsOf } from '../../../journal/operations.js';
import type { Store } from '../../../store/store.js';
import { databaseOf, repositoryOf } from '../../cache/file-sets.js';

export class GroupKeys {
  readonly #store: Store;
  readonly #repositories = new Map<number, number | undefined>();

  constructor(store: Store) {
    this.#store = store;
  }

  of(operation: Operation): string[] {
    const [inos, named] = [subjectsOf(operation), entriesOf(operation)];
    const entries = [...named, ...inos.flatMap((ino) => this.#namesOf(ino, named.length === 0))];
    return [...inos.map(String), ...entries.map((entry) => this.ofEntry(entry))];
  }

  ofEntry(entry: Entry): string {
    const { folder } = entry;
    if (!this.#repositories.has(folder)) this.#repositories.set(folder, repositoryOf(this.#store, folder)?.repository);
    const repository = this.#repositories.get(folder);
    return repository === undefined ? refOf(databaseOf(entry)) : `repository ${repository}`;
  }

  /**
   * Any name can make a file part of a set. Even without hard links it has two, if the server has renamed it and the cache
   * holds on to the old one.
   */
  #namesOf(ino: number, needsOne: boolean): Entry[] {
    const { entries, nodes } = this.#store;
    const { lastEntry, baseEntry } = nodes.get(ino);
    const names = entries.entriesOf(ino);
    return [...(names.length === 0 && needsOne ? [lastEntry] : names), ...(baseEntry ? [baseEntry] : [])];
  }
}
