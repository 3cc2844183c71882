import { isFolder } from '../../base/attributes.js';
import { FsError, Unreachable } from '../../base/errors.js';
import { checkName, entryKey, type Name } from '../../base/names.js';
import type { ForeignServer } from '../../remote/foreign.js';
import { MISSING } from '../../store/entries.js';
import { modeOf } from '../../store/nodes.js';
import type { Evictor } from '../cache/evictor.js';
import type { Context } from '../cache/context.js';
import type { Place } from '../filesystem.js';
import type { Mirror } from './metadata-cache.js';

/** How long, in milliseconds, each kind of thing is believed after the server confirmed it. */
export interface Trust {
  names: number;
  /** Missing names, listings, and the contents of a file that is being opened. */
  opens: number;
  /** Whether the cache is used at all, and so also when the server is away. */
  caches: boolean;
}

/** Finds names and attributes: in the cache while it is trusted, and else on the server. */
export class Lookups {
  readonly counts = { hits: 0, misses: 0 };

  constructor(
    private readonly context: Context,
    private readonly server: ForeignServer,
    private readonly mirror: Mirror,
    private readonly evictor: Evictor,
    private readonly trust: Trust,
  ) {}

  async lookup(place: Place): Promise<number> {
    const { store } = this.context;
    const { mirror, trust } = this;
    const key = entryKey(place.folder, checkName(place.name));
    const known = store.lookup(place);
    const missingAgeMs = Math.min(mirror.ageMs(key), mirror.ageMs(entryKey(place.folder, '' as Name)));
    if (known !== undefined && (known === MISSING ? missingAgeMs < trust.opens : mirror.ageMs(known) < trust.names)) {
      this.counts.hits++;
      return known;
    }
    const ask = async (): Promise<number> => {
      const ino = mirror.noteEntry(place, await this.server.stat([...mirror.pathOf(place.folder), place.name]));
      if (ino === MISSING) mirror.confirm(key);
      return ino;
    };
    return this.orCached(ask, () => store.lookup(place));
  }

  async refresh(ino: number, trustMs = this.trust.names): Promise<void> {
    const { store } = this.context;
    if (store.nodes.get(ino).fate !== 'alive' || this.mirror.ageMs(ino) < trustMs) return;
    const ask = async (): Promise<boolean> => {
      const stat = await this.server.stat(this.mirror.pathOf(ino));
      if (stat?.key === store.nodes.get(ino).key) return Boolean(this.mirror.note(ino, stat));
      this.mirror.noteEntry(store.placeOf(ino), stat);
      return store.nodes.get(ino).fate === 'alive' && store.entries.placesOf(ino).length > 0;
    };
    await this.orCached(ask, () => true);
  }

  /** Afterwards the folder's entries in the store are its listing. */
  async list(folder: number): Promise<void> {
    const { store } = this.context;
    const { mirror, trust } = this;
    const key = entryKey(folder, '' as Name);
    if (!isFolder(modeOf(store.nodes.get(folder)))) throw new FsError('ENOTDIR');
    await this.refresh(folder, trust.opens);
    const { listed, stale, fate, metadata } = store.nodes.get(folder);
    // A folder that a server makes up has no size, and its times say nothing of its names.
    const isUnchanged = trust.caches && !stale && metadata.attributes.blocks > 0;
    if (fate !== 'alive' || (listed && (isUnchanged || mirror.ageMs(key) < trust.opens))) return;
    const ask = async (): Promise<boolean> => {
      const found = await this.server.listWithStats(mirror.pathOf(folder));
      const release = this.evictor.spareNames(folder);
      try {
        for (const { name } of store.entries.list(folder))
          if (!found.has(name)) mirror.noteEntry({ folder, name }, undefined);
        for (const [name, stat] of found) mirror.noteEntry({ folder, name }, stat);
        store.nodes.update(folder, { listed: true, stale: false });
      } finally {
        release();
      }
      mirror.confirm(key);
      return true;
    };
    await this.orCached(ask, () => store.nodes.get(folder).listed || undefined);
  }

  /** `cached` is what to say if the server is away. Where it has nothing, the error stands. */
  async orCached<T>(ask: () => Promise<T>, cached: () => T | undefined): Promise<T> {
    this.counts.misses++;
    try {
      return await ask();
    } catch (error) {
      const known = error instanceof Unreachable && this.trust.caches ? cached() : undefined;
      if (known === undefined) throw error;
      return known;
    }
  }
}
