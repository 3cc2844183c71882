/** Applies the statements of a redo log to rows that were read from raw pages, in a temporary database. */
import type Sqlite from 'better-sqlite3';
import { blankDatabase, type DatabaseFormat } from '../../base/sqlite/files.js';
import type { RedoEntry } from '../../base/sqlite/redo-log.js';
import type { Cell, Value } from './btree.js';

const CHANGED_TABLE = /^\s*(?:INSERT|REPLACE|UPDATE|DELETE)(?: OR \w+)?(?: INTO| FROM)? (\w+)/;

/** The indexes that salvage reads: their table, and their columns in the order of a record. */
const INDEXES: Partial<Record<string, [table: string, columns: string]>> = {
  operations_by_node: ['operations', 'node, id'],
  entries_by_node: ['entries', 'ino, folder, hash, name'],
};

interface Column {
  name: string;
  pk: number;
}

/** No statement that changes one of the tables that salvage reads looks at another table, so each is redone by itself. */
export class RedoneTables {
  readonly #format: DatabaseFormat;
  readonly #statements: { table: string | undefined; sql: string; values: unknown[] }[];
  readonly #storedCells: (name: string) => Iterable<Cell>;
  readonly #loaded = new Set<string>();
  readonly #damaged = new Set<string>();
  #database: Sqlite.Database | undefined;

  constructor(format: DatabaseFormat, entries: RedoEntry[], storedCells: (name: string) => Iterable<Cell>) {
    this.#format = format;
    this.#storedCells = storedCells;
    this.#statements = entries.flatMap((entry) =>
      'sql' in entry ? { ...entry, table: CHANGED_TABLE.exec(entry.sql)?.[1] } : [],
    );
  }

  /** Whether rows or statements of the table did not fit together. */
  isDamaged(name: string): boolean {
    return this.#damaged.has(INDEXES[name]?.[0] ?? name);
  }

  /** The rows of a table or index, after the log's statements. */
  cells(name: string): Iterable<Cell> {
    const [table, columns] = INDEXES[name] ?? [name, '*'];
    if (!this.#statements.some((statement) => statement.table === table)) return this.#storedCells(name);
    const database = (this.#database ??= blankDatabase(this.#format, ''));
    const hasRowid = database.prepare('SELECT wr FROM pragma_table_list(?)').pluck().get(table) === 0;
    if (!this.#loaded.has(table)) database.transaction(() => this.#load(database, table, hasRowid))();
    this.#loaded.add(table);
    const rows = database
      .prepare<[], Value[]>(`SELECT ${hasRowid ? 'rowid' : 0}, ${columns} FROM ${table}`)
      .raw()
      .all();
    return rows.map(([rowid, ...values]) => ({ rowid: rowid as number, values: () => values }));
  }

  /** The rows that the log adds to a table, whether or not it removes them again. For a table too large to load. */
  addedRows(table: string): unknown[][] {
    return this.#statements
      .filter((each) => each.table === table && each.sql.startsWith('INSERT'))
      .map(({ values }) => values);
  }

  close(): void {
    this.#database?.close();
  }

  #load(database: Sqlite.Database, table: string, hasRowid: boolean): void {
    const columns = database.prepare<[string], Column>('SELECT name, pk FROM pragma_table_info(?)').all(table);
    const names = columns.map(({ name }) => name);
    // A record holds null for the column that is its rowid.
    const rowidColumn = hasRowid ? columns.findIndex(({ pk }) => pk === 1) : -1;
    const prepared = new Map<string, Sqlite.Statement>();
    const run = (sql: string, values: unknown[]): void => {
      try {
        if (!prepared.has(sql)) prepared.set(sql, database.prepare(sql));
        prepared.get(sql)?.run(...values);
      } catch {
        this.#damaged.add(table);
      }
    };
    for (const cell of this.#storedCells(table)) {
      const values = cell.values()?.map((value, index) => (index === rowidColumn ? cell.rowid : value)) ?? [];
      // A row from before a migration lacks the later columns.
      run(
        `INSERT INTO ${table} (${names.slice(0, values.length).join()}) VALUES (${values.map(() => '?').join()})`,
        values,
      );
    }
    for (const statement of this.#statements) if (statement.table === table) run(statement.sql, statement.values);
  }
}
