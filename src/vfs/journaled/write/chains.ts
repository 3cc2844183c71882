/**
 * Chains the batches that carry the work on a SQLite database, so that the controller applies all of it or none. Writes
 * are shipped with their newest bytes, and a journal that came and went is never sent. So the database is sound on the
 * server only after the last operation, and a broken link would otherwise leave it torn.
 */
import { type Batch, changesContent, entriesOf, type Operation } from '../../../journal/operations.js';
import { MISSING } from '../../../store/entries.js';
import { type CachedNode, serverSizeOf } from '../../../store/nodes.js';
import { BEFORE_ALL, type OplogRow, subjectOf } from '../../../store/oplog.js';
import type { Store } from '../../../store/store.js';
import { databaseMembers, databaseOf, hasDatabaseHeader } from '../../cache/file-sets.js';

export class Chains {
  readonly #store: Store;
  /** The databases whose work is partly packed. Work that comes later is left to another chain, so that this one ends. */
  readonly #databases = new Set<number>();
  /** The id of the last operation that they need. */
  #throughId = BEFORE_ALL;
  /** While the controller holds a chain: the last sequence number that was sent ahead of it. */
  #sentBefore: number | undefined;
  #unchainedThrough = BEFORE_ALL;
  /** The file that last turned out to be no database, and the oplog's last id then. A file's writes come in long runs. */
  #plain = { ino: 0, lastId: 0 };

  constructor(store: Store) {
    this.#store = store;
  }

  /** Whether more operations must be packed before the controller may apply those so far. */
  get isOpen(): boolean {
    return this.#databases.size > 0;
  }

  /** Call it for each operation that is put in a batch. */
  notePacked({ id, operation }: OplogRow): void {
    const database = this.#mayChain(id) ? this.#databaseTornBy(id, operation) : undefined;
    if (database && !this.#databases.has(database.ino)) {
      this.#databases.add(database.ino);
      this.#throughId = Math.max(this.#throughId, this.#lastIdOf(database));
    }
    if (id >= this.#throughId) this.end();
  }

  /** Makes the next batch the last, since the rest of the work is not due. */
  end(): void {
    this.#databases.clear();
    this.#throughId = BEFORE_ALL;
  }

  /** The place of the batch that has just been packed. `sentBefore` is the last sequence number ahead of that batch. */
  placeBatch(sentBefore: number): Batch['chain'] {
    const hasBegun = this.#sentBefore !== undefined;
    this.#sentBefore = this.isOpen ? (this.#sentBefore ?? sentBefore) : undefined;
    if (this.isOpen) return hasBegun ? 'middle' : 'first';
    return hasBegun ? 'last' : undefined;
  }

  /** Gives up an unfinished chain, which is then never applied. Returns the last sequence number ahead of it. */
  abandon(): number | undefined {
    const sentBefore = this.#sentBefore;
    this.#sentBefore = undefined;
    this.end();
    return sentBefore;
  }

  /** The controller has had no room for a chain, so the work so far is shipped without. */
  noteNoRoom(): void {
    this.#unchainedThrough = this.#store.oplog.lastId;
  }

  #mayChain(id: number): boolean {
    return this.#store.header.can('chains') && id > this.#unchainedThrough;
  }

  /** A database that is new to the server cannot be torn, nor one whose own pages stay as they are. */
  #databaseTornBy(id: number, operation: Operation): CachedNode | undefined {
    const { nodes, entries, oplog } = this.#store;
    if (!changesContent(operation) && operation.kind !== 'remove') return undefined;
    const node = nodes.get(subjectOf(operation));
    const [entry = node.lastEntry] = entriesOf(operation);
    const main = databaseOf(entry);
    const owner = main.name === entry.name ? undefined : nodes.find(entries.get(main) ?? MISSING);
    // Growth alone does no harm, unless growth-first.ts has put it ahead of an overwrite.
    const onlyGrows = id > 0 && operation.kind === 'write' && operation.offset >= serverSizeOf(node);
    const database = owner ?? (onlyGrows || operation.kind === 'remove' ? undefined : node);
    if (!database || database.id === 0 || serverSizeOf(database) === 0 || !oplog.index.countOnNode(database.ino))
      return undefined;
    return this.#databases.has(database.ino) || this.#isDatabase(database) ? database : undefined;
  }

  #isDatabase(node: CachedNode): boolean {
    const { lastId } = this.#store.oplog;
    if (this.#plain.ino === node.ino && this.#plain.lastId === lastId) return false;
    if (hasDatabaseHeader(this.#store, node)) return true;
    this.#plain = { ino: node.ino, lastId };
    return false;
  }

  #lastIdOf({ ino }: CachedNode): number {
    const store = this.#store;
    const { oplog, entries } = store;
    const lastIdOn = (file: number | undefined): number => oplog.lastOfNode(file ?? MISSING)?.id ?? BEFORE_ALL;
    const members = databaseMembers(store.entryOf(ino));
    return Math.max(
      lastIdOn(ino),
      ...members.flatMap((member) => [oplog.index.lastIdOfEntry(member), lastIdOn(entries.get(member))]),
    );
  }
}
