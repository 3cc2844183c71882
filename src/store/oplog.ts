import type { Database, Statement } from '../base/database.js';
import { type Operation, operationLayout, UNKNOWN_STAMP } from '../journal/operations.js';
import { OperationIndex, type ReadonlyOperationIndex } from './operation-index.js';
import { seal, unseal } from './damage.js';
import type { Header } from './header.js';

/** A row of the table `operations`. */
export interface OplogRow {
  id: number;
  sequence: number | null;
  refusal: number | null;
  operation: Operation;
}

type Columns = [id: number, sequence: number | null, refusal: number | null, body: Buffer];

export const BEFORE_ALL = -Number.MAX_SAFE_INTEGER;

const fromColumns = ([id, sequence, refusal, body]: Columns): OplogRow => ({
  id,
  sequence,
  refusal,
  operation: unseal(operationLayout, body),
});
export const subjectOf = (operation: Operation): number => ('node' in operation ? operation.node : 0);

/** Unsent work. */
export class Oplog {
  readonly #header: Header;
  readonly #get: Statement<Columns>;
  readonly #after: Statement<Columns>;
  readonly #shipped: Statement<Columns>;
  readonly #ofNode: Statement<Columns>;
  readonly #insert: Statement;
  readonly #rewrite: Statement;
  readonly #remove: Statement;
  readonly #setSequence: Statement;
  readonly #stamp: Statement<number>;
  readonly #setRefusal: Statement;
  readonly #unship: Statement;
  readonly #unshipped: Statement<Columns>;
  readonly #parked: Statement<Columns>;
  #index = new OperationIndex();
  #revision = 0;
  #lastId = 0;

  constructor(database: Database, header: Header) {
    this.#header = header;
    const select = (rest: string): Statement<Columns> =>
      database.prepareRows(`SELECT id, sequence, refusal, body FROM operations ${rest}`);
    this.#get = select('WHERE id = ?');
    this.#after = select('WHERE id > ? ORDER BY id LIMIT +?');
    this.#shipped = select('WHERE sequence > ? AND sequence <= ? ORDER BY sequence LIMIT +?');
    this.#ofNode = select('WHERE node = ? ORDER BY id DESC LIMIT +?');
    this.#insert = database.prepare('INSERT INTO operations (id, node, body) VALUES (?, ?, ?)');
    this.#rewrite = database.prepare('UPDATE operations SET node = ?, body = ? WHERE id = ?');
    this.#remove = database.prepare('DELETE FROM operations WHERE id = ?');
    this.#setSequence = database.prepare('UPDATE operations SET sequence = ?, stamp = ? WHERE id = ?');
    this.#stamp = database.prepareColumn('SELECT stamp FROM operations WHERE sequence = ?');
    this.#setRefusal = database.prepare('UPDATE operations SET refusal = ? WHERE id = ?');
    this.#unship = database.prepare('UPDATE operations SET sequence = NULL WHERE sequence IS NOT NULL');
    this.#unshipped = select('WHERE id > ? AND sequence IS NULL ORDER BY id LIMIT +?');
    this.#parked = select('WHERE refusal IS NOT NULL ORDER BY id');
    this.#load();
    database.onRollback(() => this.#load());
  }

  /** The nodes and entries that the operations name. A rollback replaces the index. */
  get index(): ReadonlyOperationIndex {
    return this.#index;
  }

  /**
   * Goes up when the oplog changes other than by appending, finishing, numbering or extending a write. A caller that
   * keeps a cursor into the oplog must then start again.
   */
  get revision(): number {
    return this.#revision;
  }

  /** No later operation has an id this low. */
  get lastId(): number {
    return this.#lastId;
  }

  get(id: number): OplogRow | undefined {
    const columns = this.#get.get(id);
    return columns && fromColumns(columns);
  }

  after(id: number, limit: number): OplogRow[] {
    return this.#after.all(id, limit).map(fromColumns);
  }

  /** The log may be changed along the way. */
  *all(): Generator<OplogRow> {
    for (let page = this.after(BEFORE_ALL, 512); page.length > 0; page = this.after((page.at(-1) as OplogRow).id, 512))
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

  /** Those whose `node` it is, oldest first. */
  ofNode(ino: number): OplogRow[] {
    return this.#index.onNode(ino) ? this.#ofNode.all(ino, -1).map(fromColumns).reverse() : [];
  }

  lastOfNode(ino: number): OplogRow | undefined {
    const columns = this.#index.onNode(ino) ? this.#ofNode.get(ino, 1) : undefined;
    return columns && fromColumns(columns);
  }

  append(operation: Operation): number {
    return this.#add(++this.#lastId, operation);
  }

  prepend(operation: Operation): number {
    this.#revision++;
    return this.#add((this.after(BEFORE_ALL, 1)[0]?.id ?? ++this.#lastId + 1) - 1, operation);
  }

  /** The operation keeps its place. */
  rewrite({ id, operation: old }: OplogRow, operation: Operation): void {
    this.#rewrite.run(subjectOf(operation), seal(operationLayout, operation), id);
    // In this order, so that the node's barrier outlives the exchange.
    this.#index.add(id, operation);
    this.#index.remove(old);
    if (operation.kind !== 'write') this.#revision++;
  }

  /** Takes out an operation that the controller has dealt with. */
  finish({ id, operation }: OplogRow): void {
    this.#remove.run(id);
    this.#index.remove(operation);
    // Extents name operations by id, so an id must not come round again.
    if (id > this.#header.fields.lastOperation) this.#header.update({ lastOperation: this.#lastId });
  }

  /** Takes out an operation that was never shipped. */
  cancel(row: OplogRow): void {
    this.finish(row);
    this.#revision++;
  }

  /** Puts an applied operation back in its place, as one that has been shipped. */
  restore(id: number, sequence: number, operation: Operation): void {
    this.setSequence(this.#add(id, operation), sequence);
    this.#revision++;
  }

  setSequence(id: number, sequence: number, stamp = UNKNOWN_STAMP): void {
    this.#setSequence.run(sequence, stamp, id);
  }

  /** That of the last batch that carried the operation with this sequence number. */
  stampOf(sequence: number): number {
    return this.#stamp.get(sequence) ?? UNKNOWN_STAMP;
  }

  /** For when the controller is known to ignore all that was shipped. */
  unshipAll(): void {
    this.#unship.run();
    this.#revision++;
  }

  /** With no errno, it is no longer parked. */
  park(id: number, errno: number | null): void {
    this.#setRefusal.run(errno, id);
    this.#revision++;
  }

  #add(id: number, operation: Operation): number {
    this.#insert.run(id, subjectOf(operation), seal(operationLayout, operation));
    this.#index.add(id, operation);
    return id;
  }

  #load(): void {
    this.#index = new OperationIndex();
    this.#revision++;
    this.#lastId = Math.max(this.#lastId, this.#header.fields.lastOperation);
    for (const { id, operation } of this.all()) {
      this.#index.add(id, operation);
      this.#lastId = Math.max(this.#lastId, id);
    }
  }
}
