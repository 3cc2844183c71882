import { FsError } from '../../base/errors.js';
import { type Entry, sameEntry } from '../../journal/operations.js';
import type { Tree, TreeNode } from '../../tree/tree.js';
import type { Holder, OpenObjects } from './open-objects.js';
import type { Located, Reconciler } from './reconciler.js';
import { type Catalog, ROOT_ID } from '../state/catalog.js';
import { NO_CACHE } from './versions.js';

const MAX_KEPT_OPEN = 24;

/** What a job may ask of a locator. */
export type Finder = Pick<Locator, keyof Locator>;

type EntryFilter = (entry: Entry) => boolean;

/**
 * Finds an object in the tree by its id. It walks from the root along the catalog's entries, and checks the backing id
 * at each step. Nothing stays open from one job to the next, since a folder could be moved out of the export meanwhile.
 */
export class Locator {
  readonly #tree: Tree;
  readonly #catalog: Catalog;
  readonly #reconciler: Reconciler;
  readonly #openObjects: OpenObjects;
  #open = new Map<number, TreeNode>();

  constructor(tree: Tree, catalog: Catalog, reconciler: Reconciler, openObjects: OpenObjects) {
    this.#tree = tree;
    this.#catalog = catalog;
    this.#reconciler = reconciler;
    this.#openObjects = openObjects;
  }

  /**
   * The node is valid until `closeAll`. An object that has no name left is found only for one of its holders. `mayUse`
   * chooses among the object's own names.
   */
  async find(id: number, holder: Holder = NO_CACHE, mayUse?: EntryFilter): Promise<Located | undefined> {
    const node = this.#open.get(id) ?? (await this.#walkTo(id, mayUse)) ?? this.#openObjects.nodeFor(id, holder);
    return node && { id, node };
  }

  /** Like `find`, but throws ESTALE if the object is missing. */
  async get(id: number, holder?: Holder): Promise<Located> {
    const located = await this.find(id, holder);
    if (!located) throw new FsError('ESTALE');
    return located;
  }

  /** Keeps the object open for the holder beyond this job, even after it loses its last name. */
  hold({ id, node }: Located, holder: Holder): void {
    if (this.#open.get(id) === node) this.#open.delete(id);
    this.#openObjects.hold(id, holder, node);
  }

  /**
   * Between two operations of one job. Nodes stay open if their folders are watched, since a move then raises an event, and
   * settling that closes them all. `moved` are the objects that the operation may have taken a name from.
   */
  closeUnwatched(moved: number[]): void {
    const isWatched = (id: number): boolean =>
      id === ROOT_ID || this.#tree.watcher.isWatching(this.#catalog.entryOf(id)?.folder ?? 0);
    for (const id of moved) {
      this.#open.get(id)?.close();
      this.#open.delete(id);
    }
    const hasEvents = this.#tree.attach !== undefined;
    if (!hasEvents || this.#open.size > MAX_KEPT_OPEN || ![...this.#open.keys()].every(isWatched)) this.closeAll();
  }

  /** Keeps the open nodes from `closeAll`, until the returned function is called. */
  setAside(): () => void {
    const kept = this.#open;
    this.#open = new Map();
    return () => {
      this.closeAll();
      this.#open = kept;
    };
  }

  closeAll(): void {
    for (const node of this.#open.values()) node.close();
    this.#open.clear();
  }

  async #walkTo(id: number, mayUse: EntryFilter | undefined): Promise<TreeNode | undefined> {
    if (id === ROOT_ID) return this.#keep(id, await this.#tree.root());
    const first = this.#catalog.entryOf(id);
    let node = first && mayUse?.(first) !== false ? await this.#walkBy(id, first) : undefined;
    const others = node ? [] : this.#catalog.entriesOf(id).filter((entry) => !first || !sameEntry(entry, first));
    for (const entry of others) if (mayUse?.(entry) !== false) node ??= await this.#walkBy(id, entry);
    return node;
  }

  async #walkBy(id: number, entry: Entry): Promise<TreeNode | undefined> {
    const folder = await this.find(entry.folder);
    // The folder may only have moved, with its contents, so the entry must not be recorded as removed.
    if (!folder) return undefined;
    const node = await folder.node.child(entry.name);
    try {
      if (node && (await node.stat()).backingId === this.#catalog.get(id)?.backingId) return this.#keep(id, node);
      const found = await this.#reconciler.reconcileChild(entry.folder, entry.name, node, {});
      return node && found?.id === id ? this.#keep(id, node) : undefined;
    } finally {
      if (node !== this.#open.get(id)) node?.close();
    }
  }

  #keep(id: number, node: TreeNode): TreeNode {
    this.#open.set(id, node);
    return node;
  }
}
