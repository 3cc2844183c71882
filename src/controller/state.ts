/** All that the controller stores. Nothing outside this module and its parts knows that it is SQLite. */
import { readFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { v4 as randomUuid, v5 as namedUuid } from 'uuid';
import { Database, type Statement } from '../base/database.js';
import { MAX_NAME_BYTES, type Name, nameFromBytes, nameToBytes, NO_NAME } from '../base/names.js';
import { CacheTable } from './state-caches.js';
import { Catalog } from './state-catalog.js';
import { STATE_FORMAT } from './state-schema.js';
import { WatchTable } from './state-watches.js';

/** A change of the journal with its index entry, leaving out the name that both hold. */
const ROW_BYTES = 32;

interface Header {
  export: string;
  location: string;
  head: number;
  lastId: number;
  floor: number;
  intent: Buffer | null;
}

export interface Change {
  offset: number;
  id: number;
  /** Empty if the object itself changed. */
  name: Name;
}

type ChangeRow = Omit<Change, 'name'> & { name: Buffer };

const changeOf = ({ offset, id, name }: ChangeRow): Change => ({ offset, id, name: nameFromBytes(name) });

function machineName(): string {
  try {
    return readFileSync('/etc/machine-id', 'utf8').trim() || hostname();
  } catch {
    return hostname();
  }
}

/** Derived, not random, so that a controller that lost its state still serves the same export. */
function exportUuid(location: string): string {
  return namedUuid(`jcfs://${machineName()}/${location}`, namedUuid.URL);
}

export class ControllerState {
  readonly catalog: Catalog;
  readonly caches: CacheTable;
  readonly watches: WatchTable;
  readonly journal: string = randomUuid();
  readonly isNew: boolean;

  readonly #database: Database;
  readonly #saveHeader: Statement;
  readonly #logChange: Statement;
  readonly #changesFor: Statement<ChangeRow>;
  readonly #changesAfter: Statement<ChangeRow>;
  readonly #lastChangeFor: Statement<number>;
  #header: Header;
  #headerChanged = false;

  constructor(path: string, location: string) {
    const database = (this.#database = new Database(path, STATE_FORMAT));
    const loadHeader = database.prepare<Header>(
      'SELECT export, location, head, last_id AS lastId, floor, intent FROM controller',
    );
    this.isNew = loadHeader.get() === undefined;
    database.transaction(() => {
      if (this.isNew)
        database.prepare('INSERT INTO controller VALUES (?, ?, 0, 0, 0, NULL)').run(exportUuid(location), location);
      database
        .prepare('UPDATE journals SET last_offset = (SELECT head FROM controller) WHERE last_offset IS NULL')
        .run();
      database.prepare('INSERT INTO journals VALUES (?, NULL)').run(this.journal);
    });
    this.#header = loadHeader.get() as Header;
    database.onRollback(() => (this.#header = loadHeader.get() as Header));

    this.#saveHeader = database.prepare(
      'UPDATE controller SET location = @location, head = @head, last_id = @lastId, floor = @floor, intent = @intent',
    );
    this.#logChange = database.prepare('REPLACE INTO changes VALUES (?, ?, ?)');
    this.#changesFor = database.prepare(`
      SELECT offset, changes.id, name FROM changes CROSS JOIN interest ON interest.id = changes.id AND cache = ?
      WHERE offset > ? AND (entries OR name = x'') ORDER BY offset LIMIT +?`);
    this.#lastChangeFor = database.prepareColumn(`
      SELECT offset FROM changes CROSS JOIN interest ON interest.id = changes.id AND cache = ?
      WHERE offset > ? AND (entries OR name = x'') ORDER BY offset DESC LIMIT 1`);
    this.#changesAfter = database.prepare(
      'SELECT offset, id, name FROM changes WHERE offset > ? ORDER BY offset LIMIT +?',
    );
    this.watches = new WatchTable(database);
    this.catalog = new Catalog(database, () => ++this.#edit().lastId);
    this.caches = new CacheTable(database, () => ++this.#edit().head);
  }

  get export(): string {
    return this.#header.export;
  }

  get location(): string {
    return this.#header.location;
  }

  set location(location: string) {
    this.#edit().location = location;
  }

  get head(): number {
    return this.#header.head;
  }

  get intent(): Buffer | undefined {
    return this.#header.intent ?? undefined;
  }

  set intent(intent: Buffer | undefined) {
    this.#edit().intent = intent ?? null;
  }

  logChange(id: number, name: Name = NO_NAME): void {
    this.#logChange.run(++this.#edit().head, id, nameToBytes(name));
  }

  changesFor(cache: number, after: number, limit: number): Change[] {
    return this.#changesFor.all(cache, after, limit).map(changeOf);
  }

  changesAfter(after: number, limit: number): Change[] {
    return this.#changesAfter.all(after, limit).map(changeOf);
  }

  /** `after` itself if there is none. */
  lastChangeFor(cache: number, after: number): number {
    return this.#lastChangeFor.get(cache, after) ?? after;
  }

  /** Whether every change after that position can still be told, to a cache that has seen up to `horizon`. */
  canReplay(journal: string, offset: number, horizon: number): boolean {
    const end = this.#database
      .prepareColumn<number | null>('SELECT last_offset FROM journals WHERE uuid = ?')
      .get(journal);
    return end !== undefined && Math.max(offset, horizon) <= (end ?? this.head) && offset >= this.#header.floor;
  }

  /** Whether the part of the journal after the offset takes more than that on disk. */
  journalExceeds(bytes: number, offset: number): boolean {
    if ((this.head - offset) * (ROW_BYTES + 2 * MAX_NAME_BYTES) <= bytes) return false;
    const sql = `SELECT total(${ROW_BYTES} + 2 * length(name)) FROM changes WHERE offset > ?`;
    return (this.#database.prepareColumn<number>(sql).get(offset) as number) > bytes;
  }

  /** Discards what every cache has stored. */
  compact(): void {
    const run = (sql: string): unknown => this.#database.prepare(sql).run({ floor });
    const stored = this.#database.prepareColumn<number | null>('SELECT min(position) FROM caches').get() ?? this.head;
    const floor = Math.min(stored, this.watches.oldestOffset ?? stored);
    if (floor <= this.#header.floor) return;
    run(
      'DELETE FROM interest WHERE id IN (SELECT id FROM changes WHERE offset <= @floor AND id NOT IN (SELECT id FROM objects))',
    );
    run('DELETE FROM changes WHERE offset <= @floor');
    run('DELETE FROM journals WHERE last_offset < @floor');
    this.#edit().floor = floor;
  }

  begin(): void {
    this.#database.begin();
  }

  commit(): void {
    try {
      if (this.#headerChanged) this.#saveHeader.run(this.#header);
      this.#database.commit();
      this.#headerChanged = false;
    } catch (error) {
      this.#database.rollback();
      throw error;
    }
  }

  rollback(): void {
    this.#database.rollback();
  }

  makeDurable(): Promise<void> {
    return this.#database.makeDurable();
  }

  close(): void {
    this.#database.close();
  }

  #edit(): Header {
    this.#headerChanged = true;
    return this.#header;
  }
}
