import type { Database } from '../../base/database.js';

/** The tokens of leases, by the UUID of the cache. */
export type Holders = ReadonlyMap<string, number>;

interface Row {
  verifier: string;
  tokens: string;
}

/** The strict caches that may hold a lease of a group's leader: see strict/grace.ts. */
export class LeaseHolderTable {
  readonly #database: Database;

  constructor(database: Database) {
    this.#database = database;
  }

  get isEmpty(): boolean {
    return this.#row() === undefined;
  }

  /** Undefined if the holders are unknown, or were stored under another write verifier. */
  read(verifier: string): Holders | undefined {
    const row = this.#row();
    if (row?.verifier !== verifier) return undefined;
    return new Map(Object.entries(JSON.parse(row.tokens) as Record<string, number>));
  }

  /** Runs no statement if nothing changes, since a group's leader would have to wait for its followers. */
  write(verifier: string, holders: Holders | undefined): void {
    const row = this.#row();
    const tokens = holders && JSON.stringify(Object.fromEntries(holders));
    if (row ? row.verifier === verifier && row.tokens === tokens : !tokens) return;
    this.#database.prepare('DELETE FROM lease_holders').run();
    if (tokens) this.#database.prepare('INSERT INTO lease_holders VALUES (?, ?)').run(verifier, tokens);
  }

  #row(): Row | undefined {
    return this.#database.prepare<Row>('SELECT verifier, tokens FROM lease_holders').get();
  }
}
