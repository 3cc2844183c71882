/**
 * The table `tail`: small writes that follow each other at the end of one file. Each costs one short row. They join the file's
 * extents, its node and its last operation together, before anything else uses the store.
 */
import { KiB } from '../base/bytes.js';
import type { Database, Statement } from '../base/database.js';
import { blob, i64, struct, u53, type ValueOf } from '../base/layout.js';
import { Damage, seal, unseal } from './damage.js';
import type { Extents } from './extents.js';
import { attributesAfterWrite, type Nodes } from './nodes.js';
import type { Oplog } from './oplog.js';

/** The column `body`. `operation` is the id of the write operation that ends where the tail begins. */
export const tailWriteLayout = struct({ ino: u53, operation: u53, offset: u53, time: i64, data: blob });
export type TailWrite = ValueOf<typeof tailWriteLayout>;

const MAX_BYTES = 64 * KiB;

interface Run {
  ino: number;
  operation: number;
  isLive: boolean;
  end: number;
  /** The offset that the run may reach. */
  limit: number;
  writes: TailWrite[];
}

export class Tail {
  readonly #database: Database;
  readonly #nodes: Nodes;
  readonly #extents: Extents;
  readonly #oplog: Oplog;
  readonly #add: Statement;
  readonly #clear: Statement;
  #run: Run | undefined;

  constructor(database: Database, nodes: Nodes, extents: Extents, oplog: Oplog) {
    this.#database = database;
    this.#nodes = nodes;
    this.#extents = extents;
    this.#oplog = oplog;
    this.#add = database.prepare('INSERT INTO tail VALUES (NULL, ?)');
    this.#clear = database.prepare('DELETE FROM tail');
    const left = database.prepareColumn<Buffer>('SELECT body FROM tail ORDER BY position').all();
    const writes = left.map((body) => unseal(tailWriteLayout, body));
    if (writes.length > 0) database.defer(() => this.#join(writes));
  }

  /**
   * Begins a run of writes, which lasts until the store is used otherwise. The unshipped write operation must be the file's
   * last, and end at its size, which is `end`.
   */
  begin(run: Omit<Run, 'writes'>): void {
    // Joining needs room too, and a disk that is short of it must fail the writer.
    if (!this.#database.isGrouping) return;
    const writes: TailWrite[] = [];
    this.#run = { ...run, limit: Math.min(run.limit, run.end + MAX_BYTES), writes };
    this.#database.defer(() => {
      this.#run = undefined;
      this.#join(writes);
    });
  }

  /** The id of the operation that the write would extend, if it continues the run. */
  operationFor(ino: number, offset: number, length: number, isLive: boolean): number | undefined {
    const run = this.#run;
    const continues = run?.ino === ino && run.end === offset && run.isLive === isLive && offset + length <= run.limit;
    return continues && this.#database.isGrouping ? run.operation : undefined;
  }

  /** Commits a write that continues the run. It copies the bytes. */
  add(data: Buffer, time: bigint): void {
    const run = this.#run as Run;
    const write = { ino: run.ino, operation: run.operation, offset: run.end, time, data };
    const body = seal(tailWriteLayout, write);
    this.#database.withoutCatchingUp(() => this.#add.run(body));
    write.data = body.subarray(body.length - data.length);
    run.writes.push(write);
    run.end += data.length;
  }

  #join(writes: TailWrite[]): void {
    const [first, last] = [writes[0], writes.at(-1)];
    if (!first || !last) return;
    const { ino, offset: start } = first;
    const data = Buffer.concat(writes.map((write) => write.data));
    const end = start + data.length;
    this.#database.transaction(() => {
      const row = this.#oplog.get(first.operation);
      if (
        row?.operation.kind !== 'write' ||
        row.operation.offset + row.operation.length !== start ||
        last.offset + last.data.length !== end
      )
        throw new Damage('the latest writes do not fit their file');
      this.#oplog.rewrite(row, { ...row.operation, length: end - row.operation.offset, time: last.time });
      this.#extents.write(ino, start, data, row.id);
      const { attributes } = this.#nodes.get(ino).metadata;
      this.#nodes.updateAttributes(ino, attributesAfterWrite(attributes, { start, end }, last.time));
      this.#clear.run();
    });
  }
}
