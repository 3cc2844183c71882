/**
 * What the server holds now, for the names and objects that unsent work touches. The `learn` methods ask, past the
 * cache, and the others give what has been learnt. They give null for what is missing, and undefined for what is not known.
 */
import { isFolder } from '../../../base/attributes.js';
import { isDefinitive } from '../../../base/errors.js';
import { entryRef, type Name, NO_NAME } from '../../../base/names.js';
import { tally } from '../../../base/maps.js';
import type { Page } from '../../../journal/messages.js';
import { changesNothing, type Entry, entriesOf, nodesOf, type Operation, refOf } from '../../../journal/operations.js';
import type { Answer, Query } from '../../../journal/queries.js';
import { idOf, type ObjectRecord } from '../../../journal/records.js';
import type { Session } from '../../../remote/session.js';
import { MISSING } from '../../../store/entries.js';
import { type CachedNode, ROOT_INO } from '../../../store/nodes.js';
import type { Store } from '../../../store/store.js';
import type { LocalChanges } from './local-changes.js';

/** One answer's worth of a listing costs about as much as this many lookups. */
const LOOKUPS_PER_PAGE = 32;

export type Found = ObjectRecord & Required<Pick<ObjectRecord, 'state'>>;

interface Listing {
  /** 0 if the server has no such folder, and -1 if it will not tell. */
  id: number;
  /** A null stands for a name that is known to be missing. */
  names: Map<Name, Found | null>;
  isWhole: boolean;
}

const foundIn = (record: ObjectRecord | undefined): Found | null => (record?.state ? (record as Found) : null);

export class Survey {
  readonly #store: Store;
  readonly #session: Session;
  readonly #local: LocalChanges;
  /** By folder: how many of its names will be asked about. */
  readonly #wanted = new Map<number, number>();
  readonly #pending = new Map<number, Promise<Listing>>();
  /** By the cache's folder: the server's folder that its names end up in. */
  readonly #listings = new Map<number, Listing>();
  readonly #objects = new Map<number, Found | null>();

  /** The ids, and the refs by folder id, that the journal has told of meanwhile. */
  readonly #reported = new Set<string>();
  /** The inodes and refs of this cache's operations that have been applied meanwhile. */
  readonly #overtaken = new Set<number | string>();

  constructor(store: Store, session: Session, local: LocalChanges) {
    this.#store = store;
    this.#session = session;
    this.#local = local;
  }

  occupant({ folder, name }: Entry): Found | null | undefined {
    const listing = this.#listings.get(folder);
    const found = listing?.names.get(name);
    return found === undefined && listing?.isWhole ? null : found;
  }

  object({ id }: CachedNode): Found | null | undefined {
    return id === 0 ? null : this.#objects.get(id);
  }

  /** The server's folder that the names of the cache's folder end up in: its own, or one that it will merge with. */
  counterpart(folder: number): Found | null | undefined {
    const id = this.#listings.get(folder)?.id;
    return id === 0 ? null : this.#objects.get(id ?? 0);
  }

