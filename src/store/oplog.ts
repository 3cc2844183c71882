/**
 * The oplog: the ordered list of changes that were made through the mount, and that the server has yet to apply.
 *
 * The life of an operation:
 * 1. It is appended in the transaction that changes the cached nodes, entries and extents. Until it is shipped, later
 *    work may rewrite or cancel it.
 * 2. Writeback gives it a sequence number and ships it. It may have taken effect from then on, so it must not change.
 * 3. A journal page acknowledges it, and it leaves the oplog. unflushed.ts keeps it until the server's disk has it, and
 *    `restore` brings it back if a power cut there leaves it in doubt.
 * 4. If the page brings a refusal instead, every shipped operation loses its sequence number. The refused operation is
 *    then rewritten to settle the conflict, or parked for a retry.
 *
 * journal/operations.ts defines the operations, and vfs/journaled/write/writeback.ts drives steps 2 to 4.
 */
import type { Database, Statement } from '../base/database.js';
import {
  changesContent,
  type Operation,
  operationLayout,
  type OperationOf,
  UNKNOWN_STAMP,
} from '../journal/operations.js';
import { OperationIndex, type ReadonlyOperationIndex } from './operation-index.js';
import { seal, unseal } from './damage.js';
import type { Header } from './header.js';
import { LiveAppends } from './live-appends.js';

/** A row of the table `operations`. */
export interface OplogRow {
  /** The position in the oplog. It is negative after `prepend`. */
  id: number;
  /** Null until the operation is shipped. */
  sequence: number | null;
  /** The errno with which the operation is parked, or null. */
  parkedErrno: number | null;
  operation: Operation;
  /** The operation is a write of zeros that stands for a punched hole. */
  isHole?: boolean;
}

type Columns = [id: number, sequence: number | null, parkedErrno: number | null, body: Buffer, isHole: number];

/** Told of the first operation that a revision affects, and whether that has been cancelled. */
export type RevisionListener = (id: number, isCancelled: boolean) => void;

/** See `Oplog.sparingShipped`. */
export class InFlight extends Error {}

/** Lower than the id of any operation. */
export const BEFORE_ALL = -Number.MAX_SAFE_INTEGER;

const fromColumns = ([id, sequence, parkedErrno, body, isHole]: Columns): OplogRow => ({
  id,
  sequence,
  parkedErrno,
  operation: unseal(operationLayout, body),
  isHole: isHole === 1,
});
export const subjectOf = (operation: Operation): number => ('node' in operation ? operation.node : 0);

/** The table `operations`, and its index in memory. Both follow rollbacks. */
export class Oplog {
  readonly appends = new LiveAppends();

  readonly #database: Database;
  readonly #header: Header;
  readonly #get: Statement<Columns>;
  readonly #has: Statement<number>;
  readonly #isShipped: Statement<number>;
  readonly #firstId: Statement<number | null>;
  readonly #firstShippedId: Statement<number | null>;
  readonly #after: Statement<Columns>;
  readonly #shipped: Statement<Columns>;
  readonly #ofNode: Statement<Columns>;
  readonly #insert: Statement;
  readonly #rewrite: Statement;
  readonly #remove: Statement;
  readonly #setSequence: Statement;
  readonly #stamp: Statement<number>;
  readonly #setRefusal: Statement;
  readonly #markHole: Statement;
  readonly #unship: Statement;
  readonly #unshipped: Statement<Columns>;
  readonly #parked: Statement<Columns>;
  readonly #index = new OperationIndex();
  /** The last row of the oplog, if it is as it was appended or rewritten. A file's calls come in runs, and each asks for it. */
  #newest: OplogRow | undefined;
  #onRevised: RevisionListener | undefined;
  #sparesShipped = false;
  #revision = 0;
  #rewrites = 0;
  #lastId = 0;

