import type { Attributes } from '../../base/attributes.js';
import { FsError } from '../../base/errors.js';
import type { Entry } from '../../journal/operations.js';
import type { TreeNode } from '../../tree/tree.js';
import type { Catalog } from '../state/catalog.js';
import type { Finder } from './locator.js';
import type { Holder, OpenObjects } from './open-objects.js';
import type { Located } from './reconciler.js';
import type { Scope } from './scope.js';
import { NO_CACHE } from './versions.js';

const contentStamp = ({ size, mtime }: Attributes): string => `${size} ${mtime}`;

/** Finds only the objects in a scope, and only by their names there. Every request of a scoped client goes through it. */
export class ScopedLocator implements Finder {
  readonly #locator: Finder;
  readonly #catalog: Catalog;
  readonly #openObjects: OpenObjects;
  readonly #scope: Scope;
  /** By the node of an open object: its `contentStamp` when it was last found inside. */
  readonly #lastSeen = new WeakMap<TreeNode, string>();
  /** The nodes of open objects that have lost their last name inside. */
  readonly #unlinked = new WeakSet<TreeNode>();

  constructor(locator: Finder, catalog: Catalog, openObjects: OpenObjects, scope: Scope) {
    this.#locator = locator;
    this.#catalog = catalog;
    this.#openObjects = openObjects;
    this.#scope = scope;
  }

  async find(id: number, holder: Holder = NO_CACHE): Promise<Located | undefined> {
    const scope = this.#scope;
    const mayUse = (entry: Entry): boolean => id === scope.root || scope.containsEntry(entry);
    const located = scope.contains(id) ? await this.#locator.find(id, NO_CACHE, mayUse) : undefined;
    // The walk may have shown that the catalog was out of date.
    if (!scope.contains(id) || !located) return this.#findUnlinked(id, holder);
    const held = this.#openObjects.nodeOf(id);
    if (held) this.#lastSeen.set(held, contentStamp((await located.node.stat()).attributes));
    return located;
  }

  async get(id: number, holder?: Holder): Promise<Located> {
    const located = await this.find(id, holder);
    if (!located) throw new FsError('ESTALE');
    return located;
  }

  /** A cache holds an object that it has just unlinked. If that has a name left, the name may be outside. */
  hold(located: Located, holder: Holder): void {
    const attributes = this.#catalog.get(located.id)?.metadata.attributes;
    if (!attributes || (typeof holder === 'number' && attributes.nlink > 0)) return;
    this.#locator.hold(located, holder);
    this.#lastSeen.set(this.#openObjects.nodeOf(located.id) as TreeNode, contentStamp(attributes));
  }

  closeUnwatched(moved: number[]): void {
    this.#locator.closeUnwatched(moved);
  }

  setAside(): () => void {
    return this.#locator.setAside();
  }

  closeAll(): void {
    this.#locator.closeAll();
  }

  /** An open file that has no name anywhere stays usable, unless it may have been written to outside before that. */
  async #findUnlinked(id: number, holder: Holder): Promise<Located | undefined> {
    const node = this.#openObjects.nodeFor(id, holder);
    // What a group's new leader holds for anyone may have been removed from any folder.
    if (!node || holder === NO_CACHE) return undefined;
    if (typeof holder !== 'number' && !this.#unlinked.has(node)) {
      const { attributes } = await node.stat();
      if (attributes.nlink > 0 || node.mayHaveMoved?.() || contentStamp(attributes) !== this.#lastSeen.get(node))
        return undefined;
      this.#unlinked.add(node);
    }
    return { id, node };
  }
}
