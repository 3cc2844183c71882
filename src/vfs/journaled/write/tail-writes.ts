import { privilegeBits } from '../../../base/attributes.js';
import { KiB, type Range } from '../../../base/bytes.js';
import { modeOf, sizeOf } from '../../../store/nodes.js';
import type { Context } from '../../cache/context.js';
import type { Caller, WriteOptions } from '../../filesystem.js';
import { canAppendLive, unfinishedUntilMsOf } from './appends.js';
import type { Backpressure } from './backpressure.js';
import { WRITE_WINDOW_BYTES } from './coalescing.js';

const MAX_WRITE_BYTES = 16 * KiB;

/** Sends runs of small writes at the end of a file, as a log gets them, to store/tail.ts. */
export class TailWrites {
  readonly #context: Context;
  readonly #backpressure: Backpressure;
  #last = { ino: 0, end: 0 };

  constructor(context: Context, backpressure: Backpressure) {
    this.#context = context;
    this.#backpressure = backpressure;
  }

  /** Returns false if the write must take the usual way. */
  tryToAdd(ino: number, offset: number, data: Buffer, options: WriteOptions, caller: Caller): boolean {
    const { store, clock } = this.#context;
    const isLive = this.#isLive(options);
    const operation =
      data.length <= MAX_WRITE_BYTES ? store.tail.operationFor(ino, offset, data.length, isLive) : undefined;
    if (operation === undefined || (isLive && !store.oplog.appends.has(ino, operation))) return false;
    if (!this.#backpressure.tryToCommit(caller, () => store.tail.add(data, clock.stamp()))) return false;
    if (isLive) store.oplog.appends.add(ino, operation, unfinishedUntilMsOf(clock, offset, data.length));
    this.#last.end = offset + data.length;
    return true;
  }

  /** For a write that has taken the usual way. The second in a row begins a run. */
  noteWritten(ino: number, { start, end }: Range, options: WriteOptions): void {
    const { nodes, oplog, tail } = this.#context.store;
    const follows = this.#last.ino === ino && this.#last.end === start;
    this.#last = { ino, end };
    const row = follows && end - start <= MAX_WRITE_BYTES ? oplog.lastOfNode(ino) : undefined;
    if (
      row?.sequence !== null ||
      row.operation.kind !== 'write' ||
      row.isHole ||
      row.id <= Math.max(0, oplog.index.barrierOf(ino))
    )
      return;
    const { offset, length } = row.operation;
    const [node, isLive] = [nodes.get(ino), this.#isLive(options)];
    const isPlain = node.liveness === 'alive' && !privilegeBits(modeOf(node));
    if (!isPlain || offset + length !== end || sizeOf(node) !== end || oplog.appends.has(ino, row.id) !== isLive)
      return;
    const limit = offset - (isLive ? 0 : offset % WRITE_WINDOW_BYTES) + WRITE_WINDOW_BYTES;
    tail.begin({ ino, operation: row.id, isLive, end, limit });
  }

  #isLive({ append = false }: WriteOptions): boolean {
    return append && canAppendLive(this.#context);
  }
}
