import { LRUCache } from 'lru-cache';
import type { Database, Statement } from '../../base/database.js';
import { decode, encode, oneOf, struct, u53, type ValueOf, flag, trailing } from '../../base/layout.js';
import { entryRef, type Name, nameFromBytes, nameToBytes } from '../../base/names.js';
import type { Entry } from '../../journal/operations.js';
import { historyLayout, metadataLayout } from '../../journal/records.js';

export const ROOT_ID = 1;

const REMEMBERED_NAMES = 1024;

/**
 * A version number that remembers its latest author. `author` is the number of the cache that made the last change, or
 * `NO_CACHE`. That author made every change after version `base`, which is therefore its foreign version.
 */
const versionCounterLayout = struct({ version: u53, author: u53, base: u53 });
export type VersionCounter = ValueOf<typeof versionCounterLayout>;

const bodyLayout = struct({
  metadata: metadataLayout,
  /** Counts all changes to the object. It gives the version. */
  changeCounter: versionCounterLayout,
  /** Counts the changes to a file's bytes. It gives the data version. */
  dataCounter: versionCounterLayout,
  /** The byte ranges of the latest changes to a file's bytes. */
  history: historyLayout,
  /**
   * For a folder, how completely the catalog tracks its entries: `none` until a client looks inside, `some` after a
   * lookup or part of a listing, and `all` after a complete listing.
   */
  coverage: oneOf(['none', 'some', 'all']),
  /** Absent if the object was last examined by a release that did not read ACLs. */
  areAclsRead: trailing(flag),
});

/** An object of the catalog, as it was last seen in the tree. */
export type KnownObject = Readonly<{ id: number; backingId: string } & ValueOf<typeof bodyLayout>>;

/** Is told of each change of the catalog. An object is undefined before it is added, and after it is removed. */
export interface CatalogObserver {
  object(before: KnownObject | undefined, after: KnownObject | undefined): void;
  entry(entry: Entry): void;
}

/** The objects and entries that the controller has seen. */
export class Catalog {
  readonly #recent = new LRUCache<number, KnownObject>({ max: 8192 });
  /** By id: an entry that leads to the object. Each job walks down from the root by these. */
  readonly #recentEntries = new LRUCache<number, Entry>({ max: 4096 });
  /** By `entryRef`: the id, or 0 for a missing entry. One change of names asks for its entry many times. */
  readonly #recentNames = new Map<string, number>();
  readonly #nextId: () => number;
  readonly #onMoving: (id: number) => void;
  readonly #get: Statement<{ backingId: string; body: Buffer }>;
  readonly #idOfBackingId: Statement<number>;
  readonly #insert: Statement;
  readonly #update: Statement;
  readonly #remove: Statement;
  readonly #setBackingId: Statement;
  readonly #entry: Statement<number>;
  readonly #entries: Statement<{ name: Buffer; id: number }>;
  readonly #entryOfId: Statement<{ folder: number; name: Buffer }>;
  readonly #setEntry: Statement;
  readonly #removeEntry: Statement;
  readonly #nameless: Statement<number>;
  readonly #idAfter: Statement<number>;
  readonly #withAcls: Statement<number>;
  readonly #idsAfter: Statement<number>;
  #observer: CatalogObserver | undefined;

