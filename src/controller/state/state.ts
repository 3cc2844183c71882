/**
 * Everything that the controller stores: the catalog, the journal, and its caches and watches. All of its SQL is in
 * this folder.
 */
import { randomInt } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { dirname } from 'node:path';
import { v4 as randomUuid, v5 as namedUuid } from 'uuid';
import { Database, type Statement } from '../../base/database.js';
import { FsError } from '../../base/errors.js';
import { entryRef, MAX_NAME_BYTES, type Name, nameFromBytes, nameToBytes, NO_NAME } from '../../base/names.js';
import { RowSaver } from '../../base/sqlite/row-saver.js';
import { CacheTable } from './caches.js';
import { Catalog } from './catalog.js';
import { ChecksumTable } from './checksums.js';
import { CROSSED, Crossings } from './crossings.js';
import { LeaseHolderTable } from './lease-holders.js';
import { STATE_FORMAT } from './schema.js';
import { StateTransactions } from './transactions.js';
import { WatchTable } from './watches.js';

/** The size on disk of a journal row and its index entry, without the name, which both of them hold. */
const ROW_BYTES = 32;

/** The one row of the table `controller`. schema.ts explains each field. */
interface Header {
  export: string;
  location: string;
  head: number;
  lastId: number;
  floor: number;
  volumeId: string | null;
  rootAccepted: number;
  losses: number;
  servingMountId: string;
  crashes: number;
}

const SAVED_COLUMNS = {
  location: 'location',
  head: 'head',
  lastId: 'last_id',
  floor: 'floor',
  volumeId: 'volume_id',
  rootAccepted: 'root_accepted',
  losses: 'losses',
  servingMountId: 'serving_mount_id',
  crashes: 'crashes',
};

/** What the state records about the exported folder, apart from the root object in the catalog. */
export type ExportRecord = Pick<
  Header,
  'location' | 'volumeId' | 'rootAccepted' | 'losses' | 'servingMountId' | 'crashes'
>;

/** A row of the journal. */
export interface Change {
  offset: number;
  id: number;
  /** Empty if the object itself changed, and `CROSSED` if a folder above it was moved into or out of a scope. */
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

/**
 * The UUID is derived from the machine and the location, so that it stays the same if the controller loses its state.
 */
function exportUuid(location: string): string {
  return namedUuid(`jcfs://${machineName()}/${location}`, namedUuid.URL);
}

/** A lone controller would change a member's state behind the back of its group. */
function openAlone(path: string): Database {
  const database = new Database(path, STATE_FORMAT);
  const group = database.prepareColumn<string>(`SELECT body ->> 'group' FROM member`).get();
  if (group === undefined) return database;
  database.close();
  const advice = 'give --group, or another --state-dir to serve the folder alone';
  throw new FsError('EINVAL', `${dirname(path)} is the state of a member of the group ${group}: ${advice}`);
}

export class ControllerState {
  readonly catalog: Catalog;
  readonly caches: CacheTable;
  readonly watches: WatchTable;
  readonly checksums: ChecksumTable;
  readonly leaseHolders: LeaseHolderTable;
  readonly isNew: boolean;
  /** The folder that holds the database, where scratch files may go too. */
  readonly folder: string;
  readonly #database: Database;
  readonly #crossings: Crossings;
  readonly #transactions: StateTransactions;
  readonly #headerSaver: RowSaver<Header>;
  readonly #journalChange: Statement;
  readonly #changesFor: Statement<ChangeRow>;
  readonly #changesAfter: Statement<ChangeRow>;
  readonly #lastChangeFor: Statement<number>;
  readonly #reload: () => void;
  #header: Header;
  /** The header as the table has it, if it has been edited since. */
  #storedHeader: Header | undefined;
  /** The journal rows of the open transaction, by `entryRef`. One operation journals the same object several times. */
  readonly #newChanges = new Map<string, Change>();
  #onJobsUndone: () => void = () => undefined;
  #journal = '';
  /** The highest id given out by this process. It survives a rollback, so that no id is given out twice. */
  #lastId = 0;

