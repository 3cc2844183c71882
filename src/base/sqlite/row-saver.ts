import type { Database, Statement } from '../database.js';

/** Saves the changed fields of a row. A wide row that is saved at every operation would otherwise fill the redo log. */
export class RowSaver<Row extends object> {
  readonly #database: Database;
  readonly #table: string;
  readonly #fields: (keyof Row)[];
  readonly #columns: string[];
  readonly #key: string | undefined;
  /** By the bit mask of the changed fields. */
  readonly #statements = new Map<number, Statement>();

  /** `columns` is by field, for 31 fields at most. Without a `key` column, the table has one row. */
  constructor(database: Database, table: string, columns: Partial<Record<keyof Row, string>>, key?: string) {
    this.#database = database;
    this.#table = table;
    this.#fields = Object.keys(columns) as (keyof Row)[];
    this.#columns = Object.values<string | undefined>(columns) as string[];
    this.#key = key;
  }

  /** `stored` is the row as the table has it, if that is known. */
  save(row: Row, stored: Row | undefined, key?: number): void {
    const values: unknown[] = [];
    let mask = 0;
    for (let index = 0; index < this.#fields.length; index++) {
      const field = this.#fields[index] as keyof Row;
      if (stored && row[field] === stored[field]) continue;
      mask |= 1 << index;
      values.push(row[field]);
    }
    if (key !== undefined) values.push(key);
    if (mask !== 0) (this.#statements.get(mask) ?? this.#prepare(mask)).run(...values);
  }

  #prepare(mask: number): Statement {
    const assignments = this.#columns.filter((_, index) => mask & (1 << index)).map((column) => `${column} = ?`);
    const where = this.#key ? ` WHERE ${this.#key} = ?` : '';
    const statement = this.#database.prepare(`UPDATE ${this.#table} SET ${assignments.join(', ')}${where}`);
    this.#statements.set(mask, statement);
    return statement;
  }
}
