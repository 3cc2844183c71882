import type { Refusal } from '../../../journal/operations.js';
import type { Session } from '../../../remote/session.js';
import type { Oplog, OplogRow } from '../../../store/oplog.js';

/** Settles the conflicts of the whole oplog at once, ahead of shipping. */
export interface Settler {
  /** The server has changed something that unsent work touches, so that work must wait for `settle`. */
  readonly isDue: boolean;
  /** Returns true if the refusal makes settling due. The operation is then left as it is. Within a transaction. */
  takeRefusal(row: OplogRow, refusal: Refusal): boolean;
  /**
   * Compares the oplog with the server, and rewrites it. `unship` is called in the transaction of the rewriting, before
   * it. Resolves to the ids of the operations that make conflict copies or only recheck, which no other work is waiting
   * for.
   *
   * No operation of this session is in flight at the call. If some have a sequence number of an earlier session, nothing
   * is shipped until the end, and `unship` clears those numbers. Otherwise, operations that are made after the call and
   * depend on no waiting one are shipped until `unship` is called. They keep their numbers, and must be left alone.
   */
  settle(session: Session, unship: () => void): Promise<number[]>;
}

/** One call of `Settler.settle`, from its start to its end. */
export class Settling {
  /** Resolves to the ids of the operations that nobody waits for. */
  readonly done: Promise<number[]>;
  readonly #oplog: Oplog;
  readonly #lastIdAtStart: number;
  #mayBeOvertaken: boolean;

  constructor(oplog: Oplog, settler: Settler, session: Session, unshipAll: () => void) {
    // A page acknowledges all numbers up to its own, so no operation may go ahead of those of an earlier session.
    const hasEarlierNumbers = oplog.shipped(0, Infinity, 1).length > 0;
    this.#oplog = oplog;
    this.#lastIdAtStart = oplog.lastId;
    this.#mayBeOvertaken = !hasEarlierNumbers;
    this.done = settler.settle(session, () => {
      this.stopOvertaking();
      if (hasEarlierNumbers) unshipAll();
    });
  }

  /** Whether it is allowed, and worth a pass over the oplog, to look for operations that can be shipped meanwhile. */
  allowsShipping(isFsyncWaiting: boolean): boolean {
    return this.#mayBeOvertaken && (isFsyncWaiting || this.#oplog.lastId > this.#lastIdAtStart);
  }

  stopOvertaking(): void {
    this.#mayBeOvertaken = false;
  }
}
