import type Sqlite from 'better-sqlite3';

export interface RunResult {
  changes: number;
  lastInsertRowid: number | bigint;
}

/** @internal What a statement tells its database. */
export interface StatementHost {
  beforeUse(): void;
  /** SQLite may have rolled its transaction back. */
  afterFailure(): void;
  write(sql: string, values: unknown[], statement: Sqlite.Statement): RunResult;
}

const NAMED_PARAMETER = /@(\w+)/g;

/**
 * A prepared statement. It takes a value for each "?", or else one object with a field for each "@name". A statement
 * that changes rows must give the same result when the redo log replays it, so it may not use SQLite's clock or chance.
 */
export class Statement<Row = unknown> {
  readonly #host: StatementHost;
  readonly #sql: string;
  readonly #names: string[] = [];
  readonly #statement: Sqlite.Statement<unknown[], Row>;

  /** @internal The package's types do without those of better-sqlite3. */
  constructor(sqlite: Sqlite.Database, host: StatementHost, sql: string, shape?: 'pluck' | 'raw') {
    this.#host = host;
    this.#sql = sql.replace(NAMED_PARAMETER, (_, name: string) => (this.#names.push(name), '?'));
    this.#statement = sqlite.prepare<unknown[], Row>(this.#sql);
    if (shape) this.#statement[shape]();
  }

  run(...values: unknown[]): RunResult {
    return this.#host.write(this.#sql, this.#positional(values), this.#statement);
  }

  get(...values: unknown[]): Row | undefined {
    this.#host.beforeUse();
    try {
      return this.#statement.get(...this.#positional(values));
    } catch (error) {
      this.#host.afterFailure();
      throw error;
    }
  }

  all(...values: unknown[]): Row[] {
    this.#host.beforeUse();
    try {
      return this.#statement.all(...this.#positional(values));
    } catch (error) {
      this.#host.afterFailure();
      throw error;
    }
  }

  *iterate(...values: unknown[]): Generator<Row> {
    this.#host.beforeUse();
    try {
      yield* this.#statement.iterate(...this.#positional(values));
    } catch (error) {
      this.#host.afterFailure();
      throw error;
    }
  }

  #positional(values: unknown[]): unknown[] {
    if (this.#names.length === 0) return values;
    const fields = values[0] as Record<string, unknown>;
    return this.#names.map((name) => fields[name]);
  }
}
