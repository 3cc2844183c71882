/**
 * The table `predecessors`. When the server puts a new file in the place of a pinned one, as editors do, the old file
 * stands in for the snapshot (snapshots.ts) of the new one, until that is whole. Its bytes are not copied meanwhile.
 */
import { LRUCache } from 'lru-cache';
import type { Database, Statement } from '../base/database.js';
import { i64, struct, u53, type ValueOf } from '../base/layout.js';
import { entryRef } from '../base/names.js';
import type { Entry } from '../journal/operations.js';
import { seal, unseal } from './damage.js';

/** The mtime tells whether the old file, which may live on under another name, has been changed since. */
const bodyLayout = struct({ ino: u53, mtime: i64 });
export type Predecessor = ValueOf<typeof bodyLayout>;

export class Predecessors {
  readonly #set: Statement;
  readonly #remove: Statement;
  /** By ref: the last pinned file that an entry has lost. */
  readonly #departed = new LRUCache<string, Predecessor>({ max: 4096 });
  #byHeir = new Map<number, Predecessor>();

  constructor(database: Database) {
    this.#set = database.prepare('REPLACE INTO predecessors VALUES (?, ?)');
    this.#remove = database.prepare('DELETE FROM predecessors WHERE ino = ?');
    const all = database.prepareRows<[number, Buffer]>('SELECT ino, body FROM predecessors');
    const load = (): unknown =>
      (this.#byHeir = new Map(all.all().map(([ino, body]) => [ino, unseal(bodyLayout, body)])));
    load();
    database.onRollback(load);
  }

  /** By the inode number of the new file. */
  get byHeir(): ReadonlyMap<number, Predecessor> {
    return this.#byHeir;
  }

  noteDeparture({ folder, name }: Entry, predecessor: Predecessor): void {
    this.#departed.set(entryRef(folder, name), predecessor);
  }

  noteArrival({ folder, name }: Entry, ino: number): void {
    const predecessor = this.#departed.size > 0 ? this.#departed.get(entryRef(folder, name)) : undefined;
    if (!predecessor) return;
    this.#departed.delete(entryRef(folder, name));
    if (predecessor.ino === ino) return;
    this.#set.run(ino, seal(bodyLayout, predecessor));
    this.#byHeir.set(ino, predecessor);
  }

  remove(heir: number): void {
    if (this.#byHeir.delete(heir)) this.#remove.run(heir);
  }
}
