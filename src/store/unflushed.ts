import type { Database, Statement } from '../base/database.js';
import { operationLayout } from '../journal/operations.js';
import { OperationIndex, type ReadonlyOperationIndex } from './operation-index.js';
import { seal, unseal } from './damage.js';
import type { OplogRow } from './oplog.js';

export type Applied = Pick<OplogRow, 'id' | 'operation'> & { sequence: number };

/**
 * The table `retained`: operations that the server has applied and not yet flushed. A power cut there could take them
 * back, so the cache keeps them, and the bytes that they wrote, in order to send them again.
 */
export class UnflushedOperations {
  readonly #database: Database;
  readonly #insert: Statement;
  readonly #removeThrough: Statement;
  /** In the order of their sequence numbers. */
  #operations: Applied[] = [];
  #index = new OperationIndex();
  #lowestId = Infinity;
  /** The copy in memory must be loaded from the table. A rollback sets this only if it undid a change to the table. */
  #isOutdated = true;

  constructor(database: Database) {
    this.#database = database;
    this.#insert = database.prepare('INSERT INTO retained VALUES (?, ?, ?)');
    this.#removeThrough = database.prepare('DELETE FROM retained WHERE sequence <= ?');
    this.#load();
    database.onRollback(() => this.#load());
  }

  /** What the operations name must stay in the cache. Unlike the oplog's index, this one holds back no records. */
  get index(): ReadonlyOperationIndex {
    return this.#index;
  }

  get count(): number {
    return this.#operations.length;
  }

  /** The lowest id of an unflushed operation. Bytes written by that operation or a later one must not be evicted. */
  get lowestId(): number {
    return this.#lowestId;
  }

  all(): readonly Applied[] {
    return this.#operations;
  }

  add(applied: Applied): void {
    this.#reloadOnRollback();
    this.#insert.run(applied.sequence, applied.id, seal(operationLayout, applied.operation));
    this.#remember(applied);
  }

  /** Removes and returns the operations up to that sequence number. */
  takeThrough(sequence: number): Applied[] {
    if ((this.#operations[0]?.sequence ?? Infinity) > sequence) return [];
    this.#reloadOnRollback();
    this.#removeThrough.run(sequence);
    const firstKept = this.#operations.findIndex((applied) => applied.sequence > sequence);
    const taken = this.#operations.splice(0, firstKept < 0 ? this.count : firstKept);
    for (const { operation } of taken) this.#index.remove(operation);
    this.#lowestId = this.#operations.reduce((lowest, { id }) => Math.min(lowest, id), Infinity);
    return taken;
  }

  /** For when another node takes over an object: the operations name `heir` from now on. */
  reassign(ino: number, heir: number): void {
    if (this.#index.countOnNode(ino) === 0) return;
    const swap = (node: number): number => (node === ino ? heir : node);
    for (const applied of this.takeAll()) {
      const operation = { ...applied.operation };
      if ('node' in operation) operation.node = swap(operation.node);
      if (operation.kind === 'rename' && operation.replaced) operation.replaced = swap(operation.replaced);
      this.add({ ...applied, operation });
    }
  }

  takeAll(): Applied[] {
    return this.takeThrough(Number.MAX_SAFE_INTEGER);
  }

  #remember(applied: Applied): void {
    this.#operations.push(applied);
    this.#index.add(applied.id, applied.operation);
    this.#lowestId = Math.min(this.#lowestId, applied.id);
  }

  #reloadOnRollback(): void {
    this.#database.undoOnRollback(() => (this.#isOutdated = true));
  }

  #load(): void {
    if (!this.#isOutdated) return;
    [this.#isOutdated, this.#operations, this.#lowestId, this.#index] = [false, [], Infinity, new OperationIndex()];
    const rows = this.#database.prepareRows<[number, number, Buffer]>('SELECT * FROM retained ORDER BY sequence').all();
    for (const [sequence, id, body] of rows) this.#remember({ sequence, id, operation: unseal(operationLayout, body) });
  }
}