  /** `onMoving` is called before an object gains or loses a name. */
  constructor(database: Database, nextId: () => number, onMoving: (id: number) => void) {
    this.#onMoving = onMoving;
    this.#nextId = nextId;
    database.onRollback(() => this.forgetRows());
    this.#get = database.prepare('SELECT key AS backingId, body FROM objects WHERE id = ?');
    this.#idOfBackingId = database.prepareColumn('SELECT id FROM objects WHERE key = ?');
    this.#insert = database.prepare('INSERT INTO objects VALUES (?, ?, ?)');
    this.#update = database.prepare('UPDATE objects SET body = ? WHERE id = ?');
    this.#remove = database.prepare('DELETE FROM objects WHERE id = ?');
    this.#setBackingId = database.prepare('UPDATE objects SET key = ? WHERE id = ?');
    this.#entry = database.prepareColumn('SELECT id FROM entries WHERE folder = ? AND name = ?');
    this.#entries = database.prepare('SELECT name, id FROM entries WHERE folder = ?');
    this.#entryOfId = database.prepare('SELECT folder, name FROM entries WHERE id = ?');
    this.#setEntry = database.prepare('REPLACE INTO entries VALUES (?, ?, ?)');
    this.#removeEntry = database.prepare('DELETE FROM entries WHERE folder = ? AND name = ?');
    this.#idAfter = database.prepareColumn('SELECT id FROM objects WHERE id > ? ORDER BY id LIMIT 1 OFFSET +?');
    this.#idsAfter = database.prepareColumn('SELECT id FROM objects WHERE id > ? ORDER BY id LIMIT +?');
    this.#withAcls = database.prepareColumn(
      "SELECT id FROM objects WHERE instr(body, CAST('system.posix_acl_' AS BLOB))",
    );
    this.#nameless = database.prepareColumn(
      'SELECT id FROM objects WHERE id > ? AND id <= ? AND id NOT IN (SELECT id FROM entries)',
    );
  }

  observe(observer: CatalogObserver): void {
    this.#observer = observer;
  }

  /** Call it when the tables have changed behind the catalog's back. */
  forgetRows(ids?: number[]): void {
    if (!ids) this.#recent.clear();
    for (const id of ids ?? []) this.#recent.delete(id);
    if (this.#recentEntries.size > 0) this.#recentEntries.clear();
    this.#recentNames.clear();
  }

  get(id: number): KnownObject | undefined {
    let object = this.#recent.get(id);
    if (object) return object;
    const row = this.#get.get(id);
    if (!row) return undefined;
    object = { id, backingId: row.backingId, ...decode(bodyLayout, row.body) };
    this.#recent.set(id, object);
    return object;
  }

  withBackingId(backingId: string): KnownObject | undefined {
    const id = this.#idOfBackingId.get(backingId);
    return id === undefined ? undefined : this.get(id);
  }

  /** An id is never given out twice. */
  newId(): number {
    return this.#nextId();
  }

  add(object: KnownObject): void {
    this.#observer?.object(undefined, object);
    this.#insert.run(object.id, object.backingId, encode(bodyLayout, object));
    this.#recent.set(object.id, object);
  }

  /** Stores everything but the backing id. */
  update(object: KnownObject): void {
    this.#observer?.object(this.get(object.id), object);
    this.#update.run(encode(bodyLayout, object), object.id);
    this.#recent.set(object.id, object);
  }

  setBackingId(id: number, backingId: string): void {
    this.#observer?.object(this.get(id), { ...(this.get(id) as KnownObject), backingId });
    this.#setBackingId.run(backingId, id);
    this.#recent.delete(id);
  }

  /** Frees the backing id of a deleted object, since the tree may give it to a new one. */
  retireBackingId(id: number): void {
    this.setBackingId(id, `gone.${id}`);
  }

  remove(id: number): void {
    this.#observer?.object(this.get(id), undefined);
    this.#remove.run(id);
    this.#recent.delete(id);
  }

  entry(folder: number, name: Name): number | undefined {
    const ref = entryRef(folder, name);
    const id = this.#recentNames.get(ref) ?? this.#rememberName(ref, this.#entry.get(folder, nameToBytes(name)));
    return id || undefined;
  }

  entries(folder: number): { name: Name; id: number }[] {
    return this.#entries.all(folder).map(({ name, id }) => ({ name: nameFromBytes(name), id }));
  }

  /** Any one of the entries that lead to the object. */
  entryOf(id: number): Entry | undefined {
    let entry = this.#recentEntries.get(id);
    const row = entry ? undefined : this.#entryOfId.get(id);
    if (row) this.#recentEntries.set(id, (entry = { folder: row.folder, name: nameFromBytes(row.name) }));
    return entry;
  }

  entriesOf(id: number): Entry[] {
    return this.#entryOfId.all(id).map(({ folder, name }) => ({ folder, name: nameFromBytes(name) }));
  }

  /** `before` is the object that the entry leads to now. */
  setEntry(folder: number, name: Name, before: number | undefined, id: number | undefined): void {
    for (const each of [before, id]) if (each !== undefined) this.#onMoving(each);
    for (const each of [before, id]) if (each !== undefined) this.#recentEntries.delete(each);
    this.#observer?.entry({ folder, name });
    if (id === undefined) this.#removeEntry.run(folder, nameToBytes(name));
    else this.#setEntry.run(folder, nameToBytes(name), id);
    this.#rememberName(entryRef(folder, name), id);
  }

  isNamed(id: number): boolean {
    return id === ROOT_ID || this.entryOf(id) !== undefined;
  }

  /** The highest id among the next `count` objects after `id`, or undefined if there are fewer. */
  idAfter(id: number, count: number): number | undefined {
    return this.#idAfter.get(id, count - 1);
  }

  idsAfter(id: number, count: number): number[] {
    return this.#idsAfter.all(id, count);
  }

  /** Includes the rare object that only has such a name in another attribute. */
  idsWithAcls(): number[] {
    return this.#withAcls.all();
  }

  namelessIds(afterId: number, throughId: number): number[] {
    return this.#nameless.all(Math.max(afterId, ROOT_ID), throughId);
  }

  #rememberName(ref: string, id = 0): number {
    if (this.#recentNames.size >= REMEMBERED_NAMES) this.#recentNames.clear();
    this.#recentNames.set(ref, id);
    return id;
  }
}
