import type { Database, Statement } from '../base/database.js';
import { type Name, nameFromBytes, nameToBytes } from '../base/names.js';
import type { Entry } from '../journal/operations.js';
import type { KeptVersions } from './kept-versions.js';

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

/** One side's version, when the conflict arose. */
export interface VersionFacts {
  size: number;
  /** When it was last changed. */
  timeMs: number;
}

/** One name of a set of files that is in conflict as a whole. */
export interface SetMember extends Entry {
  /** The conflict copy, in the same folder. Empty if the local version of the set has no file of this name. */
  copyName: Name;
}

/** What is known of a conflict beyond its names. Stored as JSON, so every field stays optional. */
export interface ConflictFacts {
  /** Absent if that side has no version, or it is not known. */
  mine?: VersionFacts;
  /** `cache` is the UUID of the cache that made the change, on `host`. Without it, a program on the server did. */
  theirs?: VersionFacts & { cache?: string; host?: string };
  /** The local version is an object that the server had already, under this entry. Only its rename is in conflict. */
  cameFrom?: Entry;
  /** For a folder: the inodes below it that the server did not have yet. Anything else in it is not in conflict. */
  made?: number[];
  /** For a set of files: all its names, with the conflict's own. */
  members?: SetMember[];
}

/** A row of the table `conflicts`. cache-schema explains the columns. */
export interface Conflict {
  number: number;
  kind: ConflictKind;
  ino: number;
  folder: number;
  name: Name;
  copyName: Name;
  detail: string;
  /** If the local version is partial: what stands in for the parts that were never cached. Otherwise empty. */
  filledIn: string;
  timeMs: number;
  reported: number;
  facts: ConflictFacts;
}

/** The description of a conflict that the user sees. */
export const fullDetail = (detail: string, filledIn: string): string => (filledIn ? `${detail}; ${filledIn}` : detail);

type Row = [
  number: number,
  kind: ConflictKind,
  ino: number,
  folder: number,
  name: Buffer,
  copyName: Buffer,
  detail: string,
  filledIn: string,
  timeMs: number,
  reported: number,
  facts: string,
];

function fromRow([
  number,
  kind,
  ino,
  folder,
  name,
  copyName,
  detail,
  filledIn,
  timeMs,
  reported,
  facts,
]: Row): Conflict {
  return {
    number,
    kind,
    ino,
    folder,
    name: nameFromBytes(name),
    copyName: nameFromBytes(copyName),
    detail,
    filledIn,
    timeMs,
    reported,
    facts: JSON.parse(facts) as ConflictFacts,
  };
}

function toRow(conflict: Pick<Conflict, 'name' | 'copyName' | 'facts'>): object {
  const { name, copyName, facts } = conflict;
  return { ...conflict, name: nameToBytes(name), copyName: nameToBytes(copyName), facts: JSON.stringify(facts) };
}

/** The table `conflicts`: the conflicts that the user has yet to resolve. */
export class Conflicts {
  readonly #database: Database;
  readonly #versions: KeptVersions;
  readonly #statements = new Map<string, Statement>();
  #onAdded: (() => void) | undefined;

  constructor(database: Database, versions: KeptVersions) {
    this.#database = database;
    this.#versions = versions;
  }

  /** There is one listener at most. It is called within the transaction that adds a conflict. */
  onAdded(listener: (() => void) | undefined): void {
    this.#onAdded = listener;
  }

  get count(): number {
    return this.#prepared<{ count: number }>('SELECT count(*) AS count FROM conflicts').get()?.count ?? 0;
  }

  /** Leaves out the conflicts whose copy is in place, which are certainly still open. */
  withoutCopyInPlace(): Conflict[] {
    return this.#where(`kind != 'both' OR NOT EXISTS (SELECT 1 FROM entries INDEXED BY entries_by_node
      WHERE entries.ino = conflicts.ino AND entries.folder = conflicts.folder AND entries.name = copy_name)`);
  }

  /** The numbers of the conflicts that the command of --on-conflict has yet to be run for. */
  unannounced(): number[] {
    const sql = 'SELECT number FROM conflicts WHERE NOT announced ORDER BY number';
    return this.#database.prepareColumn<number>(sql).all();
  }

  markAnnounced(number: number): void {
    this.#prepared('UPDATE conflicts SET announced = 1 WHERE number = ?').run(number);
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

  at({ folder, name }: Entry): Conflict[] {
    return this.#where('folder = ? AND name = ?', folder, nameToBytes(name));
  }

  /** `base` is the content that both versions began with, if it is known. Returns the conflict's number. */
  add(conflict: Omit<Conflict, 'number' | 'reported'>, base?: Buffer): number {
    const sql = `INSERT INTO conflicts (kind, ino, folder, name, copy_name, detail, time_ms, filled_in, facts, announced)
      VALUES (@kind, @ino, @folder, @name, @copyName, @detail, @timeMs, @filledIn, @facts, 0)`;
    return this.#database.transaction(() => {
      const number = Number(this.#prepared(sql).run(toRow(conflict)).lastInsertRowid);
      if (base) this.#versions.addBase(number, base, conflict.timeMs);
      this.#onAdded?.();
      return number;
    });
  }

  /** Stores a conflict's changed fields. It keeps its number and its base. */
  save(conflict: Conflict): void {
    const sql = `UPDATE conflicts SET kind = @kind, folder = @folder, name = @name, copy_name = @copyName,
      detail = @detail, filled_in = @filledIn, reported = @reported, facts = @facts WHERE number = @number`;
    this.#prepared(sql).run(toRow(conflict));
  }

  remove(number: number): void {
    this.#database.transaction(() => {
      this.#versions.dropBase(number);
      this.#prepared('DELETE FROM conflicts WHERE number = ?').run(number);
    });
  }

  markReported(): void {
    this.#database.prepare('UPDATE conflicts SET reported = 1 WHERE NOT reported').run();
  }

  #prepared<Result = unknown>(sql: string, asRows = false): Statement<Result> {
    const statement =
      this.#statements.get(sql) ?? (asRows ? this.#database.prepareRows(sql) : this.#database.prepare(sql));
    this.#statements.set(sql, statement);
    return statement as Statement<Result>;
  }

  #where(condition: string, ...values: unknown[]): Conflict[] {
    const columns = 'number, kind, ino, folder, name, copy_name, detail, filled_in, time_ms, reported, facts';
    // Rows are read as arrays, which cost much less than objects when there are thousands.
    const rows = this.#prepared<Row>(`SELECT ${columns} FROM conflicts WHERE ${condition} ORDER BY number`, true);
    return rows.all(...values).map(fromRow);
  }
}
