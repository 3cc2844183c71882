import { isFile, isFolder } from '../../../base/attributes.js';
import { KiB, NO_BYTES, type Range } from '../../../base/bytes.js';
import type { Cancel } from '../../../base/clock.js';
import { FsError } from '../../../base/errors.js';
import { checkName, type Name, splitPath } from '../../../base/names.js';
import { MISSING } from '../../../store/entries.js';
import { BLOCK_BYTES } from '../../../store/extents.js';
import { type CachedNode, modeOf, ROOT_INO, sizeOf } from '../../../store/nodes.js';
import { offerEntries, readHeld } from '../../cache/cached-reads.js';
import { type Context, Offline } from '../../cache/context.js';
import type { Evictor } from '../../cache/evictor.js';
import type { Fetcher } from './fetcher.js';
import type { ListedEntry, Entry } from '../../filesystem.js';
import { Gone } from './queries.js';
import type { Rescuer } from './rescuer.js';
import type { Retention } from './retention.js';
import type { Readahead } from './readahead.js';
import type { Found, TreePrefetch } from './tree-prefetch.js';

/** The bytes of a file this small come with the lookup of its name. */
const INLINE_BYTES = 32 * KiB;
/** Bounds the fetches of one read, since a file can be shorter than its size says, as those in /sys are. */
const MAX_FRUITLESS_FETCHES = 4;

async function isGoneDuring(fetching: Promise<void> | undefined): Promise<boolean> {
  try {
    await fetching;
    return false;
  } catch (error) {
    if (error instanceof Gone) return true;
    throw error;
  }
}

export interface Prefetch {
  readahead: Readahead;
  tree: TreePrefetch;
}

/** What keeps a file readable once the server has lost it. */
interface Survival {
  retention: Retention;
  rescuer: Rescuer;
}

/** Serves lookups, listings and reads from the cache, and fetches whatever is not cached. */
export class Reader {
  readonly #context: Context;
  readonly #fetcher: Fetcher;
  readonly #evictor: Evictor;
  readonly #prefetch: Prefetch | undefined;
  readonly #survival: Survival;
  readonly #counts = { hits: 0, misses: 0 };

  constructor(
    context: Context,
    fetcher: Fetcher,
    evictor: Evictor,
    prefetch: Prefetch | undefined,
    survival: Survival,
  ) {
    this.#survival = survival;
    this.#context = context;
    this.#fetcher = fetcher;
    this.#evictor = evictor;
    this.#prefetch = prefetch;
  }

  get counts(): { hits: number; misses: number } {
    return { ...this.#counts };
  }

  async lookup(entry: Entry): Promise<number> {
    const { store } = this.#context;
    checkName(entry.name);
    this.#folder(entry.folder);
    let ino = store.lookup(entry);
    const found = ino === undefined ? 'missing' : 'held';
    this.#counts[found === 'held' ? 'hits' : 'misses']++;
    for (; ino === undefined; ino = store.lookup(entry))
      await this.#fetcher.lookup(entry, this.#prefetch ? INLINE_BYTES : 0).catch(this.#ignoreMove);
    if (ino === MISSING) return ino;
    store.nodes.noteUse(ino);
    if (isFolder(modeOf(store.nodes.get(ino)))) this.#prefetch?.tree.noteEntering(entry.folder, ino, found);
    return ino;
  }

  /** Resolves a path from the root, without following symlinks. */
  async resolve(path: Name): Promise<number> {
    let ino = ROOT_INO;
    for (const name of splitPath(path)) {
      ino = await this.lookup({ folder: ino, name });
      if (ino === MISSING) throw new FsError('ENOENT');
    }
    return ino;
  }

  /** False if the folder must be fetched before its listing is whole. */
  isListed(folder: number): boolean {
    const { listed, liveness } = this.#folder(folder);
    return listed || liveness !== 'alive';
  }

  async list(folder: number, afterOffset: number, accept: (entry: ListedEntry) => boolean): Promise<void> {
    const { store } = this.#context;
    const fetching = this.isListed(folder)
      ? undefined
      : this.#fetcher.list(folder, this.#prefetch?.tree.extrasFor(folder));
    this.#counts[fetching ? 'misses' : 'hits']++;
    if (afterOffset === 0) this.#prefetch?.tree.noteListing(folder, fetching ? 'missing' : 'held');
    await fetching?.catch(this.#ignoreMove);
    while (!this.isListed(folder)) await this.#fetcher.list(folder).catch(this.#ignoreMove);
    offerEntries(store, folder, afterOffset, accept);
  }

  async read(ino: number, offset: number, length: number): Promise<Buffer> {
    const { nodes, extents } = this.#context.store;
    let release: Cancel | undefined;
    try {
      for (let fruitless = 0, first = true; fruitless < MAX_FRUITLESS_FETCHES; first = false) {
        const node = nodes.get(ino);
        if (!isFile(modeOf(node))) throw new FsError(isFolder(modeOf(node)) ? 'EISDIR' : 'EINVAL');
        const range = { start: offset, end: Math.min(offset + length, sizeOf(node)) };
        if (range.start >= range.end) return NO_BYTES;
        const held = extents.overlapping(ino, range);
        const gaps = extents.gaps(ino, range, held);
        const data = gaps.length === 0 ? readHeld(this.#context, ino, range, held) : undefined;
        if (!data) release ??= this.#evictor.spareBytes(ino, { start: offset, end: offset + length });
        if (!data && sizeOf(node) > BLOCK_BYTES) this.#survival.retention.noteFetch(ino);
        const found = data ? 'held' : this.#fetcher.firstWanted(ino, range, Infinity) ? 'missing' : 'coming';
        const fetching = data ? undefined : this.#fetcher.fill(ino, gaps).catch(this.#ignoreMove);
        if (first) this.#noteRead(node, range, found);
        if (data) return data;
        if (await isGoneDuring(fetching)) return await this.#survival.rescuer.read(ino, range);
        const now = nodes.get(ino);
        if (now.version === node.version && !this.#context.store.oplog.index.countOnNode(ino)) fruitless++;
        // The read may only be waiting for the file's unsent work, which can take many rounds, so these count less.
        else if (now.dataVersion === node.dataVersion && now.id === node.id) fruitless += 1 / 64;
      }
      throw new FsError('EIO', 'the server does not give the bytes that the size of the file promises');
    } finally {
      release?.();
    }
  }

  /** A fetch fails if a group's next leader cannot go on with the journal. The call then fetches again. */
  readonly #ignoreMove = (error: unknown): void => {
    const { group, session, hasContinued } = this.#context.link;
    if (!(error instanceof Offline && group && session?.isOpen && !hasContinued)) throw error;
  };

  #noteRead(node: CachedNode, range: Range, found: Found): void {
    this.#counts[found === 'held' ? 'hits' : 'misses']++;
    if (range.start === 0) this.#prefetch?.tree.noteOpening(node, found);
    this.#prefetch?.readahead.noteRead(node, range);
  }

  #folder(ino: number): CachedNode {
    const node = this.#context.store.nodes.get(ino);
    if (!isFolder(modeOf(node))) throw new FsError('ENOTDIR');
    return node;
  }
}
