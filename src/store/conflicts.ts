import type { Database } from '../base/database.js';
import { type Name, nameFromBytes, nameToBytes } from '../base/names.js';

export type ConflictKind =
  /** Both sides have a version. Theirs has the name, and ours is beside it. */
  | 'both'
  /** They removed or moved what we edited, and ours was put back. */
  | 'restored'
  /** We removed what they edited, and theirs was kept. */
  | 'kept'
  /** A rename, link or change of attributes could not be made. No bytes were at stake. */
  | 'undone'
  /** The server will not take our version, which waits in the cache. */
  | 'refused';

/** A row of the table `conflicts`. */
export interface Conflict {
  number: number;
  kind: ConflictKind;
  ino: number;
  folder: number;
  name: Name;
  copyName: Name;
  detail: string;
  /** What stands in for the parts of the local version that were never cached. Empty if there were none. */
  filledIn: string;
  timeMs: number;
  reported: number;
}

/** The description of a conflict that the user sees. */
export const fullDetail = (detail: string, filledIn: string): string => (filledIn ? `${detail}; ${filledIn}` : detail);

type Row = Omit<Conflict, 'name' | 'copyName'> & { name: Buffer; copyName: Buffer };

export class Conflicts {
  readonly #database: Database;

  constructor(database: Database) {
    this.#database = database;
  }

  all(): Conflict[] {
    return this.#where('1');
  }

  withNumber(number: number): Conflict[] {
    return this.#where('number = ?', number);
  }

  ofNode(ino: number): Conflict[] {
    return this.#where('ino = ?', ino);
  }

  add(conflict: Omit<Conflict, 'number' | 'reported'>): void {
    this.#database
      .prepare(
        'INSERT INTO conflicts VALUES (NULL, @kind, @ino, @folder, @name, @copyName, @detail, @timeMs, 0, @filledIn)',
      )
      .run({ ...conflict, name: nameToBytes(conflict.name), copyName: nameToBytes(conflict.copyName) });
  }

  remove(number: number): void {
    this.#database.prepare('DELETE FROM conflicts WHERE number = ?').run(number);
  }

  markReported(): void {
    this.#database.prepare('UPDATE conflicts SET reported = 1 WHERE NOT reported').run();
  }

  #where(condition: string, ...values: unknown[]): Conflict[] {
    const columns =
      'number, kind, ino, folder, name, copy_name AS copyName, detail, filled_in AS filledIn, time_ms AS timeMs, reported';
    const rows = this.#database
      .prepare<Row>(`SELECT ${columns} FROM conflicts WHERE ${condition} ORDER BY number`)
      .all(...values);
    return rows.map((row) => ({ ...row, name: nameFromBytes(row.name), copyName: nameFromBytes(row.copyName) }));
  }
}
