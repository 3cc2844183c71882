import type { Database, Statement } from '../../base/database.js';
import { decode, encode } from '../../base/layout.js';
import { RowSaver } from '../../base/sqlite/row-saver.js';
import { type Outcome, outcomeLayout } from '../../journal/operations.js';
import { ROOT_ID } from './catalog.js';

/** A row of the table `caches`. schema.ts explains each field. */
export interface KnownCache {
  number: number;
  uuid: string;
  since: number;
  position: number;
  applied: number;
  acknowledged: number;
  refused: number;
  lastSeenMs: number;
  keyId: string;
  durable: number;
  verifier: string;
  token: string;
  nextToken: string;
  stamp: number;
  host: string;
  intent: Buffer | null;
  root: number;
  wantsAcls: number;
}

const REMEMBERED_INTERESTS = 4096;

const COLUMNS = `number, uuid, since, position, applied, acknowledged, refused, last_seen_ms AS lastSeenMs,
  key_id AS keyId, durable, verifier, token, next_token AS nextToken, stamp, host, intent, root,
  wants_acls AS wantsAcls`;

const SAVED_COLUMNS = {
  position: 'position',
  applied: 'applied',
  acknowledged: 'acknowledged',
  refused: 'refused',
  lastSeenMs: 'last_seen_ms',
  durable: 'durable',
  verifier: 'verifier',
  token: 'token',
  nextToken: 'next_token',
  stamp: 'stamp',
  host: 'host',
  intent: 'intent',
  wantsAcls: 'wants_acls',
};

/** The caches that the controller knows: each one's progress, its interest, and the outcomes of its operations. */
export class CacheTable {
  readonly #recent = new Map<number, KnownCache>();
  /** The rows that have been saved in memory only, as the table has them. An outcome and the next intent share an update. */
  readonly #outdated = new Map<number, KnownCache | undefined>();
  /** Some rows of the table `interest`, by id: the cache, negated unless it wants the entries too. Each operation asks again. */
  readonly #interests = new Map<number, number>();
  readonly #database: Database;
  readonly #advanceHead: () => number;
  readonly #get: Statement<KnownCache>;
  readonly #saver: RowSaver<KnownCache>;
  readonly #unflushed: Statement<KnownCache>;
  readonly #addInterest: Statement;
  readonly #dropInterest: Statement;
  readonly #hasInterest: Statement;
  readonly #hasInterestBelow: Statement;
  readonly #heldBelow: Statement<number>;
  readonly #isHeld: Statement;
  readonly #addOutcome: Statement;
  readonly #outcomes: Statement<Buffer>;
  readonly #discardOutcomes: Statement;
  #scopeRoots: Set<number> | undefined;

