import { isFile } from '../../base/attributes.js';
import type { Range } from '../../base/bytes.js';
import { entryRef } from '../../base/names.js';
import type { Catalog, CatalogObserver, KnownObject } from '../../controller/state/catalog.js';
import type { Entry } from '../../journal/operations.js';
import type { FrameOf } from '../state/entries.js';

const ITEMS_PER_FRAME = 20_000;

/** What has happened to a file's bytes. */
export interface Edits {
  /** What clients have written. */
  ranges: Range[];
  /** An outside edit may have changed any byte. */
  isUnexplained: boolean;
}

/** Sorts the ranges, and joins those that meet. */
export function joinRanges(ranges: Range[]): Range[] {
  const joined: Range[] = [];
  for (const { start, end } of ranges.toSorted((one, other) => one.start - other.start)) {
    const last = joined.at(-1);
    if (last && start <= last.end) last.end = Math.max(last.end, end);
    else joined.push({ start, end });
  }
  return joined;
}

/** The net change of the catalog since the last entry. */
export class Changes implements CatalogObserver {
  /** By id: the edits whose bytes are not in the log yet. */
  readonly edits = new Map<number, Edits>();
  readonly owed = new Set<number>();

  readonly #entries = new Map<string, Entry>();
  readonly #changed = new Set<number>();
  readonly #created = new Set<number>();
  readonly #removed = new Set<number>();
  readonly #rekeyed: { from: string; to: string }[] = [];
  #hasKeys = false;

  object(before: KnownObject | undefined, after: KnownObject | undefined): void {
    if (!after) return void (before && this.#noteRemoved(before.id));
    const { id, backingId, dataCounter, history, metadata } = after;
    this.#changed.add(id);
    if (!before) this.#created.add(id);
    const isRekeyed = before !== undefined && before.backingId !== backingId;
    if (isRekeyed) this.#rekeyed.push({ from: before.backingId, to: backingId });
    if (!isFile(metadata.attributes.mode)) return;
    const isWritten = before ? dataCounter.version !== before.dataCounter.version : metadata.attributes.size > 0;
    const range = history.ranges.at(-1);
    if (isWritten && range?.version === dataCounter.version) this.editsOf(id).ranges.push(range);
    else if (isWritten) this.editsOf(id).isUnexplained = true;
  }

  entry(entry: Entry): void {
    this.#entries.set(entryRef(entry.folder, entry.name), entry);
  }

  noteKeys(): void {
    this.#hasKeys = true;
  }

  takeEdits(): Map<number, Edits> {
    const edits = new Map(this.edits);
    this.edits.clear();
    return edits;
  }

  editsOf(id: number): Edits {
    if (!this.edits.has(id)) this.edits.set(id, { ranges: [], isUnexplained: false });
    return this.edits.get(id) as Edits;
  }

  *frames(catalog: Catalog): Generator<FrameOf<'changes'>> {
    const lists = {
      entries: [...this.#entries.values()].map((entry) => ({
        ...entry,
        id: catalog.entry(entry.folder, entry.name) ?? 0,
      })),
      changed: [...this.#changed],
      created: [...this.#created],
      removed: [...this.#removed],
      owed: [...this.owed],
      rekeyed: this.#rekeyed,
    };
    const longest = Math.max(Number(this.#hasKeys), ...Object.values(lists).map(({ length }) => length));
    for (let start = 0; start < longest; start += ITEMS_PER_FRAME) {
      const some = <T>(items: T[]): T[] => items.slice(start, start + ITEMS_PER_FRAME);
      yield {
        kind: 'changes',
        entries: some(lists.entries),
        changed: some(lists.changed),
        created: some(lists.created),
        removed: some(lists.removed),
        owed: some(lists.owed),
        rekeyed: some(lists.rekeyed),
        hasKeys: this.#hasKeys,
      };
    }
  }

  #noteRemoved(id: number): void {
    for (const ids of [this.#changed, this.owed, this.edits]) ids.delete(id);
    this.#created.delete(id);
    this.#removed.add(id);
  }
}
