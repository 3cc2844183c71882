/**
 * Decides which object of the catalog an object of the tree is. As a rule it is the one with its backing id. But
 * backing ids can come round again, and can change while the object stays: see base/backing-ids.ts.
 */
import { isFile, isFolder, isSymlink, typeOf } from '../../base/attributes.js';
import { isRenumbered, isTransient, mayBeReused } from '../../base/backing-ids.js';
import { ignoreDefinitive } from '../../base/errors.js';
import type { Entry } from '../../journal/operations.js';
import { looksLikeCopy } from '../../journal/records.js';
import type { Tree, TreeNode, TreeStat } from '../../tree/tree.js';
import { type Catalog, type KnownObject, ROOT_ID } from '../state/catalog.js';

/** What is found under a name. `followsGap` says that no events tell what has happened there. */
export interface Sighting {
  entry: Entry;
  node: TreeNode;
  stat: TreeStat;
  followsGap: boolean;
}

export class Identities {
  readonly #catalog: Catalog;
  readonly #tree: Tree;
  readonly #moved = new Set<number>();

  constructor(catalog: Catalog, tree: Tree) {
    this.#catalog = catalog;
    this.#tree = tree;
  }

  /** Notes that whatever the catalog has at the entry has been renamed. That holds until `forgetMoves`. */
  noteMovedFrom({ folder, name }: Entry): void {
    this.#moved.add(this.#catalog.entry(folder, name) ?? 0);
  }

  hasMoved(id: number): boolean {
    return this.#moved.has(id);
  }

  forgetMoves(): void {
    this.#moved.clear();
  }

  /** The object that has the backing id. If that id has passed on to a new object, the old one loses it. */
  async holderOf({ entry, stat: { backingId, attributes } }: Sighting): Promise<KnownObject | undefined> {
    const holder = this.#catalog.withBackingId(backingId);
    if (!holder || !mayBeReused(backingId) || this.#moved.has(holder.id)) return holder;
    if (this.#catalog.entry(entry.folder, entry.name) === holder.id) return holder;
    for (const other of isFolder(attributes.mode) || attributes.nlink < 2 ? [] : this.#catalog.entriesOf(holder.id))
      if ((await this.#backingIdAt(other)) === backingId) return holder;
    this.#catalog.retireBackingId(holder.id);
    return undefined;
  }

  /**
   * For a backing id that nothing has: gives it to the object that had the name, if that is the same to its users.
   * Resolves to that object as it was.
   */
  async rebind(sighting: Sighting): Promise<KnownObject | undefined> {
    const { entry, node, stat } = sighting;
    const known = this.#catalog.get(this.#catalog.entry(entry.folder, entry.name) ?? 0);
    const { mode } = stat.attributes;
    if (!known || typeOf(known.metadata.attributes.mode) !== typeOf(mode)) return undefined;
    if (!isRenumbered(known.backingId, stat.backingId) && !this.#isCopy(known, sighting)) return undefined;
    if (isSymlink(mode) && known.metadata.target !== (await node.target())) return undefined;
    this.#tree.watcher.unwatch(known.id);
    this.#catalog.setBackingId(known.id, stat.backingId);
    return known;
  }

  async #backingIdAt(entry: Entry): Promise<string | undefined> {
    const node = await this.#open(entry).catch(ignoreDefinitive);
    return (await node?.stat().finally(() => node.close()))?.backingId;
  }

  async #open({ folder, name }: Entry): Promise<TreeNode | undefined> {
    const above = this.#catalog.entryOf(folder);
    const parent = await (folder === ROOT_ID ? this.#tree.root() : above && this.#open(above));
    return parent?.child(name).finally(() => parent.close());
  }

  #isCopy({ id, metadata }: KnownObject, { stat, followsGap }: Sighting): boolean {
    const { backingId, attributes, volume } = stat;
    // A watch keeps a folder's inode, and so its id. If that has changed all the same, the folder has been replaced.
    const mayBeForgotten = isTransient(backingId) && !mayBeReused(backingId) && !this.#tree.watcher.isWatching(id);
    return (
      (followsGap || mayBeForgotten) &&
      volume === metadata.volume &&
      looksLikeCopy(metadata.attributes, attributes) &&
      // Two names that were one file, and are two now, would take its id from each other.
      (!isFile(attributes.mode) ||
        (this.#catalog.entriesOf(id).length === 1 && metadata.attributes.nlink === attributes.nlink))
    );
  }
}
