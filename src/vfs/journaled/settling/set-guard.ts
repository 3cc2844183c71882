/**
 * Keeps the server's changes to a database or a repository out of the cache while that has unsent work, until settling has
 * seen both. Otherwise our WAL would stand beside their database, and our version could not be put together again.
 */
import { isFolder } from '../../../base/attributes.js';
import type { Name } from '../../../base/names.js';
import { type Entry, refOf, sameEntry } from '../../../journal/operations.js';
import { MISSING } from '../../../store/entries.js';
import { modeOf } from '../../../store/nodes.js';
import type { Store } from '../../../store/store.js';
import { databaseMembers, databaseOf, repositoryOf } from '../../cache/file-sets.js';

export interface ServerChange {
  of: 'entry' | 'file';
  to: number;
}

export class SetGuard {
  readonly #store: Store;
  /** The changes that have been held once. When one is reported again, settling has seen it. */
  readonly #held = new Map<string, number>();
  /** By repository: the folders in which git ends a piece of work. */
  readonly #keyFolders = new Map<number, number[]>();

  constructor(store: Store) {
    this.#store = store;
  }

  mustHold(entry: Entry, { of, to }: ServerChange): boolean {
    const key = `${of} ${refOf(entry)}`;
    if (this.#held.get(key) === to || !(this.#isInBusyDatabase(entry) || this.#isInBusyRepository(entry, to)))
      return false;
    this.#held.set(key, to);
    this.#store.database.undoOnRollback(() => this.#held.delete(key));
    return true;
  }

  /** Call it after each page. */
  forget(): void {
    this.#keyFolders.clear();
    if (!this.#store.oplog.index.isAhead) this.#held.clear();
  }

  #isInBusyDatabase(entry: Entry): boolean {
    const { entries, oplog } = this.#store;
    const database = databaseOf(entry);
    const hasWork = (member: Entry): boolean =>
      oplog.index.namesEntry(member) || oplog.index.countOnNode(entries.get(member) ?? MISSING) > 0;
    return databaseMembers(database)
      .slice(sameEntry(database, entry) ? 1 : 0)
      .some(hasWork);
  }

  #isInBusyRepository(entry: Entry, to: number): boolean {
    const store = this.#store;
    const place = repositoryOf(store, entry.folder);
    // A new object does no harm.
    if (!place || (place.path[0] === 'objects' && to > 0)) return false;
    const folders = this.#keyFolders.get(place.repository) ?? this.#keyFoldersOf(place.repository);
    this.#keyFolders.set(place.repository, folders);
    return folders.some((folder) => store.oplog.index.countOnNode(folder) > 0);
  }

  #keyFoldersOf(repository: number): number[] {
    const store = this.#store;
    const below = (name: string): number[] => {
      const top = store.entries.get({ folder: repository, name: name as Name });
      const found = top ? [top] : [];
      for (const folder of found)
        for (const { ino } of store.entries.list(folder))
          if (isFolder(modeOf(store.nodes.get(ino))) && !found.includes(ino)) found.push(ino);
      return found;
    };
    const objects = store.entries.get({ folder: repository, name: 'objects' as Name }) ?? MISSING;
    return [
      repository,
      objects,
      ...store.entries.list(objects).map(({ ino }) => ino),
      ...below('refs'),
      ...below('worktrees'),
    ];
  }
}
