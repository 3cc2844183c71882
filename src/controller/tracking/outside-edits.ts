/**
 * Turns the tree's events (inotify) into journal records, for the edits that programs on the server make.
 *
 * - An event is only a hint of where to look and of whether bytes were written. The reconciler records what is really
 *   in the tree.
 * - After `settle`, the catalog reflects every edit that had been reported before the call. If that cannot be ensured,
 *   `hasLostEvents` is set, and a scan follows.
 * - The events of the controller's own edits are discarded, so that a cache's write is not taken for another writer's.
 * - The events of whatever a suspended job is changing are held back until it resumes, since they may be its own.
 */
import { isFolder } from '../../base/attributes.js';
import type { Range } from '../../base/bytes.js';
import type { Clock } from '../../base/clock.js';
import { hasCode } from '../../base/errors.js';
import { entryRef, type Name, NO_NAME } from '../../base/names.js';
import type { Tree, TreeEvent } from '../../tree/tree.js';
import type { Claim, Claims } from './claims.js';
import type { Locator } from './locator.js';
import type { MappedWrites } from './mapped-writes.js';
import type { Located, Reconciler } from './reconciler.js';
import type { Catalog } from '../state/catalog.js';
import { pathInCatalog, TreeSearch } from './tree-search.js';
import { isStandIn, isUnreadable, reconcileUnreadable } from './unreadable.js';
import { type Cause, NO_CACHE, UNEXPLAINED } from './versions.js';

type Kinds = Set<TreeEvent['kind']>;

/** A program that closes a file within this time of a cache's write is assumed to have written at the same moment. */
const OVERLAP_NS = 2_000_000_000n;

/** How many names in new folders are examined for an object that was moved away. All clients wait meanwhile. */
const MAX_ENTRIES_FOR_MOVES = 1000;

const hasWrite = (kinds: Kinds): boolean => kinds.has('written') || kinds.has('closedAfterWriting');

function groupEvents(events: TreeEvent[]): Map<number, Map<Name, Kinds>> {
  const folders = new Map<number, Map<Name, Kinds>>();
  for (const { folder, name, kind } of events) {
    const names = folders.get(folder) ?? new Map<Name, Kinds>();
    folders.set(folder, names.set(name, (names.get(name) ?? new Set<TreeEvent['kind']>()).add(kind)));
  }
  return folders;
}

export class OutsideEdits {
  readonly #tree: Tree;
  readonly #catalog: Catalog;
  readonly #reconciler: Reconciler;
  readonly #locator: Locator;
  readonly #mappedWrites: MappedWrites;
  readonly #claims: Claims;
  readonly #clock: Clock;
  #pending: TreeEvent[] = [];
  #hasLostEvents = false;
  #isReserved: (id: number, cache: number, range: Range) => boolean = () => false;
  #isCoordinated: (id: number, writer: number) => boolean = () => false;

  constructor(
    tree: Tree,
    catalog: Catalog,
    reconciler: Reconciler,
    locator: Locator,
    mappedWrites: MappedWrites,
    claims: Claims,
    clock: Clock,
  ) {
    this.#claims = claims;
    this.#mappedWrites = mappedWrites;
    this.#tree = tree;
    this.#catalog = catalog;
    this.#reconciler = reconciler;
    this.#locator = locator;
    this.#clock = clock;
  }

  /** Whether events were dropped, so that only a scan can tell what changed. */
  get hasLostEvents(): boolean {
    return this.#hasLostEvents;
  }

  noteLostEvents(): void {
    this.#hasLostEvents = true;
  }

  /** Call it once a scan has been requested. */
  clearLostEvents(): void {
    this.#hasLostEvents = false;
  }

  get hasPendingEvents(): boolean {
    return this.#pending.some((event) => !this.#claimOn(event));
  }

