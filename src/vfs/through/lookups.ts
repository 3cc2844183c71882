import { LRUCache } from 'lru-cache';
import { KiB } from '../../base/bytes.js';
import { isFolder } from '../../base/attributes.js';
import { FsError, ignoreDefinitive, Unreachable } from '../../base/errors.js';
import { checkName, entryRef, NO_NAME } from '../../base/names.js';
import type { ForeignServer } from '../../remote/foreign.js';
import { MISSING } from '../../store/entries.js';
import { modeOf } from '../../store/nodes.js';
import type { Evictor } from '../cache/evictor.js';
import type { Context } from '../cache/context.js';
import type { Entry } from '../filesystem.js';
import type { MetadataCache } from './metadata-cache.js';

const SMALL_FOLDER_BYTES = 16 * KiB;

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
    const missingAgeMs = Math.min(metadataCache.ageMs(ref), metadataCache.ageMs(entryRef(entry.folder, NO_NAME)));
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
    const ref = entryRef(folder, NO_NAME);
    if (!isFolder(modeOf(store.nodes.get(folder)))) throw new FsError('ENOTDIR');
    const isDue = metadataCache.ageMs(ref) >= timeouts.opens;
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
    if (liveness !== 'alive' || (listed && (isUnchanged || metadataCache.ageMs(ref) < timeouts.opens))) return;
    await this.askOrFallBack(
      () => this.#relist(folder),
      () => store.nodes.get(folder).listed || undefined,
    );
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

  /** Whether one round trip brings the whole folder with its stats, for little more than a single stat costs. */
  #isCheapToList(folder: number): boolean {
    const { liveness, metadata } = this.context.store.nodes.get(folder);
    const isSmall = metadata.attributes.size <= SMALL_FOLDER_BYTES;
    return this.timeouts.names > 0 && this.server.listsStats && liveness === 'alive' && isSmall;
  }

  /** Counts a miss in the folder. True if it follows another, and the folder's names have not been confirmed lately. */
  #isInDemand(folder: number): boolean {
    const { metadataCache, timeouts } = this;
    const follows = this.#lastMissed.get(folder) === true;
    this.#lastMissed.set(folder, true);
    return follows && metadataCache.ageMs(entryRef(folder, NO_NAME)) >= timeouts.names && this.#isCheapToList(folder);
  }

  /** Resolves to false if the server refuses, since it may still answer about single names. */
  async #tryToRelist(folder: number): Promise<boolean> {
    this.#lastMissed.delete(folder);
    return (await this.#relist(folder).catch(ignoreDefinitive)) ?? false;
  }

  /** A name that this mount has changed meanwhile is left as it is, since the listing may predate that. */
  async #relist(folder: number): Promise<true> {
    const { store } = this.context;
    const { metadataCache } = this;
    const path = metadataCache.pathOf(folder);
    const changed = metadataCache.watchEntries(folder);
    const found = await this.server.listWithStats(path, store.nodes.get(folder).backingId).finally(changed.stop);
    const release = this.evictor.spareNames(folder);
    try {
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
