import { LRUCache } from 'lru-cache';
import { isFolder } from '../../base/attributes.js';
import { FsError, ignoreDefinitive, Unreachable } from '../../base/errors.js';
import { checkName, entryRef } from '../../base/names.js';
import type { ForeignServer } from '../../remote/foreign.js';
import { MISSING } from '../../store/entries.js';
import { modeOf } from '../../store/nodes.js';
import type { Context } from '../cache/context.js';
import type { Entry } from '../filesystem.js';
import type { Listings } from './listings.js';
import type { MetadataCache } from './metadata-cache.js';
import type { Renewals } from './renewals.js';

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
  /** The folders in which a lookup has lately needed the server. */
  readonly #lastMissed = new LRUCache<number, true>({ max: 8 });
  #hits = 0;
  #misses = 0;

  constructor(
    private readonly context: Context,
    private readonly server: ForeignServer,
    private readonly metadataCache: MetadataCache,
    private readonly listings: Listings,
    private readonly renewals: Renewals,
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
    if (known) this.renewals.noteNamesUsed(entry.folder);
    if (known) this.renewals.noteAttributesUsed(known);
    const missingAgeMs = Math.min(metadataCache.ageMs(ref), this.listings.ageMs(entry.folder));
    if (
      known !== undefined &&
      (known === MISSING ? missingAgeMs < timeouts.opens : metadataCache.ageMs(known) < timeouts.names)
    ) {
      this.countHit();
      return known;
    }
    const ask = async (): Promise<number> => {
      const listed =
        this.#isInDemand(entry.folder) && (await this.#tryToRelist(entry.folder)) ? store.lookup(entry) : undefined;
      if (listed !== undefined) return listed;
      const [path, { attributes }] = [metadataCache.pathOf(entry.folder), store.nodes.get(entry.folder).metadata];
      const stat = await this.server.stat([...path, entry.name]);
      if (!stat) await this.server.checkSearchable(path, entry.name, attributes);
      const ino = metadataCache.noteEntry(entry, stat);
      if (ino === MISSING) metadataCache.confirm(ref);
      return ino;
    };
    return this.askOrFallBack(ask, () => store.lookup(entry));
  }

  /** Fetches the node's attributes again, unless they were confirmed within the timeout. */
  async refresh(ino: number, timeoutMs = this.timeouts.names): Promise<void> {
    const { store } = this.context;
    const isFresh = (): boolean => this.metadataCache.ageMs(ino) < timeoutMs;
    this.renewals.noteAttributesUsed(ino);
    const node = store.nodes.get(ino);
    if (node.liveness !== 'alive' || isFresh()) return;
    const ask = async (): Promise<boolean> => {
      // The kernel mostly asks for a folder's attributes on its way to a name in it.
      const wantsNames = timeoutMs > 0 && isFolder(modeOf(node)) && this.server.isDistantController;
      if (wantsNames && this.#mayRelist(ino) && (await this.#tryToRelist(ino)) && isFresh()) return true;
      const stat = await this.server.stat(this.metadataCache.pathOf(ino));
      if (stat && this.metadataCache.isSameFile(store.nodes.get(ino), stat))
        return Boolean(this.metadataCache.noteStat(ino, stat));
      this.metadataCache.noteEntry(store.entryOf(ino), stat);
      return store.nodes.get(ino).liveness === 'alive' && store.entries.entriesOf(ino).length > 0;
    };
    await this.askOrFallBack(ask, () => true);
  }

  /** Brings the folder's entries in the store up to date, so that the caller can list them from there. */
  async list(folder: number): Promise<void> {
    const { store } = this.context;
    const { listings, timeouts } = this;
    if (!isFolder(modeOf(store.nodes.get(folder)))) throw new FsError('ENOTDIR');
    const isDue = listings.ageMs(folder) >= timeouts.opens;
    if (
      isDue &&
      this.#isCheapToList(folder) &&
      (await this.askOrFallBack(
        () => this.#tryToRelist(folder),
        () => false,
      ))
    )
      return;
    await this.refresh(folder, timeouts.opens);
    const { listed, stale, liveness, metadata } = store.nodes.get(folder);
    // A synthetic folder takes no blocks, and its times do not show whether its entries have changed.
    const isUnchanged = timeouts.caches && !stale && metadata.attributes.blocks > 0;
    if (liveness !== 'alive' || (listed && (isUnchanged || listings.ageMs(folder) < timeouts.opens))) return;
    await this.askOrFallBack(
      () => listings.fetch(folder),
      () => store.nodes.get(folder).listed || undefined,
    );
  }

  /**
   * Asks the server, and falls back on `cached` if it is unreachable. If `cached` gives undefined, the error stands.
   */
  async askOrFallBack<T>(ask: () => Promise<T>, cached: () => T | undefined): Promise<T> {
    this.countMiss();
    try {
      return await this.renewals.alongWith(ask);
    } catch (error) {
      const known = error instanceof Unreachable && this.timeouts.caches ? cached() : undefined;
      if (known === undefined) throw error;
      return known;
    }
  }

  #isCheapToList(folder: number): boolean {
    return this.timeouts.names > 0 && this.listings.isCheap(folder);
  }

  #mayRelist(folder: number): boolean {
    return this.listings.ageMs(folder) >= this.timeouts.names && this.#isCheapToList(folder);
  }

  /** Counts a miss in the folder. Nearby, a listing pays only for a miss that follows another. */
  #isInDemand(folder: number): boolean {
    const follows = this.#lastMissed.get(folder) === true;
    this.#lastMissed.set(folder, true);
    return (follows || this.server.isDistantController) && this.#mayRelist(folder);
  }

  /** Resolves to false if the server refuses, since it may still answer about single names. */
  async #tryToRelist(folder: number): Promise<boolean> {
    this.#lastMissed.delete(folder);
    return (await this.listings.fetch(folder).catch(ignoreDefinitive)) ?? false;
  }
}
