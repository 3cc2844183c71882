/**
 * Decides which object of the catalog an object of the tree is. As a rule it is the one with its backing id. But
 * backing ids can come round again, and can change while the object stays: see base/backing-ids.ts.
 */
import { isFile, isFolder, isSymlink, typeOf } from '../../base/attributes.js';
import { isRenumbered, isTransient, mayBeReused } from '../../base/backing-ids.js';
import type { Entry } from '../../journal/operations.js';
import { looksLikeCopy } from '../../journal/records.js';
import type { TreeNode, TreeStat, TreeWatcher } from '../../tree/tree.js';
import type { Catalog, KnownObject } from '../state/catalog.js';

/** What is found under a name. `followsGap` says that no events tell what has happened there. */
export interface Sighting {
  entry: Entry;
  node: TreeNode;
  stat: TreeStat;
  followsGap: boolean;
}

export class Identities {
  readonly #catalog: Catalog;
  readonly #watcher: TreeWatcher;
  readonly #moved = new Set<number>();

  constructor(catalog: Catalog, watcher: TreeWatcher) {
    this.#catalog = catalog;
    this.#watcher = watcher;
  }

  /** Notes that whatever the catalog has at the entry has been renamed. That holds until `forgetMoves`. */
  noteMovedFrom({ folder, name }: Entry): void {
    this.#moved.add(this.#catalog.entry(folder, name) ?? 0);
  }

  forgetMoves(): void {
    this.#moved.clear();
  }

  /** The object that has the backing id. If that id has passed on to a new object, the old one loses it. */
  holderOf({ entry, stat: { backingId, attributes } }: Sighting): KnownObject | undefined {
    const holder = this.#catalog.withBackingId(backingId);
    if (!holder || !mayBeReused(backingId) || this.#moved.has(holder.id)) return holder;
    const before = holder.metadata.attributes;
    const isLink = !isFolder(attributes.mode) && attributes.nlink > 1 && looksLikeCopy(before, attributes);
    if (isLink || this.#catalog.entry(entry.folder, entry.name) === holder.id) return holder;
    this.#catalog.retireBackingId(holder.id);
    return undefined;
  }

  /** For a backing id that nothing has: gives it to the object that had the name, if that is the same to its users. */
  async rebind(sighting: Sighting): Promise<KnownObject | undefined> {
    const { entry, node, stat } = sighting;
    const known = this.#catalog.get(this.#catalog.entry(entry.folder, entry.name) ?? 0);
    const { mode } = stat.attributes;
    if (!known || typeOf(known.metadata.attributes.mode) !== typeOf(mode)) return undefined;
    if (!isRenumbered(known.backingId, stat.backingId) && !this.#isCopy(known, sighting)) return undefined;
    if (isSymlink(mode) && known.metadata.target !== (await node.target())) return undefined;
    this.#watcher.unwatch(known.id);
    return this.#catalog.setBackingId(known, stat.backingId);
  }

  #isCopy({ id, metadata }: KnownObject, { stat, followsGap }: Sighting): boolean {
    const { backingId, attributes, volume } = stat;
    // A watch keeps a folder's inode, and so its id. If that has changed all the same, the folder has been replaced.
    const mayBeForgotten = isTransient(backingId) && !mayBeReused(backingId) && !this.#watcher.isWatching(id);
    return (
      (followsGap || mayBeForgotten) &&
      volume === metadata.volume &&
      looksLikeCopy(metadata.attributes, attributes) &&
      // Two names that were one file, and are two now, would take its id from each other.
      (!isFile(attributes.mode) || this.#catalog.entriesOf(id).length === 1)
    );
  }
}