  constructor(database: Database, advanceHead: () => number) {
    this.#database = database;
    this.#advanceHead = advanceHead;
    this.#get = database.prepare(`SELECT ${COLUMNS} FROM caches WHERE number = ?`);
    this.#saver = new RowSaver(database, 'caches', SAVED_COLUMNS, 'number');
    this.#unflushed = database.prepare(`SELECT ${COLUMNS} FROM caches WHERE durable < applied AND verifier = ?`);
    this.#addInterest = database.prepare(
      'INSERT INTO interest VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET entries = 1 WHERE excluded.entries > entries',
    );
    this.#dropInterest = database.prepare('DELETE FROM interest WHERE id = ? AND cache = ?');
    this.#hasInterest = database.prepare('SELECT 1 FROM interest WHERE id = ? LIMIT 1');
    this.#hasInterestBelow = database.prepare(`
      WITH RECURSIVE below (id) AS (VALUES (?) UNION SELECT entries.id FROM entries JOIN below ON folder = below.id)
      SELECT 1 FROM below WHERE EXISTS (SELECT 1 FROM interest WHERE interest.id = below.id) LIMIT 1`);
    this.#heldBelow = database.prepareColumn(`
      WITH RECURSIVE below (id) AS (VALUES (?) UNION SELECT entries.id FROM entries JOIN below ON folder = below.id)
      SELECT id FROM below WHERE EXISTS
        (SELECT 1 FROM interest JOIN caches ON number = cache WHERE interest.id = below.id AND root = ?)`);
    this.#isHeld = database.prepare('SELECT 1 FROM interest WHERE id = ? AND cache = ?');
    this.#addOutcome = database.prepare('INSERT INTO outcomes VALUES (?, ?, ?)');
    this.#outcomes = database.prepareColumn(
      'SELECT body FROM outcomes WHERE cache = ? AND sequence > ? ORDER BY sequence LIMIT +?',
    );
    this.#discardOutcomes = database.prepare('DELETE FROM outcomes WHERE cache = ? AND sequence <= ?');
  }

  get(number: number): KnownCache | undefined {
    const cache = this.#recent.get(number) ?? this.#get.get(number);
    if (cache) this.#recent.set(number, cache);
    return cache;
  }

  withUuid(uuid: string): KnownCache | undefined {
    this.store();
    return this.#database.prepare<KnownCache>(`SELECT ${COLUMNS} FROM caches WHERE uuid = ?`).get(uuid);
  }

  all(): KnownCache[] {
    this.store();
    return this.#database.prepare<KnownCache>(`SELECT ${COLUMNS} FROM caches`).all();
  }

  /** The caches with operations that were applied under this verifier and are not durable yet. */
  unflushed(verifier: string): KnownCache[] {
    this.store();
    return this.#unflushed.all(verifier);
  }

  /** The roots of the caches that follow only a subfolder. */
  get scopeRoots(): ReadonlySet<number> {
    return (this.#scopeRoots ??= new Set(
      this.#database.prepareColumn<number>('SELECT root FROM caches WHERE root != ?').all(ROOT_ID),
    ));
  }

  withIntent(): (KnownCache & { intent: Buffer })[] {
    this.store();
    return this.#database
      .prepare<KnownCache & { intent: Buffer }>(`SELECT ${COLUMNS} FROM caches WHERE intent NOTNULL`)
      .all();
  }

  setIntent(number: number, intent: Buffer | null): void {
    this.save({ ...(this.get(number) as KnownCache), intent });
  }

  /** Adds a cache at the end of the journal, with no interest. Its next operation is the one after `sequence`. */
  add(uuid: string, keyId: string, sequence: number, nowMs: number, root = ROOT_ID): KnownCache {
    const since = this.#advanceHead();
    const columns = 'uuid, since, position, applied, acknowledged, refused, last_seen_ms, key_id, root';
    this.#scopeRoots = undefined;
    this.#database
      .prepare(`INSERT INTO caches (${columns}) VALUES (?, ?, ?, ?, ?, 0, ?, ?, ?)`)
      .run(uuid, since, since, sequence, sequence, nowMs, keyId, root);
    return this.withUuid(uuid) as KnownCache;
  }

  save(cache: KnownCache): void {
    if (!this.#outdated.has(cache.number)) this.#outdated.set(cache.number, this.#recent.get(cache.number));
    this.#recent.set(cache.number, cache);
  }

  /** Writes the saved rows to the table. Call it before a commit, and before any other statement on the table. */
  store(): void {
    for (const [number, stored] of this.#outdated)
      this.#saver.save(this.#recent.get(number) as KnownCache, stored, number);
    this.#outdated.clear();
  }

  /** Call it after a rollback. */
  reload(): void {
    for (const remembered of [this.#recent, this.#outdated, this.#interests]) remembered.clear();
    this.#scopeRoots = undefined;
  }

  /** Makes every cache start afresh at its next handshake, as one that is behind its own beginning. */
  requireResync(): void {
    this.store();
    this.#database.prepare('UPDATE caches SET since = ?').run(this.#advanceHead());
    this.#recent.clear();
  }

  forget(number: number): void {
    this.#recent.delete(number);
    this.#outdated.delete(number);
    this.#scopeRoots = undefined;
    this.#interests.clear();
    for (const sql of ['caches WHERE number = ?', 'interest WHERE cache = ?', 'outcomes WHERE cache = ?']) {
      this.#database.prepare(`DELETE FROM ${sql}`).run(number);
    }
  }

  /** Subscribes the cache to the object's records and, with `inEntries`, to those of the folder's entries. */
  addInterest(cache: number, id: number, inEntries: boolean): void {
    const known = this.#interests.get(id);
    if (known === cache || (known === -cache && !inEntries)) return;
    if (this.#addInterest.run(id, cache, inEntries ? 1 : 0).changes > 0) this.#advanceHead();
    if (this.#interests.size >= REMEMBERED_INTERESTS) this.#interests.clear();
    this.#interests.set(id, inEntries ? cache : -cache);
  }

  dropInterest(cache: number, id: number): void {
    this.#interests.delete(id);
    this.#dropInterest.run(id, cache);
  }

  /** Deletes the interest in objects that are gone, and whose last change every cache has stored. */
  dropInterestInGone(throughOffset: number): void {
    const gone = 'SELECT id FROM changes WHERE offset <= ? AND id NOT IN (SELECT id FROM objects)';
    this.#interests.clear();
    this.#database.prepare(`DELETE FROM interest WHERE id IN (${gone})`).run(throughOffset);
  }

  /** Whether some cache has an interest in the object, or in one below it. */
  isWanted(id: number): boolean {
    return this.#hasInterest.get(id) !== undefined || this.#hasInterestBelow.get(id) !== undefined;
  }

  hasInterest(cache: number, id: number): boolean {
    return this.#isHeld.get(id, cache) !== undefined;
  }

  /** The objects at or below `id` in which some cache with that root has an interest. */
  heldBelow(id: number, root: number): number[] {
    return this.#heldBelow.all(id, root);
  }

  addOutcome(cache: number, outcome: Outcome): void {
    this.#addOutcome.run(cache, outcome.sequence, encode(outcomeLayout, outcome));
  }

  outcomes(cache: number, afterSequence: number, limit = -1): Outcome[] {
    return this.#outcomes.all(cache, afterSequence, limit).map((body) => decode(outcomeLayout, body));
  }

  discardOutcomes(cache: number, throughSequence: number): void {
    this.#discardOutcomes.run(cache, throughSequence);
  }
}