  constructor(database: Database, header: Header) {
    this.#database = database;
    this.#header = header;
    const select = (rest: string): Statement<Columns> =>
      database.prepareRows(`SELECT id, sequence, refusal, body, is_hole FROM operations ${rest}`);
    this.#get = select('WHERE id = ?');
    this.#has = database.prepareColumn('SELECT 1 FROM operations WHERE id = ?');
    this.#isShipped = database.prepareColumn('SELECT 1 FROM operations WHERE id = ? AND sequence IS NOT NULL');
    this.#firstId = database.prepareColumn('SELECT min(id) FROM operations');
    this.#firstShippedId = database.prepareColumn(
      'SELECT min(id) FROM operations INDEXED BY operations_shipped WHERE sequence IS NOT NULL',
    );
    this.#after = select('WHERE id > ? ORDER BY id LIMIT +?');
    this.#shipped = select('WHERE sequence > ? AND sequence <= ? ORDER BY sequence LIMIT +?');
    this.#ofNode = select('WHERE node = ? ORDER BY id DESC LIMIT +?');
    this.#insert = database.prepare('INSERT INTO operations (id, node, body) VALUES (?, ?, ?)');
    this.#rewrite = database.prepare('UPDATE operations SET node = ?, body = ? WHERE id = ?');
    this.#remove = database.prepare('DELETE FROM operations WHERE id = ?');
    this.#setSequence = database.prepare('UPDATE operations SET sequence = ?, stamp = ? WHERE id = ?');
    this.#stamp = database.prepareColumn('SELECT stamp FROM operations WHERE sequence = ?');
    this.#setRefusal = database.prepare('UPDATE operations SET refusal = ? WHERE id = ?');
    this.#markHole = database.prepare('UPDATE operations SET is_hole = 1 WHERE id = ?');
    this.#unship = database.prepare('UPDATE operations SET sequence = NULL WHERE sequence IS NOT NULL');
    this.#unshipped = select('WHERE id > ? AND sequence IS NULL ORDER BY id LIMIT +?');
    this.#parked = select('WHERE refusal IS NOT NULL ORDER BY id');
    this.#load();
    database.onRollback(() => {
      this.#noteRewritten(BEFORE_ALL);
      this.#newest = undefined;
    });
  }

  /** The nodes and entries that the operations name.  */
  get index(): ReadonlyOperationIndex {
    return this.#index;
  }

  /**
   * Goes up at every change to the oplog but `append`, `finish`, `setSequence` and the `rewrite` of a write. A caller
   * that keeps a cursor into the oplog must then start again.
   */
  get revision(): number {
    return this.#revision;
  }

  /** Like `revision`, but stays as it is when operations are only cancelled, parked or unshipped. */
  get rewrites(): number {
    return this.#rewrites;
  }

  /** The highest id given out so far. Every operation appended from here on gets a higher id. */
  get lastId(): number {
    return this.#lastId;
  }

  /** The listener is called whenever `revision` goes up. There is one listener at most. */
  onRevised(listener: RevisionListener): void {
    this.#onRevised = listener;
  }

  get(id: number): OplogRow | undefined {
    const columns = this.#get.get(id);
    return columns && fromColumns(columns);
  }

  has(id: number): boolean {
    return this.#has.get(id) !== undefined;
  }

  after(id: number, limit: number): OplogRow[] {
    return this.#after.all(id, limit).map(fromColumns);
  }

  /**
   * Every operation, in order. Rows are read a page at a time, so the caller may change the oplog while it iterates.
   */
  *all(afterId = BEFORE_ALL): Generator<OplogRow> {
    for (let page = this.after(afterId, 512); page.length > 0; page = this.after((page.at(-1) as OplogRow).id, 512))
      yield* page;
  }

  shipped(afterSequence: number, throughSequence: number, limit = -1): OplogRow[] {
    return this.#shipped.all(afterSequence, throughSequence, limit).map(fromColumns);
  }

  unshippedAfter(id: number, limit: number): OplogRow[] {
    return this.#unshipped.all(id, limit).map(fromColumns);
  }

  parked(): OplogRow[] {
    return this.#parked.all().map(fromColumns);
  }

  /** The operations whose `node` is this inode, oldest first. */
  ofNode(ino: number): OplogRow[] {
    return this.#index.countOnNode(ino) ? this.#ofNode.all(ino, -1).map(fromColumns).reverse() : [];
  }

  lastOfNode(ino: number): OplogRow | undefined {
    this.#database.catchUp();
    if (this.#newest && subjectOf(this.#newest.operation) === ino) return this.#newest;
    const columns = this.#index.countOnNode(ino) ? this.#ofNode.get(ino, 1) : undefined;
    return columns && fromColumns(columns);
  }

  /** Whether the file has unsent changes to its bytes, and all of them are live appends. */
  onlyAppendsLive(ino: number): boolean {
    const edits = this.ofNode(ino).filter(({ operation }) => changesContent(operation));
    return edits.length > 0 && edits.every(({ id }) => this.appends.has(ino, id));
  }

  append(operation: Operation): number {
    const id = this.#add(++this.#lastId, operation);
    this.#newest = { id, sequence: null, parkedErrno: null, operation, isHole: false };
    return id;
  }

  appendHole(write: OperationOf<'write'>): number {
    const id = this.append(write);
    this.#markHole.run(id);
    this.#newest = undefined;
    return id;
  }

  /** The new id is the negative of an unused one, since unflushed operations and cancelled ones are still known by theirs. */
  prepend(operation: Operation): number {
    this.#noteRewritten(BEFORE_ALL);
    return this.#add(-++this.#lastId, operation);
  }

  /** Runs work that may not foresee what it changes. Cancelling or rewriting a shipped operation throws `InFlight` in it. */
  sparingShipped(work: () => void): void {
    this.#sparesShipped = true;
    try {
      work();
    } finally {
      this.#sparesShipped = false;
    }
  }

  /** Replaces an operation, and keeps its position in the oplog. */
  rewrite({ id, operation: old }: OplogRow, operation: Operation): void {
    this.#checkSpared(id);
    this.#rewrite.run(subjectOf(operation), seal(operationLayout, operation), id);
    this.#newest = this.#newest?.id === id ? { ...this.#newest, operation } : undefined;
    this.#prepareUndo(operation);
    this.#prepareUndo(old);
    // Add before removing: if the node's count fell to zero, the index would forget the node's barrier.
    this.#index.add(id, operation);
    this.#index.remove(old);
    if (operation.kind !== 'write') this.#noteRewritten(id);
  }

  /** Removes an operation that the controller has dealt with. */
  finish({ id, operation }: OplogRow): void {
    this.#remove.run(id);
    this.#forgetIfNewest(id);
    this.#prepareUndo(operation);
    this.appends.remove(subjectOf(operation), id);
    this.#index.remove(operation);
    // Extents refer to operations by id, so an id must not be reused, even after a restart.
    if (Math.abs(id) > this.#header.fields.lastOperation) this.#header.update({ lastOperation: this.#lastId });
  }

  /** Removes an operation that was never shipped. */
  cancel(row: OplogRow): void {
    this.#checkSpared(row.id);
    this.finish(row);
    this.#noteRevised(row.id, true);
  }

  /**
   * Puts an unflushed operation back, with its sequence number, which marks it as in doubt. Restore the latest first. An
   * operation gets its old id, unless a later one has been prepended: it must then go ahead of that one. Returns the id.
   */
  restore(id: number, sequence: number, operation: Operation): number {
    const isOvertaken = (this.#firstId.get() ?? 0) < Math.min(0, id);
    const restored = isOvertaken ? this.prepend(operation) : this.#add(id, operation);
    this.setSequence(restored, sequence);
    this.#noteRewritten(BEFORE_ALL);
    return restored;
  }

  setSequence(id: number, sequence: number, stamp = UNKNOWN_STAMP): void {
    this.#setSequence.run(sequence, stamp, id);
    this.#forgetIfNewest(id);
  }

  /** The stamp of the last batch that carried the operation with this sequence number. */
  stampOf(sequence: number): number {
    return this.#stamp.get(sequence) ?? UNKNOWN_STAMP;
  }

  /**
   * Clears all sequence numbers. Safe only if the controller is known to ignore what was shipped, as after a refusal.
   */
  unshipAll(): void {
    const firstId = this.#firstShippedId.get() ?? Infinity;
    this.#unship.run();
    this.#noteRevised(firstId);
  }

  /** Parks the operation with that errno, or unparks it if the errno is null. */
  park(id: number, errno: number | null): void {
    this.#setRefusal.run(errno, id);
    this.#forgetIfNewest(id);
    this.#noteRevised(id);
  }

  #checkSpared(id: number): void {
    if (this.#sparesShipped && this.#isShipped.get(id)) throw new InFlight(`operation ${id} has been shipped`);
  }

  #noteRewritten(id: number): void {
    this.#rewrites++;
    this.#noteRevised(id);
  }

  #noteRevised(id: number, isCancelled = false): void {
    this.#revision++;
    this.#onRevised?.(id, isCancelled);
  }

  #forgetIfNewest(id: number): void {
    if (this.#newest?.id === id) this.#newest = undefined;
  }

  #add(id: number, operation: Operation): number {
    this.#insert.run(id, subjectOf(operation), seal(operationLayout, operation));
    this.#prepareUndo(operation);
    this.#index.add(id, operation);
    return id;
  }

  /** Call it before the operation enters or leaves the index. Reloading after a rollback would cost as much as the oplog is long. */
  #prepareUndo(operation: Operation): void {
    this.#database.undoOnRollback(this.#index.save(operation));
  }

  #load(): void {
    this.#lastId = this.#header.fields.lastOperation;
    for (const { id, operation } of this.all()) {
      this.#index.add(id, operation);
      this.#lastId = Math.max(this.#lastId, Math.abs(id));
    }
  }
}
