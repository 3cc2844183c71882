import type { Range } from '../../base/bytes.js';
import type { Clock } from '../../base/clock.js';
import { hasCode } from '../../base/errors.js';
import { entryRef, type Name, NO_NAME } from '../../base/names.js';
import type { TreeEvent, TreeWatcher } from '../../tree/tree.js';
import type { Locator } from './locator.js';
import type { MappedWrites } from './mapped-writes.js';
import type { Located, Reconciler } from './reconciler.js';
import type { Catalog } from '../state/catalog.js';
import { isStandIn, isUnreadable, reconcileUnreadable } from './unreadable.js';
import { type Cause, NO_CACHE, UNEXPLAINED } from './versions.js';

type Kinds = Set<TreeEvent['kind']>;

/** How long after a cache's write an outsider who closes the file is taken to have written at the same moment. */
const OVERLAP_NS = 2_000_000_000n;

const hasWrite = (kinds: Kinds): boolean => kinds.has('written') || kinds.has('closedAfterWriting');

function groupEvents(events: TreeEvent[]): Map<number, Map<Name, Kinds>> {
  const folders = new Map<number, Map<Name, Kinds>>();
  for (const { folder, name, kind } of events) {
    const names = folders.get(folder) ?? new Map<Name, Kinds>();
    folders.set(folder, names.set(name, (names.get(name) ?? new Set<TreeEvent['kind']>()).add(kind)));
  }
  return folders;
}

/** Brings edits made straight in the tree into the journal. */
export class OutsideEdits {
  readonly #watcher: TreeWatcher;
  readonly #catalog: Catalog;
  readonly #reconciler: Reconciler;
  readonly #locator: Locator;
  readonly #mappedWrites: MappedWrites;
  readonly #clock: Clock;
  #pending: TreeEvent[] = [];
  #hasLostEvents = false;
  #isReserved: (id: number, cache: number, range: Range) => boolean = () => false;
  #isCoordinated: (id: number, writer: number) => boolean = () => false;

  constructor(
    watcher: TreeWatcher,
    catalog: Catalog,
    reconciler: Reconciler,
    locator: Locator,
    mappedWrites: MappedWrites,
    clock: Clock,
  ) {
    this.#mappedWrites = mappedWrites;
    this.#watcher = watcher;
    this.#catalog = catalog;
    this.#reconciler = reconciler;
    this.#locator = locator;
    this.#clock = clock;
  }

  /** Events were dropped, so only a scan can tell what changed. */
  get hasLostEvents(): boolean {
    return this.#hasLostEvents;
  }

  noteLostEvents(): void {
    this.#hasLostEvents = true;
  }

  /** Call it once a scan has been ordered. */
  clearLostEvents(): void {
    this.#hasLostEvents = false;
  }

  get hasPendingEvents(): boolean {
    return this.#pending.length > 0;
  }

  /** Afterwards the catalog reflects every edit that had been reported when this was called. */
  async settle(): Promise<void> {
    try {
      const unresolved = await this.#reconcilePending([]);
      // The news of a move may have been a moment behind its first half, or behind an edit of what it moved.
      if (this.#reconciler.displaced.size > 0) await this.#reconcilePending(unresolved);
    } catch (error) {
      this.#hasLostEvents = true;
      throw error;
    }
  }

  /**
   * Drops the events that the controller's own edit has just caused.
   * The caller then looks at those objects and entries itself, so a change by someone else is still seen.
   */
  discardOwn(ids: number[], entryRefs: string[]): void {
    this.#collect();
    this.#pending = this.#pending.filter(({ folder, name, kind }) => {
      if (entryRefs.includes(entryRef(folder, name))) return false;
      if (kind !== 'written' && kind !== 'closedAfterWriting' && kind !== 'attributes') return true;
      return !ids.includes(name === '' ? folder : (this.#catalog.entry(folder, name) ?? 0));
    });
  }

  /** Runs `close`, and drops the event that it raises: a descriptor that only held locks has written nothing. */
  discardClose(id: number, close: () => void): void {
    this.#collect();
    const earlier = this.#pending.length;
    close();
    this.#collect();
    this.#pending = this.#pending.filter(
      ({ folder, name, kind }, index) =>
        index < earlier || kind !== 'closedAfterWriting' || this.#catalog.entry(folder, name) !== id,
    );
  }

  /**
   * The predicate tells of a file, and the cache that wrote it last, whether its writers keep out of each other's way.
   * A close is then no sign of an overlapping write, and to assume one would make a conflict of the next write.
   */
  exemptFromOverlap(isCoordinated: (id: number, writer: number) => boolean): void {
    this.#isCoordinated = isCoordinated;
  }

