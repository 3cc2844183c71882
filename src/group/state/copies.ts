import type { Database, Statement } from '../../base/database.js';

/** A member's own object that stands for one of the catalog. */
export interface Copy {
  /** The backing id that the catalog has. */
  key: string;
  /** The backing id on this member's disk. */
  local: string;
  /** While the copy has this ctime, it holds nothing but what the group has put there. Undefined if that is in doubt. */
  ctime: bigint | undefined;
  /** The catalog's ctime for the version that the copy holds while it has `ctime`. */
  originalCtime?: bigint | undefined;
}

type Row = Record<keyof Copy, string>;

const COLUMNS = 'key, local, ctime, original_ctime AS originalCtime';

const timeOf = (text: string): bigint | undefined => (text === '' ? undefined : BigInt(text));

const copyOf = (row: Row | undefined): Copy | undefined =>
  row && { ...row, ctime: timeOf(row.ctime), originalCtime: timeOf(row.originalCtime) };

export class CopyTable {
  readonly #database: Database;
  readonly #withKey: Statement<Row>;
  readonly #withLocal: Statement<Row>;
  readonly #set: Statement;
  readonly #remove: Statement;

  constructor(database: Database) {
    this.#database = database;
    this.#withKey = database.prepare(`SELECT ${COLUMNS} FROM copies WHERE key = ?`);
    this.#withLocal = database.prepare(`SELECT ${COLUMNS} FROM copies WHERE local = ?`);
    this.#set = database.prepare('REPLACE INTO copies VALUES (?, ?, ?, ?)');
    this.#remove = database.prepare('DELETE FROM copies WHERE key = ?');
  }

  withKey(key: string): Copy | undefined {
    return copyOf(this.#withKey.get(key));
  }

  withLocal(local: string): Copy | undefined {
    return copyOf(this.#withLocal.get(local));
  }

  set({ key, local, ctime, originalCtime }: Copy): void {
    this.#set.run(key, local, String(ctime ?? ''), String(originalCtime ?? ''));
  }

  /** The copy is set aside before it is next changed or removed. */
  distrust(key: string): void {
    const copy = this.withKey(key);
    if (copy) this.set({ ...copy, ctime: undefined });
  }

  remove(key: string): void {
    this.#remove.run(key);
  }

  removeOrphans(): void {
    this.#database.prepare('DELETE FROM copies WHERE key NOT IN (SELECT key FROM objects)').run();
  }

  clear(): void {
    this.#database.prepare('DELETE FROM copies').run();
  }
}
