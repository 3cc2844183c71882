import type { Database } from '../base/database.js';
import { type Name, nameFromBytes, nameToBytes } from '../base/names.js';

/** How a conflict was settled. These strings are stored in the cache and printed by "jcfs conflicts". */
export type ConflictKind =
  /** Both sides have a version. The server's version keeps the name, and the local version is a copy beside it. */
  | 'both'
  /** The file was edited here, and removed or moved on the server. The local version was put back. */
  | 'restored'
  /** The file was removed here, and edited on the server. The server's version was kept. */
  | 'kept'
  /** A local rename, link or change of attributes could not be applied, and was undone. No bytes were at stake. */
  | 'undone'
  /** The server refuses the local change, which stays parked in the cache. */
  | 'refused';

/** A row of the table `conflicts`. cache-schema explains the columns. */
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

/** The table `conflicts`: the conflicts that the user has yet to resolve. */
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
    const columns = `number, kind, ino, folder, name, copy_name AS copyName, detail, filled_in AS filledIn,
      time_ms AS timeMs, reported`;
    const rows = this.#database
      .prepare<Row>(`SELECT ${columns} FROM conflicts WHERE ${condition} ORDER BY number`)
      .all(...values);
    return rows.map((row) => ({ ...row, name: nameFromBytes(row.name), copyName: nameFromBytes(row.copyName) }));
  }
}
