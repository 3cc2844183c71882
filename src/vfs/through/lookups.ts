import { isFolder } from '../../base/attributes.js';
import { FsError, Unreachable } from '../../base/errors.js';
import { checkName, entryRef, type Name } from '../../base/names.js';
import type { ForeignServer } from '../../remote/foreign.js';
import { MISSING } from '../../store/entries.js';
import { modeOf } from '../../store/nodes.js';
import type { Evictor } from '../cache/evictor.js';
import type { Context } from '../cache/context.js';
import type { Entry } from '../filesystem.js';
import type { MetadataCache } from './metadata-cache.js';

/** How long, in milliseconds, cached information is trusted after the server confirmed it. */
export interface Timeouts {
  /** For existing names and their attributes. */
  names: number;
  /** For missing names, listings, and the contents of a file that is being opened. */
  opens: number;
  /** False under `--coherence none`, where the cache answers nothing, even while the server is unreachable. */
  caches: boolean;
}

/** Looks up names, attributes and listings: in the cache until they time out, and then on the server. */
export class Lookups {
  #hits = 0;
  #misses = 0;

  constructor(
    private readonly context: Context,
    private readonly server: ForeignServer,
    private readonly metadataCache: MetadataCache,
    private readonly evictor: Evictor,
    private readonly timeouts: Timeouts,
  ) {}

  /** For the status: how many calls the cache answered alone, and how many needed the server. */
  get counts(): { hits: number; misses: number } {
    return { hits: this.#hits, misses: this.#misses };
  }

  countHit(): void {
    this.#hits++;
  }

  countMiss(): void {
    this.#misses++;
  }

  async lookup(entry: Entry): Promise<number> {
    const { store } = this.context;
    const { metadataCache, timeouts } = this;
    const ref = entryRef(entry.folder, checkName(entry.name));
    const known = store.lookup(entry);
    const missingAgeMs = Math.min(metadataCache.ageMs(ref), metadataCache.ageMs(entryRef(entry.folder, '' as Name)));
    if (
      known !== undefined &&
      (known === MISSING ? missingAgeMs < timeouts.opens : metadataCache.ageMs(known) < timeouts.names)
    ) {
      this.countHit();
      return known;
    }
    const ask = async (): Promise<number> => {
      const ino = metadataCache.noteEntry(
        entry,
        await this.server.stat([...metadataCache.pathOf(entry.folder), entry.name]),
      );
      if (ino === MISSING) metadataCache.confirm(ref);
      return ino;
    };
    return this.askOrFallBack(ask, () => store.lookup(entry));
  }

  /** Fetches the node's attributes again, unless they were confirmed within the timeout. */
  async refresh(ino: number, timeoutMs = this.timeouts.names): Promise<void> {
    const { store } = this.context;
    if (store.nodes.get(ino).liveness !== 'alive' || this.metadataCache.ageMs(ino) < timeoutMs) return;
    const ask = async (): Promise<boolean> => {
      const stat = await this.server.stat(this.metadataCache.pathOf(ino));
      if (stat?.backingId === store.nodes.get(ino).backingId) return Boolean(this.metadataCache.noteStat(ino, stat));
      this.metadataCache.noteEntry(store.entryOf(ino), stat);
      return store.nodes.get(ino).liveness === 'alive' && store.entries.entriesOf(ino).length > 0;
    };
    await this.askOrFallBack(ask, () => true);
  }

  /** Brings the folder's entries in the store up to date, so that the caller can list them from there. */
  async list(folder: number): Promise<void> {
    const { store } = this.context;
    const { metadataCache, timeouts } = this;
    const ref = entryRef(folder, '' as Name);
    if (!isFolder(modeOf(store.nodes.get(folder)))) throw new FsError('ENOTDIR');
    await this.refresh(folder, timeouts.opens);
    const { listed, stale, liveness, metadata } = store.nodes.get(folder);
    // A synthetic folder takes no blocks, and its times do not show whether its entries have changed.
    const isUnchanged = timeouts.caches && !stale && metadata.attributes.blocks > 0;
    if (liveness !== 'alive' || (listed && (isUnchanged || metadataCache.ageMs(ref) < timeouts.opens))) return;
    const ask = async (): Promise<boolean> => {
      const found = await this.server.listWithStats(metadataCache.pathOf(folder));
      const release = this.evictor.spareNames(folder);
      try {
        for (const { name } of store.entries.list(folder))
          if (!found.has(name)) metadataCache.noteEntry({ folder, name }, undefined);
        for (const [name, stat] of found) metadataCache.noteEntry({ folder, name }, stat);
        store.nodes.update(folder, { listed: true, stale: false });
      } finally {
        release();
      }
      metadataCache.confirm(ref);
      return true;
    };
    await this.askOrFallBack(ask, () => store.nodes.get(folder).listed || undefined);
  }

  /**
   * Asks the server, and falls back on `cached` if it is unreachable. If `cached` gives undefined, the error stands.
   */
  async askOrFallBack<T>(ask: () => Promise<T>, cached: () => T | undefined): Promise<T> {
    this.countMiss();
    try {
      return await ask();
    } catch (error) {
      const known = error instanceof Unreachable && this.timeouts.caches ? cached() : undefined;
      if (known === undefined) throw error;
      return known;
    }
  }
}
