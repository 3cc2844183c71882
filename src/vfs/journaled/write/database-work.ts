/** Finds the operations that must reach a SQLite database together: see chains.ts. */
import { changesContent, entriesOf, type Entry, type Operation, sameEntry } from '../../../journal/operations.js';
import { MISSING } from '../../../store/entries.js';
import { type CachedNode, serverSizeOf } from '../../../store/nodes.js';
import { type OplogRow, subjectOf } from '../../../store/oplog.js';
import type { Store } from '../../../store/store.js';
import { databaseMembers, databaseOf, hasDatabaseHeader } from '../../cache/file-sets.js';
import { GrowthFirst } from './growth-first.js';

const isOfJournalName = ({ kind }: Operation): boolean => kind === 'create' || kind === 'remove';

export class DatabaseWork {
  readonly #store: Store;
  /** The file that last turned out to be no database, and the oplog's last id then. A file's writes come in long runs. */
  #plain = { ino: 0, lastId: 0 };

  constructor(store: Store) {
    this.#store = store;
  }

  /**
   * The database that the operation would tear if it arrived alone. One that is new to the server cannot be torn, nor one
   * whose own pages stay as they are.
   */
  tornBy({ id, operation }: OplogRow): number | undefined {
    const { nodes, entries, oplog } = this.#store;
    if (!changesContent(operation) && operation.kind !== 'remove') return undefined;
    const node = nodes.get(subjectOf(operation));
    const [entry = node.lastEntry] = entriesOf(operation);
    const main = databaseOf(entry);
    const owner = main.name === entry.name ? undefined : nodes.find(entries.get(main) ?? MISSING);
    // Growth alone does no harm, unless growth-first.ts has put it ahead of an overwrite.
    const onlyGrows = id > 0 && operation.kind === 'write' && operation.offset >= serverSizeOf(node);
    const database = owner ?? (onlyGrows || operation.kind === 'remove' ? undefined : node);
    if (database?.liveness !== 'alive' || database.id === 0 || serverSizeOf(database) === 0) return undefined;
    return oplog.index.countOnNode(database.ino) > 0 && this.#isDatabase(database) ? database.ino : undefined;
  }

  /**
   * The operations on the database and its journals that have yet to be sent, in oplog order. They have no node or entry in
   * common with any other operation but a change of attributes or names, whose order against a write does not matter.
   * Call it within a transaction.
   */
  remaining(ino: number, sentThrough: number): OplogRow[] {
    const store = this.#store;
    const { oplog, entries, nodes } = store;
    if (nodes.find(ino)?.liveness !== 'alive') return [];
    const growthFirst = new GrowthFirst(store);
    oplog.ofNode(ino).some((row) => row.sequence === null && growthFirst.reorder(row));
    const journals = databaseMembers(store.entryOf(ino))
      .slice(1)
      .flatMap((entry) => [oplog.index.lastRemovedAt(entry) || [], entries.get(entry) || []].flat());
    const files = [...new Set([ino, ...journals])]
      .map((file) => oplog.ofNode(file).filter(({ sequence }) => sequence === null || sequence > sentThrough))
      .filter((rows) => rows.every(({ sequence, parkedErrno }) => sequence !== null || parkedErrno === null));
    // If a file changes its name, the creations and removals of journals depend on that, and keep their turn.
    const naming = files.flat().filter(({ operation }) => entriesOf(operation).length > 0);
    const isMoved =
      naming.some(({ operation }) => !this.#isOwnNaming(operation, ino)) || this.#sharesNames(naming, sentThrough);
    const mayGo = ({ operation }: OplogRow): boolean =>
      changesContent(operation) ? !isMoved || nodes.get(subjectOf(operation)).id !== 0 : !isMoved;
    return files
      .flat()
      .filter(mayGo)
      .sort((one, other) => one.id - other.id);
  }

  /** Whether an operation on another file, which has yet to be sent, has an entry in common with these. */
  #sharesNames(own: OplogRow[], sentThrough: number): boolean {
    const { oplog } = this.#store;
    const countAt = (entry: Entry, rows: OplogRow[]): number =>
      rows.flatMap(({ operation }) => entriesOf(operation)).filter((each) => sameEntry(each, entry)).length;
    return own
      .flatMap(({ operation }) => entriesOf(operation))
      .some((entry) => {
        const others = oplog.index.countOnEntry(entry) - countAt(entry, own);
        return others > 0 && others > countAt(entry, oplog.shipped(0, sentThrough));
      });
  }

  /** Whether the operation creates or removes a journal of the database, under its present name. */
  #isOwnNaming(operation: Operation, database: number): boolean {
    const [entry] = entriesOf(operation);
    const isBeside = entry !== undefined && this.#store.entries.get(databaseOf(entry)) === database;
    return isOfJournalName(operation) && isBeside && subjectOf(operation) !== database;
  }

  #isDatabase(node: CachedNode): boolean {
    const { lastId } = this.#store.oplog;
    if (this.#plain.ino === node.ino && this.#plain.lastId === lastId) return false;
    if (hasDatabaseHeader(this.#store, node)) return true;
    this.#plain = { ino: node.ino, lastId };
    return false;
  }
}
