import { v4 as randomUuid } from 'uuid';
import type { Database, Statement } from '../base/database.js';
import { type Capability, parseIdentity } from '../journal/identity.js';
import { isJournallessExportName } from './export-name.js';

/** The one row of the table `cache`. cache-schema explains each column, and the query below maps it to its field. */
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

/** The cache's identity, journal position and counters. Keeps a copy of the row in memory, which follows rollbacks. */
export class Header {
  readonly #save: Statement;
  #fields: HeaderFields;
  /** What follows from one identity, since that is asked whenever a node is loaded or saved. */
  #parsed = { identity: '', isJournalless: false, capabilities: [] as readonly string[] };

  constructor(database: Database) {
    const load = database.prepare<HeaderFields>(`
      SELECT uuid, identity, journal, offset, horizon AS maxSeenHead, acknowledged, last_sent AS lastSent,
        last_ino AS lastIno, last_operation AS lastOperation, missed_through AS skippedThrough, resyncing, space,
        token, verifier, crashes, durable, flushed_ms AS flushedMs, root_key AS rootBackingId, volume_id AS volumeId,
        heard_through AS acknowledgedBeforeResync, may_have_lost_writes AS mayHaveLostWrites,
        matches_by_name AS matchesByName FROM cache`);
    if (!load.get()) database.prepare('INSERT INTO cache (uuid) VALUES (?)').run(randomUuid());
    this.#fields = load.get() as HeaderFields;
    database.onRollback(() => (this.#fields = load.get() as HeaderFields));
    this.#save = database.prepare(`
      UPDATE cache SET uuid = @uuid, identity = @identity, journal = @journal, offset = @offset, horizon = @maxSeenHead,
        acknowledged = @acknowledged, last_sent = @lastSent, last_ino = @lastIno, last_operation = @lastOperation,
        missed_through = @skippedThrough, resyncing = @resyncing, space = @space, token = @token, verifier = @verifier,
        crashes = @crashes, durable = @durable, flushed_ms = @flushedMs, root_key = @rootBackingId, volume_id = @volumeId,
        heard_through = @acknowledgedBeforeResync, may_have_lost_writes = @mayHaveLostWrites,
        matches_by_name = @matchesByName`);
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
    this.#save.run(fields);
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