  constructor(path: string, location: string, database = openAlone(path)) {
    this.folder = dirname(path);
    this.#database = database;
    const loadHeader = database.prepare<Header>(`
      SELECT export, location, head, last_id AS lastId, floor, volume_id AS volumeId,
        root_accepted AS rootAccepted, losses, serving_mount_id AS servingMountId, crashes FROM controller`);
    this.isNew = loadHeader.get() === undefined;
    if (this.isNew) {
      database
        .prepare(
          `INSERT INTO controller (export, location, head, last_id, floor, volume_id) VALUES (?, ?, 0, 0, 0, '')`,
        )
        .run(exportUuid(location), location);
    }
    this.#header = loadHeader.get() as Header;
    this.#reload = () => {
      [this.#header, this.#storedHeader] = [loadHeader.get() as Header, undefined];
      this.#newChanges.clear();
      this.caches.reload();
      this.#crossings.reload();
    };
    database.onRollback(this.#reload);
    this.#transactions = new StateTransactions(database, () => {
      this.#openJournal();
      this.#onJobsUndone();
    });
    this.#headerSaver = new RowSaver(database, 'controller', SAVED_COLUMNS);
    this.#journalChange = database.prepare('REPLACE INTO changes VALUES (?, ?, ?)');
    // x'2f' is `CROSSED`.
    this.#changesFor = database.prepare(`
      SELECT offset, changes.id, name FROM changes CROSS JOIN interest ON interest.id = changes.id AND cache = ?
      WHERE offset > ? AND (entries OR name IN (x'', x'2f')) ORDER BY offset LIMIT +?`);
    this.#lastChangeFor = database.prepareColumn(`
      SELECT offset FROM changes CROSS JOIN interest ON interest.id = changes.id AND cache = ?
      WHERE offset > ? AND (entries OR name IN (x'', x'2f')) ORDER BY offset DESC LIMIT 1`);
    this.#changesAfter = database.prepare(
      'SELECT offset, id, name FROM changes WHERE offset > ? ORDER BY offset LIMIT +?',
    );
    this.watches = new WatchTable(database);
    this.checksums = new ChecksumTable(database);
    this.leaseHolders = new LeaseHolderTable(database);
    this.catalog = new Catalog(
      database,
      () => (this.#editHeader().lastId = this.#lastId = Math.max(this.#lastId, this.#header.lastId) + 1),
      (id) => this.#crossings.noteMoving(id),
    );
    this.caches = new CacheTable(database, () => ++this.#editHeader().head);
    this.#crossings = new Crossings(this.catalog, this.caches);
    // If the first attempt fails on a full disk, the second one's commit is deferred, and the controller can start.
    try {
      this.#openJournal();
    } catch {
      this.#openJournal();
    }
  }

  /** The listener is called when deferred jobs are rolled back after they had finished. All sessions must then end. */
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

  /** Whether the latest jobs are only in memory, because the disk is full. */
  get isDeferring(): boolean {
    return this.#transactions.isDeferring;
  }

  get head(): number {
    return this.#header.head;
  }

  /** Whether the id has been given out, and its object has since left the catalog. */
  isRetired(id: number): boolean {
    return id <= this.#header.lastId && !this.catalog.get(id);
  }

  journalChange(id: number, name: Name = NO_NAME): void {
    this.#newChanges.set(entryRef(id, name), { offset: ++this.#editHeader().head, id, name });
  }

  changesFor(cache: number, after: number, limit: number): Change[] {
    this.#storeNewChanges();
    return this.#changesFor.all(cache, after, limit).map(changeOf);
  }

  changesAfter(after: number, limit: number): Change[] {
    this.#storeNewChanges();
    return this.#changesAfter.all(after, limit).map(changeOf);
  }

  /** The offset of the last change in which the cache has an interest, or `after` if there is no later one. */
  lastChangeFor(cache: number, after: number): number {
    this.#storeNewChanges();
    return this.#lastChangeFor.get(cache, after) ?? after;
  }

  /**
   * Whether the journal still has every change after the position, and has reached the highest head that the cache has
   * seen.
   */
  canReplay(journal: string, offset: number, maxSeenHead: number): boolean {
    return this.hasReached(journal, Math.max(offset, maxSeenHead)) && offset >= this.#header.floor;
  }

  /**
   * False if the journal is unknown or ends before the offset, as it does after the state was restored from a backup.
   */
  hasReached(journal: string, offset: number): boolean {
    const end = this.#database
      .prepareColumn<number | null>('SELECT last_offset FROM journals WHERE uuid = ?')
      .get(journal);
    return end !== undefined && offset <= (end ?? this.head);
  }

  /** Whether the journal after `offset` takes more than `bytes` on disk. */
  journalExceeds(bytes: number, offset: number): boolean {
    if ((this.head - offset) * (ROW_BYTES + 2 * MAX_NAME_BYTES) <= bytes) return false;
    this.#storeNewChanges();
    const sql = `SELECT total(${ROW_BYTES} + 2 * length(name)) FROM changes WHERE offset > ?`;
    return (this.#database.prepareColumn<number>(sql).get(offset) as number) > bytes;
  }

  /** Discards the part of the journal that every cache has stored and no watch needs. */
  compact(): void {
    this.caches.store();
    const run = (sql: string): unknown => this.#database.prepare(sql).run({ floor });
    const stored = this.#database.prepareColumn<number | null>('SELECT min(position) FROM caches').get() ?? this.head;
    const floor = Math.min(stored, this.watches.oldestOffset ?? stored);
    if (floor <= this.#header.floor) return;
    this.#storeNewChanges();
    this.caches.dropInterestInGone(floor);
    run('DELETE FROM changes WHERE offset <= @floor');
    run('DELETE FROM journals WHERE last_offset < @floor');
    this.#editHeader().floor = floor;
  }

  begin(): void {
    this.#transactions.begin();
  }

  commit(): void {
    try {
      this.#storeNewChanges();
      this.caches.store();
      if (this.#storedHeader) this.#headerSaver.save(this.#header, this.#storedHeader);
    } catch (error) {
      this.rollback();
      throw error;
    }
    this.#storedHeader = undefined;
    this.#transactions.commit();
  }

  rollback(): void {
    this.#transactions.rollback();
    // The header and the caches' rows may have been edited in memory only.
    this.#reload();
  }

  makeDurable(): Promise<void> {
    return this.#database.makeDurable();
  }

  close(): void {
    this.#database.close();
  }

  /**
   * Closes the last journal at the stored head, and opens a new one. A cache whose position is beyond that end then
   * shows that the state has gone back in time.
   */
  #openJournal(): void {
    this.#journal = randomUuid();
    this.begin();
    // A new write verifier makes each cache find out for itself what became of its operations.
    // The step is random, since this change may be lost too, and the next must not give the same verifier.
    if (this.#transactions.hasLostJobs) this.#editHeader().losses += randomInt(1, 2 ** 24);
    this.#database.prepare('UPDATE journals SET last_offset = ? WHERE last_offset IS NULL').run(this.head);
    this.#database.prepare('INSERT INTO journals VALUES (?, NULL)').run(this.#journal);
    this.commit();
  }

  #storeNewChanges(): void {
    for (const id of this.#crossings.take()) this.journalChange(id, CROSSED);
    if (this.#newChanges.size === 0) return;
    for (const { offset, id, name } of this.#newChanges.values())
      this.#journalChange.run(offset, id, nameToBytes(name));
    this.#newChanges.clear();
  }

  #editHeader(): Header {
    this.#storedHeader ??= { ...this.#header };
    return this.#header;
  }
}
