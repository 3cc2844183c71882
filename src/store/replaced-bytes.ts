/**
 * The table `replaced_bytes`: evidence for recovery. An mtime that a program chose does not show who wrote a file, so
 * after a power cut only its bytes can. From when such a time is shipped until it is durable, later work on the file
 * therefore leaves a copy here of what it overwrites, cuts off or removes.
 */
import { MiB, type Range } from '../base/bytes.js';
import type { Database, Statement } from '../base/database.js';
import { mayHaveChosenTime, type Operation } from '../journal/operations.js';
import type { Extents } from './extents.js';
import type { Header } from './header.js';
import { type Oplog, subjectOf } from './oplog.js';
import type { Originals } from './originals.js';
import type { UnflushedOperations } from './unflushed.js';

/** Acknowledged bytes also become originals, which may be evicted. Only this much of them is copied for each file. */
const MAX_ACKNOWLEDGED_BYTES = MiB;

export interface ReplacedRun extends Range {
  /** Null if the bytes are all zero. */
  data: Buffer | null;
}

interface Watched {
  /** The sequence number of the last operation that set the file's time. */
  sequence: number;
  acknowledgedBytes: number;
}

interface Tables {
  header: Header;
  extents: Extents;
  oplog: Oplog;
  originals: Originals;
  unflushed: UnflushedOperations;
}

export class ReplacedBytes {
  readonly #database: Database;
  readonly #tables: Tables;
  readonly #insert: Statement;
  readonly #remove: Statement;
  readonly #overlapping: Statement<ReplacedRun>;
  readonly #watched = new Map<number, Watched>();
  readonly #withRows: Set<number>;

  constructor(database: Database, tables: Tables) {
    this.#database = database;
    this.#tables = tables;
    this.#insert = database.prepare('INSERT INTO replaced_bytes VALUES (?, ?, ?, ?)');
    this.#remove = database.prepare('DELETE FROM replaced_bytes WHERE ino = ?');
    this.#overlapping = database.prepare(
      'SELECT start, end, data FROM replaced_bytes WHERE ino = ? AND start < ? AND end > ?',
    );
    this.#withRows = new Set(database.prepareColumn<number>('SELECT DISTINCT ino FROM replaced_bytes').all());
    for (const ino of this.#withRows) this.#watched.set(ino, { sequence: 0, acknowledgedBytes: 0 });
    for (const { operation, sequence } of [...tables.unflushed.all(), ...tables.oplog.shipped(0, Infinity)])
      this.noteShipped(operation, sequence as number);
  }

  noteShipped(operation: Operation, sequence: number): void {
    if (mayHaveChosenTime(operation) && this.#tables.header.can('preamble'))
      this.#watched.set(subjectOf(operation), { sequence, acknowledgedBytes: 0 });
  }

  /** Call it, within a transaction, before the range is taken from the file. */
  keep(ino: number, range: Range): void {
    const watched = this.#watched.get(ino);
    if (!watched) return;
    const { extents, oplog, originals } = this.#tables;
    for (const extent of extents.overlapping(ino, range)) {
      const isInFlight = extent.operation !== null && typeof oplog.get(extent.operation)?.sequence === 'number';
      const start = Math.max(range.start, extent.start);
      const end = Math.min(range.end, isInFlight ? extent.end : originals.sentPartOf(extent).end);
      const cost = isInFlight || extent.block === null ? 0 : end - start;
      if (start >= end || watched.acknowledgedBytes + cost > MAX_ACKNOWLEDGED_BYTES) continue;
      const data = extent.block === null ? null : extents.readWhole(ino, { start, end });
      // Damaged bytes are no evidence.
      if (data === undefined) continue;
      this.#insert.run(ino, start, end, data);
      this.#withRows.add(ino);
      watched.acknowledgedBytes += cost;
      this.#database.undoOnRollback(() => (watched.acknowledgedBytes -= cost));
    }
  }

  overlapping(ino: number, { start, end }: Range): ReplacedRun[] {
    return this.#withRows.has(ino) ? this.#overlapping.all(ino, end, start) : [];
  }

  /** Lets go of the files whose time is durable. */
  noteDurable(throughSequence: number): void {
    const { header, oplog, unflushed } = this.#tables;
    // During a resync, the operations in doubt still have the numbers of an earlier journal.
    if (header.fields.resyncing) return;
    for (const [ino, { sequence }] of this.#watched) {
      if (sequence <= throughSequence || oplog.index.countOnNode(ino) + unflushed.index.countOnNode(ino) === 0)
        this.drop(ino);
    }
  }

  dropAll(): void {
    for (const ino of this.#watched.keys()) this.drop(ino);
  }

  drop(ino: number): void {
    const watched = this.#watched.get(ino);
    if (!watched) return;
    const hasRows = this.#withRows.has(ino);
    if (hasRows) this.#remove.run(ino);
    this.#withRows.delete(ino);
    this.#watched.delete(ino);
    this.#database.undoOnRollback(() => {
      this.#watched.set(ino, watched);
      if (hasRows) this.#withRows.add(ino);
    });
  }
}
