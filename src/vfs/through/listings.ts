import { KiB } from '../../base/bytes.js';
import { tally } from '../../base/maps.js';
import { entryRef, NO_NAME } from '../../base/names.js';
import type { ForeignServer } from '../../remote/foreign.js';
import type { Context } from '../cache/context.js';
import type { Evictor } from '../cache/evictor.js';
import type { MetadataCache } from './metadata-cache.js';

const SMALL_FOLDER_BYTES = 16 * KiB;

/** Fetches a folder's names with their attributes, and stores them. */
export class Listings {
  readonly #inFlight = new Map<number, number>();

  constructor(
    private readonly context: Context,
    private readonly server: ForeignServer,
    private readonly metadataCache: MetadataCache,
    private readonly evictor: Evictor,
  ) {}

  /** The time since the folder was last listed. */
  ageMs(folder: number): number {
    return this.metadataCache.ageMs(entryRef(folder, NO_NAME));
  }

  isInFlight(folder: number): boolean {
    return this.#inFlight.has(folder);
  }

  /** Whether one round trip brings the whole folder with its stats, for little more than a single stat costs. */
  isCheap(folder: number): boolean {
    const { liveness, metadata } = this.context.store.nodes.get(folder);
    return this.server.listsStats && liveness === 'alive' && metadata.attributes.size <= SMALL_FOLDER_BYTES;
  }

  /**
   * A name that this mount has changed meanwhile is left as it is, since the listing may predate that. Nothing is stored
   * unless `isWanted` holds when the listing arrives. Resolves to whether it did.
   */
  async fetch(folder: number, isWanted = (): boolean => true): Promise<boolean> {
    const { store } = this.context;
    const { metadataCache } = this;
    const [path, { backingId }] = [metadataCache.pathOf(folder), store.nodes.get(folder)];
    const changed = metadataCache.watchEntries(folder);
    tally(this.#inFlight, folder, 1);
    const { found, own } = await this.server.listWithStats(path, backingId).finally(() => {
      changed.stop();
      tally(this.#inFlight, folder, -1);
    });
    if (!isWanted()) return false;
    const release = this.evictor.spareNames(folder);
    try {
      if (own && changed.names.size === 0 && store.nodes.get(folder).liveness === 'alive')
        metadataCache.noteStat(folder, own);
      for (const { name } of store.entries.list(folder))
        if (!found.has(name) && !changed.names.has(name)) metadataCache.noteEntry({ folder, name }, undefined);
      for (const [name, stat] of found) if (!changed.names.has(name)) metadataCache.noteEntry({ folder, name }, stat);
      store.nodes.update(folder, { listed: true, stale: false });
    } finally {
      release();
    }
    metadataCache.confirm(entryRef(folder, NO_NAME));
    return true;
  }
}
