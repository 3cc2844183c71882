/**
 * Chains the batches that carry the work on a SQLite database, so that the controller applies all of it or none. Writes
 * are shipped with their newest bytes, and a journal that came and went is never sent. So the database is sound on the
 * server only after the last operation, and a broken link would otherwise leave it torn.
 *
 * That work goes ahead of all other, since the refusal of another operation would stop the chain halfway.
 */
import type { Batch } from '../../../journal/operations.js';
import { BEFORE_ALL, type OplogRow } from '../../../store/oplog.js';
import type { Store } from '../../../store/store.js';
import { DatabaseWork } from './database-work.js';

/** A program that commits without fsync, faster than the link, would otherwise keep all other work waiting for ever. */
const MAX_EXTENSIONS = 8;

interface Chain {
  database: number;
  /** The operations that have yet to be packed, in order. */
  ids: Set<number>;
  extensions: number;
}

export class Chains {
  readonly #store: Store;
  readonly #work: DatabaseWork;
  #open: Chain | undefined;
  /** While the controller holds a chain: the last sequence number that was sent ahead of it. */
  #sentBefore: number | undefined;
  #unchainedThrough = BEFORE_ALL;

  constructor(store: Store) {
    this.#store = store;
    this.#work = new DatabaseWork(store);
  }

  /** Whether more operations must be packed before the controller may apply those so far. */
  get isOpen(): boolean {
    return this.#open !== undefined;
  }

  /** The next operation of the open chain that has no sequence number. If there is none, the chain ends. */
  next(sentThrough: number): OplogRow | undefined {
    for (let chain = this.#open; chain; chain = this.#open) {
      const [id] = chain.ids;
      const row = id === undefined ? undefined : this.#store.oplog.get(id);
      // A write with damaged bytes has been parked, and the rest must wait behind it.
      if (row?.parkedErrno) this.#open = undefined;
      else if (row?.sequence === null) return row;
      else this.#remove(chain, id, sentThrough);
    }
    return undefined;
  }

  /** Call it, within a transaction, for each operation that is put in a batch. */
  notePacked(row: OplogRow, sequence: number): void {
    if (this.#open) return this.#remove(this.#open, row.id, sequence);
    const mayChain = this.#store.header.can('chains') && row.id > this.#unchainedThrough;
    const database = mayChain ? this.#work.tornBy(row) : undefined;
    if (database !== undefined) this.#collect(database, sequence, 0);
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
    this.#sentBefore = this.#open = undefined;
    return sentBefore;
  }

  /** The controller has had no room for a chain, so the work so far is shipped without. */
  noteNoRoom(): void {
    this.#unchainedThrough = this.#store.oplog.lastId;
  }

  /** The bytes so far may include those of later commits, so at its end the chain takes in what has come meanwhile. */
  #remove(chain: Chain, id: number | undefined, sentThrough: number): void {
    if (id !== undefined) chain.ids.delete(id);
    if (chain.ids.size > 0) return;
    this.#open = undefined;
    if (chain.extensions < MAX_EXTENSIONS) this.#collect(chain.database, sentThrough, chain.extensions + 1);
  }

  #collect(database: number, sentThrough: number, extensions: number): void {
    const ids = new Set(this.#work.remaining(database, sentThrough).map(({ id }) => id));
    if (ids.size > 0) this.#open = { database, ids, extensions };
  }
}
