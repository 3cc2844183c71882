import type { Database, Statement } from '../../base/database.js';

/**
 * Why a file must be compared with the leader's, weakest first:
 * - `unreadable`: the leader could not read it when it was last asked.
 * - `unsure`: it is probably right. If this member leads first, it compares the file with its followers'.
 * - `owed`: an outside edit on the leader has changed it. No mount has built on that edit yet.
 * - `wrong`: it may lack acknowledged work, so this member must not lead.
 */
const REASONS = ['unreadable', 'unsure', 'owed', 'wrong'] as const;
export type Reason = (typeof REASONS)[number];

export interface Wanted {
  id: number;
  reason: Reason;
  /** The first entry whose bytes the file is owed, or 0. */
  since: number;
  /** 1 if the file has never been whole here. It gets its names only then. */
  isNew: number;
}

const COLUMNS = 'id, reason, since, is_new AS isNew';

export class WantedTable {
  readonly #database: Database;
  readonly #get: Statement<Wanted>;
  readonly #set: Statement;
  readonly #remove: Statement;
  readonly #after: Statement<Wanted>;
  readonly #firstOwed: Statement<number | null>;
  readonly #count: Statement<number>;
  #onAdded: (id: number, since: number) => void = () => undefined;

  constructor(database: Database) {
    this.#database = database;
    this.#get = database.prepare(`SELECT ${COLUMNS} FROM wanted WHERE id = ?`);
    this.#set = database.prepare('REPLACE INTO wanted VALUES (@id, @reason, @since, @isNew)');
    this.#remove = database.prepare('DELETE FROM wanted WHERE id = ?');
    this.#after = database.prepare(`SELECT ${COLUMNS} FROM wanted WHERE reason = ? AND id > ? ORDER BY id LIMIT +?`);
    this.#count = database.prepareColumn('SELECT count(*) FROM wanted');
    this.#firstOwed = database.prepareColumn('SELECT min(since) FROM wanted WHERE since > 0');
  }

  /** The listener is also told of a file that was wanted already. */
  onAdded(listener: (id: number, since: number) => void): void {
    this.#onAdded = listener;
  }

  get(id: number): Wanted | undefined {
    return this.#get.get(id);
  }

  add(id: number, reason: Reason, { since = 0, isNew = false } = {}): void {
    const known = this.get(id);
    this.set({
      id,
      reason: known && REASONS.indexOf(known.reason) > REASONS.indexOf(reason) ? known.reason : reason,
      since: known?.since || since,
      isNew: known?.isNew || Number(isNew),
    });
    this.#onAdded(id, since);
  }

  set(wanted: Wanted): void {
    this.#set.run(wanted);
  }

  remove(id: number): void {
    this.#remove.run(id);
  }

  after(reason: Reason, id: number, limit = -1): Wanted[] {
    return this.#after.all(reason, id, limit);
  }

  has(reason: Reason): boolean {
    return this.after(reason, 0, 1).length > 0;
  }

  get count(): number {
    return this.#count.get() as number;
  }

  get firstOwed(): number | undefined {
    return this.#firstOwed.get() ?? undefined;
  }

  retryUnreadable(): void {
    this.#database.prepare(`UPDATE wanted SET reason = 'unsure' WHERE reason = 'unreadable'`).run();
    for (const { id } of this.after('unsure', 0, 1)) this.#onAdded(id, 0);
  }

  /** Takes out and returns the files that are known to differ from the catalog. The unsure ones stay. */
  takeUnfinished(): Wanted[] {
    const rows = `FROM wanted WHERE reason != 'unsure' OR is_new`;
    const unfinished = this.#database.prepare<Wanted>(`SELECT ${COLUMNS} ${rows}`).all();
    this.#database.prepare(`DELETE ${rows}`).run();
    return unfinished;
  }
}
