import type { Tree, TreeNode } from '../tree/tree.js';
import type { HeldObjects } from './held.js';
import type { Located, Observer } from './observer.js';
import { type Catalog, ROOT_ID } from './state-catalog.js';
import { NO_CACHE } from './versions.js';

/**
 * Finds an object by id: it walks from the root along the names in the catalog, and checks each step by key.
 * Nothing stays open from one job to the next, since a folder could be moved out of the export meanwhile.
 */
export class Locator {
  readonly #tree: Tree;
  readonly #catalog: Catalog;
  readonly #observer: Observer;
  readonly #held: HeldObjects;
  readonly #open = new Map<number, TreeNode>();

  constructor(tree: Tree, catalog: Catalog, observer: Observer, held: HeldObjects) {
    this.#tree = tree;
    this.#catalog = catalog;
    this.#observer = observer;
    this.#held = held;
  }

  /** The node is good until `closeAll`. Only its holders can find an object that has no name. */
  async find(id: number, holder: number = NO_CACHE): Promise<Located | undefined> {
    const node = this.#open.get(id) ?? (await this.#walkTo(id)) ?? this.#held.nodeFor(id, holder);
    return node && { id, node };
  }

  /** Keeps a found object reachable for the holder. */
  hold({ id, node }: Located, holder: number): void {
    if (this.#open.get(id) === node) this.#open.delete(id);
    this.#held.hold(id, holder, node);
  }

  closeAll(): void {
    for (const node of this.#open.values()) node.close();
    this.#open.clear();
  }

  async #walkTo(id: number): Promise<TreeNode | undefined> {
    if (id === ROOT_ID) return this.#keep(id, await this.#tree.root());
    for (let place = this.#catalog.placeOf(id); place; place = this.#catalog.placeOf(id)) {
      const folder = await this.find(place.folder);
      const node = await folder?.node.child(place.name);
      try {
        if (node && (await node.stat()).key === this.#catalog.get(id)?.key) return this.#keep(id, node);
        // The name is out of date. Correcting it brings up the object's next name, if it has one.
        await this.#observer.observeChild(place.folder, place.name, node, {});
      } finally {
        if (node !== this.#open.get(id)) node?.close();
      }
      if (this.#catalog.entry(place.folder, place.name) === id) return undefined;
    }
    return undefined;
  }

  #keep(id: number, node: TreeNode): TreeNode {
    this.#open.set(id, node);
    return node;
  }
}
