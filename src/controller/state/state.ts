/** All that the controller stores. Nothing outside this module and its parts knows that it is SQLite. */
import { readFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { v4 as randomUuid, v5 as namedUuid } from 'uuid';
import { Database, type Statement } from '../../base/database.js';
import { MAX_NAME_BYTES, type Name, nameFromBytes, nameToBytes, NO_NAME } from '../../base/names.js';
import { CacheTable } from './caches.js';
import { Catalog } from './catalog.js';
import { ChecksumTable } from './checksums.js';
import { STATE_FORMAT } from './schema.js';
import { StateTransactions } from './transactions.js';
import { WatchTable } from './watches.js';

/** A change of the journal with its index entry, leaving out the name that both hold. */
const ROW_BYTES = 32;

interface Header {
  export: string;
  location: string;
  head: number;
  lastId: number;
  floor: number;
  intent: Buffer | null;
  volumeId: string | null;
  rootAccepted: number;
  losses: number;
}

/** What the state holds of the exported folder, beside the catalog's root. */
export type ExportRecord = Pick<Header, 'location' | 'volumeId' | 'rootAccepted' | 'losses'>;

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
  readonly checksums: ChecksumTable;
  readonly isNew: boolean;
  readonly #database: Database;
  readonly #transactions: StateTransactions;
  readonly #saveHeader: Statement;
  readonly #journalChange: Statement;
  readonly #changesFor: Statement<ChangeRow>;
  readonly #changesAfter: Statement<ChangeRow>;
  readonly #lastChangeFor: Statement<number>;
  #header: Header;
  #headerChanged = false;
  #onJobsUndone: () => void = () => undefined;
  #journal = '';
  /** Ids stay used up even if the job that gave them out is undone. */
  #lastId = 0;

  constructor(path: string, location: string) {
    const database = (this.#database = new Database(path, STATE_FORMAT));
    const loadHeader = database.prepare<Header>(`
      SELECT export, location, head, last_id AS lastId, floor, intent, volume_id AS volumeId,
        root_accepted AS rootAccepted, losses FROM controller`);
    this.isNew = loadHeader.get() === undefined;
    if (this.isNew) {
      database
        .prepare(
          `INSERT INTO controller (export, location, head, last_id, floor, volume_id) VALUES (?, ?, 0, 0, 0, '')`,
        )
        .run(exportUuid(location), location);
    }
    this.#header = loadHeader.get() as Header;
    database.onRollback(() => (this.#header = loadHeader.get() as Header));
    this.#transactions = new StateTransactions(database, () => {
      this.#openJournal();
      this.#onJobsUndone();
    });
    this.#saveHeader = database.prepare(`
      UPDATE controller SET location = @location, head = @head, last_id = @lastId, floor = @floor, intent = @intent,
        volume_id = @volumeId, root_accepted = @rootAccepted, losses = @losses`);
    this.#journalChange = database.prepare('REPLACE INTO changes VALUES (?, ?, ?)');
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
    this.checksums = new ChecksumTable(database);
    this.catalog = new Catalog(
      database,
      () => (this.#editHeader().lastId = this.#lastId = Math.max(this.#lastId, this.#header.lastId) + 1),
    );
    this.caches = new CacheTable(database, () => ++this.#editHeader().head);
    // A commit that finds the disk full shows that the next must be deferred.
    try {
      this.#openJournal();
    } catch {
      this.#openJournal();
    }
  }

  /** The listener is called when finished jobs are undone, because the disk could not take them. No session can go on. */
  onJobsUndone(listener: () => void): void {
    this.#onJobsUndone = listener;
  }

  get journal(): string {
    return this.#journal;
  }

  get export(): string {
    return this.#header.export;
  }

  get exportRecord(): Readonly<ExportRecord> {
    return this.#header;
  }

  updateExportRecord(changes: Partial<ExportRecord>): void {
    Object.assign(this.#editHeader(), changes);
  }

  /** The disk is full, so the latest jobs are only in memory. */
  get isDeferring(): boolean {
    return this.#transactions.isDeferring;
  }

  get head(): number {
    return this.#header.head;
  }

  get intent(): Buffer | undefined {
    return this.#header.intent ?? undefined;
  }

  setIntent(intent: Buffer | undefined): void {
    this.#editHeader().intent = intent ?? null;
  }

  journalChange(id: number, name: Name = NO_NAME): void {
    this.#journalChange.run(++this.#editHeader().head, id, nameToBytes(name));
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

  /** Whether every change after that position can still be told, to a cache that has seen up to `maxSeenHead`. */
  canReplay(journal: string, offset: number, maxSeenHead: number): boolean {
    return this.hasReached(journal, Math.max(offset, maxSeenHead)) && offset >= this.#header.floor;
  }

  /** False if the journal is unknown, or has lost its end. */
  hasReached(journal: string, offset: number): boolean {
    const end = this.#database
      .prepareColumn<number | null>('SELECT last_offset FROM journals WHERE uuid = ?')
      .get(journal);
    return end !== undefined && offset <= (end ?? this.head);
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
    this.#editHeader().floor = floor;
  }

  begin(): void {
    this.#transactions.begin();
  }

  commit(): void {
    try {
      if (this.#headerChanged) this.#saveHeader.run(this.#header);
    } catch (error) {
      this.rollback();
      throw error;
    }
    this.#headerChanged = false;
    this.#transactions.commit();
  }

  rollback(): void {
    this.#transactions.rollback();
  }

  makeDurable(): Promise<void> {
    return this.#database.makeDurable();
  }

  close(): void {
    this.#database.close();
  }

  /** A cache that has seen more of the last journal than is stored can then tell that the state went back. */
  #openJournal(): void {
    this.#journal = randomUuid();
    this.begin();
    this.#database.prepare('UPDATE journals SET last_offset = ? WHERE last_offset IS NULL').run(this.head);
    this.#database.prepare('INSERT INTO journals VALUES (?, NULL)').run(this.#journal);
    this.commit();
  }

  #editHeader(): Header {
    this.#headerChanged = true;
    return this.#header;
  }
}