  /** The predicate tells whether a cache has locked that range of a file, leaving the rest to other writers. */
  respectReservations(isReserved: (id: number, cache: number, range: Range) => boolean): void {
    this.#isReserved = isReserved;
  }

  /** Edits by others are then taken to lie elsewhere in the file, and do not conflict with a write of the range. */
  isReserved(id: number, cache: number, range: Range): boolean {
    return this.#isReserved(id, cache, range);
  }

  #collect(): void {
    const { events, lost } = this.#watcher.take();
    this.#pending = this.#pending.concat(events);
    this.#hasLostEvents ||= lost;
  }

  /** Resolves to the events whose folders cannot be found. */
  async #reconcilePending(earlier: TreeEvent[]): Promise<TreeEvent[]> {
    this.#collect();
    if (this.#pending.length === 0) return [];
    const events = earlier.concat(this.#pending);
    const folders = groupEvents(events);
    this.#pending = [];
    // A file that was written and then renamed shows under its new name as merely moved.
    const writesMoved = [...folders.values()].some((names) =>
      [...names.values()].some((kinds) => kinds.has('movedOut') && hasWrite(kinds)),
    );

    // Events keep the folder's id, and a folder that moved can be found only after the move is seen.
    const moves = [...folders].filter(([, names]) => [...names.values()].some((kinds) => kinds.has('movedIn')));
    for (let before = Infinity; folders.size > 0 && folders.size < before;) {
      before = folders.size;
      for (const [id, names] of [...moves, ...folders]) {
        if (folders.has(id) && (await this.#unlessUnreadable(this.#reconcileFolder(id, names, writesMoved))))
          folders.delete(id);
        this.#locator.closeAll();
      }
    }
    for (const id of [...this.#reconciler.displaced]) {
      const survivor = await this.#unlessUnreadable(this.#locator.find(id));
      if (survivor)
        await this.#reconciler.reconcile(survivor, { cache: NO_CACHE, content: writesMoved ? 'unsure' : 'same' });
      this.#locator.closeAll();
    }
    return events.filter(({ folder }) => folders.has(folder));
  }

  /** False if the folder cannot be found. */
  async #reconcileFolder(id: number, names: Map<Name, Kinds>, writesMoved: boolean): Promise<boolean> {
    const folder = await this.#locator.find(id);
    if (!folder) return false;
    const { coverage } = await this.#reconciler.reconcile(folder);
    for (const [name, kinds] of names) {
      const before = name === '' ? undefined : this.#catalog.entry(id, name);
      if (name === '' || (coverage === 'none' && before === undefined && !kinds.has('movedIn'))) continue;
      await this.#reconcileName(folder, name, {
        cache: NO_CACHE,
        content: this.#contentHint(kinds, before, writesMoved),
      });
      // The end of a shared mapping is reported as a close, and nothing else may show what was written through it.
      if (kinds.has('closedAfterWriting') && before !== undefined) await this.#mappedWrites.verify(before);
    }
    // A new mode or owner of the folder may have made its names readable.
    for (const { name, id: child } of names.get(NO_NAME)?.has('attributes') ? this.#catalog.entries(id) : []) {
      if (isStandIn(this.#catalog.get(child))) await this.#reconcileName(folder, name, UNEXPLAINED);
    }
    return true;
  }

  async #reconcileName(folder: Located, name: Name, cause: Cause): Promise<void> {
    const isSeen = await this.#unlessUnreadable(
      this.#reconciler.reconcileEntry(folder, name, { cause }).then(() => true),
    );
    if (!isSeen) await reconcileUnreadable(this.#reconciler, this.#catalog, { folder: folder.id, name }, { cause });
  }

  /** One unreadable name must not fail the job that happens to settle its event. */
  async #unlessUnreadable<T>(work: Promise<T>): Promise<T | undefined> {
    try {
      return await work;
    } catch (error) {
      if (!isUnreadable(error)) throw error;
      // Any other error may pass, and the edit is then found by a scan.
      this.#hasLostEvents ||= !hasCode(error, 'EACCES');
      return undefined;
    }
  }

  #contentHint(kinds: Kinds, id: number | undefined, writesMoved: boolean): Cause['content'] {
    if (kinds.has('written')) return 'changed';
    if (!kinds.has('closedAfterWriting')) return writesMoved ? 'unsure' : 'same';
    // inotify merges a write of ours with one that an outsider made at the same moment. Only the close gives it away.
    const file = id === undefined ? undefined : this.#catalog.get(id);
    const overlapped =
      file && file.dataCounter.author !== NO_CACHE && this.#clock.stamp() - file.metadata.attributes.ctime < OVERLAP_NS;
    return overlapped && !this.#isCoordinated(file.id, file.dataCounter.author) ? 'changed' : 'unsure';
  }
}
