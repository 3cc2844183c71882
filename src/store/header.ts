import { v4 as randomUuid } from 'uuid';
import type { Database } from '../base/database.js';
import { RowSaver } from '../base/sqlite/row-saver.js';
import { type Capability, parseIdentity } from '../journal/identity.js';
import { isJournallessExportName } from './export-name.js';

/** The one row of the table `cache`. cache-schema explains each column, and `COLUMNS` maps it to its field. */
export interface HeaderFields {
  uuid: string;
  identity: string;
  journal: string;
  offset: number;
  maxSeenHead: number;
  acknowledged: number;
  lastSent: number;
  lastIno: number;
  lastOperation: number;
  skippedThrough: number;
  resyncing: 0 | 1;
  space: Buffer | null;
  token: string;
  verifier: string;
  crashes: number;
  durable: number;
  flushedMs: number;
  rootBackingId: string;
  volumeId: string;
  acknowledgedBeforeResync: number;
  mayHaveLostWrites: 0 | 1;
  matchesByName: 0 | 1;
}

const COLUMNS: Record<keyof HeaderFields, string> = {
  uuid: 'uuid',
  identity: 'identity',
  journal: 'journal',
  offset: 'offset',
  maxSeenHead: 'horizon',
  acknowledged: 'acknowledged',
  lastSent: 'last_sent',
  lastIno: 'last_ino',
  lastOperation: 'last_operation',
  skippedThrough: 'missed_through',
  resyncing: 'resyncing',
  space: 'space',
  token: 'token',
  verifier: 'verifier',
  crashes: 'crashes',
  durable: 'durable',
  flushedMs: 'flushed_ms',
  rootBackingId: 'root_key',
  volumeId: 'volume_id',
  acknowledgedBeforeResync: 'heard_through',
  mayHaveLostWrites: 'may_have_lost_writes',
  matchesByName: 'matches_by_name',
};

/** The cache's identity, journal position and counters. Keeps a copy of the row in memory, which follows rollbacks. */
export class Header {
  readonly #saver: RowSaver<HeaderFields>;
  #fields: HeaderFields;
  /** What follows from one identity, since that is asked whenever a node is loaded or saved. */
  #parsed = { identity: '', isJournalless: false, capabilities: [] as readonly string[] };

  constructor(database: Database) {
    const selected = Object.entries(COLUMNS).map(([field, column]) => `${column} AS ${field}`);
    const load = database.prepare<HeaderFields>(`SELECT ${selected.join(', ')} FROM cache`);
    if (!load.get()) database.prepare('INSERT INTO cache (uuid) VALUES (?)').run(randomUuid());
    this.#fields = load.get() as HeaderFields;
    database.onRollback(() => (this.#fields = load.get() as HeaderFields));
    this.#saver = new RowSaver(database, 'cache', COLUMNS);
  }

  get fields(): Readonly<HeaderFields> {
    return this.#fields;
  }

  /** Whether the cache was filled without a journal (`close-to-open` or `none`). False until it first connects. */
  get isJournalless(): boolean {
    return this.#facts().isJournalless;
  }

  /** Whether the controller whose journal the cache last followed has the capability. */
  can(capability: Capability): boolean {
    return this.#facts().capabilities.includes(capability);
  }

  update(changes: Partial<HeaderFields>): void {
    const fields = { ...this.#fields, ...changes };
    this.#saver.save(fields, this.#fields);
    this.#fields = fields;
  }

  #facts(): { isJournalless: boolean; capabilities: readonly string[] } {
    const { identity } = this.#fields;
    if (identity !== this.#parsed.identity) {
      const parsed = identity === '' ? undefined : parseIdentity(identity);
      const isJournalless = parsed !== undefined && isJournallessExportName(parsed.export);
      this.#parsed = {
        identity,
        isJournalless,
        capabilities: (isJournalless ? undefined : parsed?.capabilities) ?? [],
      };
    }
    return this.#parsed;
  }
}
