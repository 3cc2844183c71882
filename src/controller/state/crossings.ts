/**
 * Journals the folders that are moved into or out of a scope.
 *
 * To a scoped cache, everything below such a folder goes or returns, although none of it has changed. So each object
 * there that the cache holds gets a journal row with the name `CROSSED`. Other caches and watches pass over those rows.
 */
import { isFolder } from '../../base/attributes.js';
import type { Name } from '../../base/names.js';
import type { CacheTable } from './caches.js';
import type { Catalog } from './catalog.js';

/** No entry can have this name. */
export const CROSSED = '/' as Name;

export class Crossings {
  readonly #catalog: Catalog;
  readonly #caches: CacheTable;
  /** By folder: the roots of the scopes that it was in before it moved, or undefined if that is not known. */
  readonly #moved = new Map<number, number[] | undefined>();

  constructor(catalog: Catalog, caches: CacheTable) {
    this.#catalog = catalog;
    this.#caches = caches;
  }

  /** Call it before the object gains or loses a name. */
  noteMoving(id: number): void {
    const roots = this.#caches.scopeRoots;
    if (roots.size === 0 || this.#moved.has(id) || !isFolder(this.#catalog.get(id)?.metadata.attributes.mode ?? 0))
      return;
    const above = this.#foldersAbove(id);
    const isKnown = !above.some((folder) => this.#moved.has(folder));
    this.#moved.set(id, isKnown ? above.filter((folder) => roots.has(folder)) : undefined);
  }

  /** The objects that have crossed the border of a cache that holds them, since the last call. */
  take(): number[] {
    if (this.#moved.size === 0) return [];
    const roots = [...this.#caches.scopeRoots];
    const crossed = [...this.#moved].flatMap(([id, before]) => {
      const above = this.#foldersAbove(id);
      return roots
        .filter((root) => before?.includes(root) !== above.includes(root))
        .flatMap((root) => this.#caches.heldBelow(id, root));
    });
    this.#moved.clear();
    return crossed;
  }

  /** Call it after a rollback. */
  reload(): void {
    this.#moved.clear();
  }

  #foldersAbove(id: number): number[] {
    const above: number[] = [];
    for (let entry = this.#catalog.entryOf(id); entry; entry = this.#catalog.entryOf(entry.folder))
      above.push(entry.folder);
    return above;
  }
}
