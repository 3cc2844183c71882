/** Makes loose files, with their folders, for the refs that have been packed here. */
import { aclXattrsOf } from '../../../base/acl.js';
import { isFolder } from '../../../base/attributes.js';
import type { Name } from '../../../base/names.js';
import type { Entry } from '../../../journal/operations.js';
import { MISSING } from '../../../store/entries.js';
import { BLANK_NODE, type CachedNode, modeOf, NOT_ON_SERVER } from '../../../store/nodes.js';
import type { Context } from '../../cache/context.js';
import { recreate, type Tools } from './versions.js';

export const WHOLE = { sourceId: 0, filledIn: '' };

export class LooseRefs {
  constructor(
    private readonly context: Context,
    private readonly tools: Tools,
    private readonly repository: number,
    /** Our `packed-refs`, whose mode and owner the files get. */
    private readonly model: CachedNode,
  ) {}

  /** The file has no name or operation until it is passed to `recreate`. */
  make(ref: string, value: string): { entry: Entry; ours: CachedNode } {
    const names = ref.split('/') as Name[];
    const name = names.pop() as Name;
    const folder = names.reduce((above, each) => this.#folderAt({ folder: above, name: each }), this.repository);
    const bytes = Buffer.from(`${value}\n`, 'latin1');
    const ours = this.#add({ folder, name }, this.model, bytes.length);
    this.context.store.extents.fill(ours.ino, 0, bytes);
    return { entry: { folder, name }, ours };
  }

  #folderAt(entry: Entry): number {
    const { store, kernel } = this.context;
    const present = store.entries.get(entry);
    if (present) return present;
    const removed = store.nodes.find(this.tools.local.baseOf(entry) ?? MISSING);
    if (removed?.liveness === 'unlinked' && isFolder(modeOf(removed))) {
      this.tools.revision.revert(removed.ino);
      store.nodes.updateAttributes(removed.ino, { nlink: 2 }, { liveness: 'alive', listed: false });
      store.replaceEntry(entry, removed.ino);
      kernel.entryChanged(entry, false);
      return removed.ino;
    }
    const above = store.nodes.get(entry.folder);
    const { ino } = this.#add(entry, above, above.metadata.attributes.size);
    recreate(this.tools, ino, entry, entry, WHOLE);
    store.nodes.updateAttributes(ino, { nlink: 2 }, { listed: true });
    return ino;
  }

  #add(lastEntry: Entry, { metadata }: CachedNode, size: number): CachedNode {
    const { nodes } = this.context.store;
    return nodes.add({
      ...BLANK_NODE,
      ...NOT_ON_SERVER,
      ino: nodes.newIno(),
      metadata: {
        ...metadata,
        attributes: { ...metadata.attributes, size, blocks: 0, nlink: 1 },
        xattrs: aclXattrsOf(metadata),
      },
      lastEntry,
    });
  }
}
