/**
 * Cuts the oplog into slices that can be settled one after another, so that programs are served in between. Operations
 * that share a node, a name, a database or a repository stay in one slice.
 */
import { pushTo } from '../../../base/maps.js';
import type { OplogRow } from '../../../store/oplog.js';
import type { Store } from '../../../store/store.js';
import { GroupKeys } from '../write/group-keys.js';

/** Settling this many operations takes some tens of milliseconds. */
const SLICE_OPERATIONS = 32;

export class Slices {
  readonly #keys: GroupKeys;
  /** A union-find forest of keys. */
  readonly #parents = new Map<string, string>();
  /** By root key: the ids of the operations that are still to be settled. */
  readonly #groups = new Map<string, number[]>();
  #hasDeferred = false;

  constructor(store: Store, rows: OplogRow[]) {
    this.#keys = new GroupKeys(store);
    const firstKeys = rows.map((row) => {
      const [first = '', ...others] = this.#keys.of(row.operation);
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
    for (const key of this.#keys.of(row.operation))
      if (this.#groups.delete(this.#rootOf(key))) this.#hasDeferred = true;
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

  #rootOf(key: string): string {
    let root = key;
    for (let parent = this.#parents.get(root); parent !== undefined; parent = this.#parents.get(root)) root = parent;
    if (root !== key) this.#parents.set(key, root);
    return root;
  }
}