  /**
   * For a job that promises a client every earlier edit. The returned check throws `Busy` while `settle` holds back an event
   * that it held at the first check. Later events do not count, since with two busy writers some are always held.
   */
  newSettledCheck(): () => void {
    let earlier: Set<TreeEvent> | undefined;
    return () => {
      earlier ??= new Set(this.#pending);
      for (const event of this.#pending) if (earlier.has(event)) this.#claims.waitFor(this.#claimOn(event));
    };
  }

  /** Reconciles every edit that has been reported so far. Call it within a job. */
  async settle(): Promise<void> {
    try {
      const unresolved = await this.#reconcilePending([]);
      // An object that has lost a name may have been moved. The event of its arrival can come a moment after that of
      // its departure, or after that of an edit inside it, so the events are collected once more.
      if (this.#reconciler.displaced.size > 0) await this.#reconcilePending(unresolved);
    } catch (error) {
      this.#hasLostEvents = true;
      throw error;
    }
  }

  /**
   * Drops the events that the controller's own edit has just caused. The caller must then reconcile those objects and
   * entries, so that another writer's change to them is still seen.
   */
  discardOwn(ids: number[], entryRefs: string[]): void {
    this.#collect();
    this.#pending = this.#pending.filter(
      (event) => !entryRefs.includes(entryRef(event.folder, event.name)) && !ids.includes(this.#subjectOf(event) ?? 0),
    );
  }

  /** Has the next `settle` journal a write to the object by someone else. */
  noteWritten(id: number): void {
    const entry = this.#catalog.entryOf(id);
    if (entry) this.#pending.push({ ...entry, kind: 'written' });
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
   * Sets the predicate that tells, given a file and the cache that wrote it last, whether the file's writers exclude
   * each other. A close is then no sign of an overlapping write, and assuming one would make the next write a false
   * conflict.
   */
  exemptFromOverlap(isCoordinated: (id: number, writer: number) => boolean): void {
    this.#isCoordinated = isCoordinated;
  }

  /** Sets the predicate behind `isReserved`. */
  respectReservations(isReserved: (id: number, cache: number, range: Range) => boolean): void {
    this.#isReserved = isReserved;
  }

  /**
   * Whether the cache has locked that range of the file, and left the rest to other writers. Their edits are then
   * assumed to lie elsewhere in the file, and do not conflict with the cache's write to the range.
   */
  isReserved(id: number, cache: number, range: Range): boolean {
    return this.#isReserved(id, cache, range);
  }

  /** The object whose bytes or attributes the event is about. Undefined for an event about a name. */
  #subjectOf({ folder, name, kind }: TreeEvent): number | undefined {
    if (kind !== 'written' && kind !== 'closedAfterWriting' && kind !== 'attributes') return undefined;
    return name === '' ? folder : this.#catalog.entry(folder, name);
  }

  /** The claim for which the event must be held back. That of its folder's entry counts, since the way there is in doubt. */
  #claimOn(event: TreeEvent): Claim | undefined {
    const claims = this.#claims;
    if (claims.isEmpty) return undefined;
    return (
      claims.changing(this.#subjectOf(event)) ??
      claims.changingEntry(event) ??
      claims.changingEntry(this.#catalog.entryOf(event.folder))
    );
  }

  /** Leaves the first of each event that is held back, and returns the rest. */
  #takePending(): TreeEvent[] {
    this.#collect();
    if (this.#pending.length === 0) return [];
    const [taken, held] = [[] as TreeEvent[], new Map<string, TreeEvent>()];
    for (const event of this.#pending) {
      const likeness = this.#claimOn(event) && `${event.kind} ${entryRef(event.folder, event.name)}`;
      if (!likeness) taken.push(event);
      else if (!held.has(likeness)) held.set(likeness, event);
    }
    this.#pending = [...held.values()];
    return taken;
  }

  #collect(): void {
    const { events, lost } = this.#tree.watcher.take();
    this.#pending = this.#pending.concat(events);
    this.#hasLostEvents ||= lost;
  }

  /**
   * Reconciles the pending events, together with `earlier` ones. Resolves to the events whose folders cannot be found.
   */
  async #reconcilePending(earlier: TreeEvent[]): Promise<TreeEvent[]> {
    const taken = this.#takePending();
    if (taken.length === 0) return [];
    const events = earlier.concat(taken);
    const folders = groupEvents(events);
    for (const event of events) if (event.kind === 'movedOut') this.#reconciler.identities.noteMovedFrom(event);
    // If a file was written and then renamed, the event at its new name shows only the move.
    const writesMoved = [...folders.values()].some((names) =>
      [...names.values()].some((kinds) => kinds.has('movedOut') && hasWrite(kinds)),
    );

    // An event names its folder by id, and a folder that has moved can be found only after the move is reconciled. So
    // moves go first, and the loop repeats while it makes progress.
    const moves = [...folders].filter(([, names]) => [...names.values()].some((kinds) => kinds.has('movedIn')));
    for (let before = Infinity; folders.size > 0 && folders.size < before;) {
      before = folders.size;
      for (const [id, names] of [...moves, ...folders]) {
        if (folders.has(id) && (await this.#unlessUnreadable(this.#reconcileFolder(id, names, writesMoved))))
          folders.delete(id);
        this.#locator.closeAll();
      }
    }
    await this.#followMoves(events);
    for (const id of [...this.#reconciler.displaced]) {
      if (this.#claims.changing(id)) continue;
      const survivor = await this.#unlessUnreadable(this.#locator.find(id));
      if (survivor)
        await this.#reconciler.reconcile(survivor, { cache: NO_CACHE, content: writesMoved ? 'unsure' : 'same' });
      this.#locator.closeAll();
    }
    return events.filter(({ folder }) => folders.has(folder));
  }

  /**
   * A move into a new folder raises no event there if it comes before the watch, as in `mkdir new && mv d new`. Looks in
   * the new folders for the objects that moved away and have not arrived, so that they keep their ids.
   */
  async #followMoves(events: TreeEvent[]): Promise<void> {
    const [catalog, reconciler] = [this.#catalog, this.#reconciler];
    const missing = [...reconciler.displaced]
      .filter((id) => reconciler.identities.hasMoved(id) && !catalog.isNamed(id))
      .flatMap((id) => catalog.get(id)?.backingId ?? []);
    if (missing.length === 0) return;
    const newPaths = events
      .filter(({ kind }) => kind === 'added' || kind === 'movedIn')
      .slice(-MAX_ENTRIES_FOR_MOVES)
      .flatMap(({ folder, name }) => {
        const path = pathInCatalog(catalog, folder);
        const known = catalog.get(catalog.entry(folder, name) ?? 0);
        return path && (!known || isFolder(known.metadata.attributes.mode)) ? [[...path, name]] : [];
      });
    const search = new TreeSearch({ tree: this.#tree, catalog, reconciler }, missing, MAX_ENTRIES_FOR_MOVES, newPaths);
    while (!search.isOver) await search.step(MAX_ENTRIES_FOR_MOVES);
  }

  /** Resolves to false if the folder cannot be found. */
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
      // The end of a shared mapping is reported as a close, which may be the only sign of writes through the mapping.
      if (kinds.has('closedAfterWriting') && before !== undefined && !this.#claims.changing(before))
        await this.#mappedWrites.verify(before);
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

  /** Resolves to undefined if a name is unreadable, which must not fail the unrelated job that settles its event. */
  async #unlessUnreadable<T>(work: Promise<T>): Promise<T | undefined> {
    try {
      return await work;
    } catch (error) {
      if (!isUnreadable(error)) throw error;
      // An error other than EACCES may be temporary, so a scan must look for the edit again.
      this.#hasLostEvents ||= !hasCode(error, 'EACCES');
      return undefined;
    }
  }

  /** What the events of one entry imply about the file's bytes. */
  #contentHint(kinds: Kinds, id: number | undefined, writesMoved: boolean): Cause['content'] {
    if (kinds.has('written')) return 'changed';
    if (!kinds.has('closedAfterWriting')) return writesMoved ? 'unsure' : 'same';
    // inotify merges the event of the controller's own write with that of a program's write at the same moment. The
    // program's close is then the only sign of its write.
    const file = id === undefined ? undefined : this.#catalog.get(id);
    const overlapped =
      file && file.dataCounter.author !== NO_CACHE && this.#clock.stamp() - file.metadata.attributes.ctime < OVERLAP_NS;
    return overlapped && !this.#isCoordinated(file.id, file.dataCounter.author) ? 'changed' : 'unsure';
  }
}
