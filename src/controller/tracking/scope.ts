/**
 * A scope is the subfolder to which a client is confined, by its key or by what it has attached.
 *
 * - An object is inside if the catalog has a name for it below the scope's root. Anything else is gone to the client.
 * - A scope belongs to a path, and lasts only while the same folder is there. Otherwise the client is disconnected, so
 *   that it neither follows the folder elsewhere nor has its operations refused for the lack of it.
 */
import { FsError, Unreachable } from '../../base/errors.js';
import type { Name } from '../../base/names.js';
import type { Entry } from '../../journal/operations.js';
import { type Catalog, ROOT_ID } from '../state/catalog.js';

export function idAtPath(catalog: Catalog, path: readonly Name[]): number | undefined {
  let id: number | undefined = ROOT_ID;
  for (const name of path) id &&= catalog.entry(id, name);
  return id;
}

export class Scope {
  readonly #catalog: Catalog;
  readonly #disconnect: () => void;

  /** `path` leads from the export's root to the folder `root`. */
  constructor(
    catalog: Catalog,
    readonly path: readonly Name[],
    readonly root: number,
    disconnect: () => void,
  ) {
    this.#catalog = catalog;
    this.#disconnect = disconnect;
  }

  /** Ends the connection and throws, unless the root is still at its path. */
  checkInPlace(): void {
    if (idAtPath(this.#catalog, this.path) === this.root) return;
    this.#disconnect();
    throw new Unreachable(new FsError('ENODEV', 'the mounted folder has been moved or replaced'));
  }

  contains(id: number): boolean {
    this.checkInPlace();
    return id === this.root || this.entryOf(id) !== undefined;
  }

  containsEntry({ folder }: Entry): boolean {
    for (let id: number | undefined = folder; id !== undefined; id = this.#catalog.entryOf(id)?.folder)
      if (id === this.root) return true;
    return false;
  }

  /** Any one of the entries inside that lead to the object. The root has none. */
  entryOf(id: number): Entry | undefined {
    const first = this.#catalog.entryOf(id);
    if (!first || this.containsEntry(first)) return first;
    return this.#catalog.entriesOf(id).find((entry) => this.containsEntry(entry));
  }
}