  namesIn(folder: number): Name[] {
    return [...(this.#listings.get(folder)?.names ?? [])].flatMap(([name, found]) => (found ? name : []));
  }

  /** Call it for each journal page that is stored from the start of the survey on. */
  notePage({ records }: Page): void {
    for (const record of records) {
      this.#reported.add(String(idOf(record)));
      for (const { name, object } of record.entries ?? []) {
        this.#reported.add(entryRef(idOf(record), name));
        if (object) this.#reported.add(String(idOf(object)));
      }
    }
  }

  /** Call it for each operation that is applied from the start of the survey on. */
  noteApplied(operation: Operation): void {
    if (changesNothing(operation)) return;
    for (const each of [...nodesOf(operation), ...entriesOf(operation).map(refOf)]) this.#overtaken.add(each);
  }

  /** Whether what is known of the inode or entry may be older than the cache's own work on it, which it must not undo. */
  isOvertaken(what: number | Entry): boolean {
    return this.#overtaken.has(typeof what === 'number' ? what : refOf(what));
  }

  /** Whether what is known of the object is still right, so that the journal will tell of any change from here on. */
  isCurrent({ id }: CachedNode): boolean {
    return this.#objects.has(id) && !this.#reported.has(String(id));
  }

  /** The same for an entry.  */
  isEntryCurrent(entry: Entry): boolean {
    const [id, found] = [this.#listings.get(entry.folder)?.id ?? 0, this.occupant(entry)];
    const isOwnFolder = this.#store.nodes.get(entry.folder).id === id;
    if (found === undefined || this.#reported.has(entryRef(id, entry.name))) return false;
    return found === null || (isOwnFolder && !this.#reported.has(String(idOf(found))));
  }

  /** Call it for all entries before learning any, so that a folder with many of them is listed. */
  expect({ folder }: Entry): void {
    tally(this.#wanted, folder, 1);
  }

  async learnEntry(entry: Entry): Promise<Found | null | undefined> {
    const listing = await this.#learnFolder(entry);
    if (this.occupant(entry) === undefined && listing.id > 0)
      this.#take(listing, await this.#ask({ kind: 'lookup', id: listing.id, name: entry.name, contentBytes: 0 }));
    return this.occupant(entry);
  }

  async learnObject(node: CachedNode): Promise<Found | null | undefined> {
    const answer = this.object(node) === undefined ? await this.#ask({ kind: 'stat', id: node.id }) : undefined;
    if (answer) this.#objects.set(node.id, foundIn(answer.record));
    return this.object(node);
  }

  #learnFolder({ folder, name }: Entry): Promise<Listing> {
    const pending = this.#pending.get(folder) ?? this.#findFolder(folder, name);
    this.#pending.set(folder, pending);
    return pending;
  }

  /** A folder that is new here, or gone there, merges with whichever folder has its name there. */
  async #findFolder(folder: number, name: Name): Promise<Listing> {
    const node = this.#store.nodes.get(folder);
    let listing = node.id === 0 ? undefined : await this.#list(node.id, folder, name);
    if (!listing) {
      const entry = this.#mergePlaceOf(node);
      const occupant = entry ? await this.learnEntry(entry) : null;
      const merges =
        occupant && isFolder(occupant.state.attributes.mode) && occupant.state.volume === node.metadata.volume;
      listing = merges ? await this.#list(idOf(occupant), folder, name) : undefined;
      listing ??= { id: occupant === undefined ? -1 : 0, names: new Map(), isWhole: occupant !== undefined };
    }
    this.#listings.set(folder, listing);
    return listing;
  }

  #mergePlaceOf({ ino, liveness }: CachedNode): Entry | undefined {
    const [store, local] = [this.#store, this.#local];
    const creation = local.creationOf(ino);
    if (ino === ROOT_INO || liveness === 'unlinked' || local.leavesItsName(ino)) return undefined;
    if (creation && local.baseOf(creation) !== MISSING) return undefined;
    const placeOf = (folder: number): Entry => local.creationOf(folder) ?? store.entryOf(folder);
    // Folders that have been moved into each other would wait for each other's listing.
    const path = new Set([ino]);
    for (let above = placeOf(ino).folder; above !== ROOT_INO; above = placeOf(above).folder) {
      if (path.has(above) || !store.nodes.find(above)) return undefined;
      path.add(above);
    }
    return placeOf(ino);
  }

  /** Resolves to undefined if the folder is gone. */
  async #list(id: number, folder: number, name: Name): Promise<Listing | undefined> {
    const listing: Listing = { id, names: new Map(), isWhole: false };
    let pages = Math.floor((this.#wanted.get(folder) ?? 0) / LOOKUPS_PER_PAGE);
    let query: Query =
      pages > 0 ? { kind: 'list', id, after: NO_NAME, contentBytes: 0 } : { kind: 'lookup', id, name, contentBytes: 0 };
    for (;;) {
      const answer = await this.#ask(query);
      if (answer) this.#objects.set(id, foundIn(answer.record));
      if (answer?.record.gone) return undefined;
      this.#take(listing, answer);
      const after: Name | undefined = answer?.record.entries?.at(-1)?.name;
      if (listing.isWhole || after === undefined || --pages <= 0) return listing;
      query = { kind: 'list', id, after, contentBytes: 0 };
    }
  }

  #take(listing: Listing, answer: Answer | undefined): void {
    if (!answer?.record.state) return;
    for (const { name, object } of answer.record.entries ?? []) {
      const found = foundIn(object);
      listing.names.set(name, found);
      if (found) this.#objects.set(idOf(found), found);
    }
    listing.isWhole ||= !answer.more;
  }

  /** Resolves to undefined if the server will not tell. The controller's own checks then decide. */
  #ask(query: Query): Promise<Answer | undefined> {
    return this.#session.query(query, 0).catch((error: unknown) => {
      if (!this.#session.isOpen || !isDefinitive(error)) throw error;
      return undefined;
    });
  }
}
