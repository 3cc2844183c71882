/** Serves listings and bytes from the store. The caller has already made sure that they are up to date. */
import type { Range } from '../../base/bytes.js';
import type { Name } from '../../base/names.js';
import { BlockDamage, type Extent } from '../../store/extents.js';
import type { Store } from '../../store/store.js';
import type { Context } from './context.js';
import type { ListedEntry } from '../filesystem.js';

const ENTRIES_PER_QUERY = 64;

/** Offers ".", ".." and the folder's cached entries, from after `afterOffset` until `accept` returns false. */
export function offerEntries(
  store: Store,
  folder: number,
  afterOffset: number,
  accept: (entry: ListedEntry) => boolean,
): void {
  if (afterOffset < 1 && !accept({ name: '.' as Name, ino: folder, offset: 1 })) return;
  if (afterOffset < 2 && !accept({ name: '..' as Name, ino: store.entryOf(folder).folder, offset: 2 })) return;
  for (let after = afterOffset, count = ENTRIES_PER_QUERY; count === ENTRIES_PER_QUERY;) {
    const entries = store.entries.list(folder, after, ENTRIES_PER_QUERY);
    for (const { name, ino, hash } of entries) if (!accept({ name, ino, offset: (after = hash) })) return;
    count = entries.length;
  }
}

/**
 * Reads a range that `held` covers. If a block is damaged and the server also has its bytes, drops the block and
 * returns undefined, so that the caller fetches it again. Damage to unsent bytes is thrown.
 */
export function readHeld(context: Context, ino: number, range: Range, held: Extent[]): Buffer | undefined {
  const { store } = context;
  try {
    store.extents.noteUse(held);
    return store.extents.read(ino, range, held);
  } catch (error) {
    if (!(error instanceof BlockDamage) || store.extents.isUnsent(error.extent)) throw error;
    context.report(error);
    store.transaction(() => store.extents.remove(error.extent));
    return undefined;
  }
}
