/**
 * Cuts the oplog into slices that can be settled one after another, so that programs are served in between. Operations
 * that share a node, a name, a database or a repository stay in one slice.
 */
import { pushTo } from '../../../base/maps.js';
import { entriesOf, refOf, subjectsOf } from '../../../journal/operations.js';
import type { OplogRow } from '../../../store/oplog.js';
import type { Store } from '../../../store/store.js';
import { databaseOf, repositoryOf } from '../../cache/file-sets.js';

/** Settling this many operations takes some tens of milliseconds. */
const SLICE_OPERATIONS = 32;

export class Slices {
  readonly #store: Store;
  readonly #repositories = new Map<number, number | undefined>();
  /** A union-find forest of keys, each of which stands for a node, a name or a set. */
  readonly #parents = new Map<string, string>();
  /** By root key: the ids of the operations that are still to be settled. */
  readonly #groups = new Map<string, number[]>();
  #hasDeferred = false;

  constructor(store: Store, rows: OplogRow[]) {
    this.#store = store;
    const firstKeys = rows.map((row) => {
      const [first = '', ...others] = this.#keysOf(row);
      for (const key of others)
        if (this.#rootOf(key) !== this.#rootOf(first)) this.#parents.set(this.#rootOf(key), this.#rootOf(first));
      return first;
    });
    for (const [index, { id }] of rows.entries()) pushTo(this.#groups, this.#rootOf(firstKeys[index] as string), id);
  }

  /** Whether any operations have been left out, because later ones have become part of their group. */
  get hasDeferred(): boolean {
    return this.#hasDeferred;
  }

  /** Call it for each operation that has been appended since the slices were cut. */
  noteLater(row: OplogRow): void {
    for (const key of this.#keysOf(row)) if (this.#groups.delete(this.#rootOf(key))) this.#hasDeferred = true;
  }

  /** The ids of the next slice, in oplog order. Empty once there is none. */
  next(): number[] {
    let ids: number[] = [];
    for (const [root, group] of this.#groups) {
      if (ids.length >= SLICE_OPERATIONS) break;
      ids = ids.concat(group);
      this.#groups.delete(root);
    }
    return ids.sort((one, other) => one - other);
  }

  #keysOf({ operation }: OplogRow): string[] {
    const store = this.#store;
    const [inos, named] = [subjectsOf(operation), entriesOf(operation)];
    const own =
      named.length > 0 ? [] : inos.flatMap((ino) => [store.entryOf(ino), store.nodes.get(ino).baseEntry ?? []].flat());
    return [
      ...inos.map(String),
      ...[...named, ...own].map((entry) => this.#repositoryKey(entry.folder) ?? refOf(databaseOf(entry))),
    ];
  }

  #repositoryKey(folder: number): string | undefined {
    if (!this.#repositories.has(folder)) this.#repositories.set(folder, repositoryOf(this.#store, folder)?.repository);
    const repository = this.#repositories.get(folder);
    return repository === undefined ? undefined : `repository ${repository}`;
  }

  #rootOf(key: string): string {
    let root = key;
    for (let parent = this.#parents.get(root); parent !== undefined; parent = this.#parents.get(root)) root = parent;
    if (root !== key) this.#parents.set(key, root);
    return root;
  }
}
