import type { Entry, Operation, Refusal } from '../../../journal/operations.js';
import type { Session } from '../../../remote/session.js';
import type { OplogRow } from '../../../store/oplog.js';
import type { Context } from '../../cache/context.js';

/** Settles the conflicts of the whole oplog at once, ahead of shipping. */
export interface Settler {
  /** The server has changed something that unsent work touches, so that work must wait for `settle`. */
  readonly isDue: boolean;
  /** Returns true if the refusal makes settling due. The operation is then left as it is. Within a transaction. */
  takeRefusal(row: OplogRow, refusal: Refusal): boolean;
  /** Call it for each operation that the controller has applied. */
  noteApplied(operation: Operation): void;
  /**
   * Compares the oplog with the server, and rewrites it. No operation of this session is in flight at the call. Those that
   * the oplog holds then are not shipped until the end, nor are rechecks, nor whatever depends on the former
   * or may be settled with them (round-scope.ts). Others are, and must not be changed while they are in flight.
   */
  settle(session: Session, shipping: Shipping): Promise<void>;
}

/** What a settler may ask of writeback. */
export interface Shipping {
  /** Clears the sequence numbers of earlier sessions. Call it within a transaction, before rewriting any operation. */
  unship(): void;
  /** These new operations wait for the end too, and are then sent in the background, since nobody waits for them. */
  defer(ids: number[]): void;
  /** The server has changed this member of a set, so the work on that set waits for the end too. */
  holdSet(member: Entry): void;
  /** Ships nothing more until the end. Resolves once no operation is in flight, or the session has ended. */
  pause(): Promise<void>;
}

/** One call of `Settler.settle`, from its start to its end. */
export class Settling {
  readonly done: Promise<void>;
  #mayBeOvertaken: boolean;

  constructor(
    { store: { oplog }, link }: Context,
    settler: Settler,
    session: Session,
    writeback: Omit<Shipping, 'pause'>,
  ) {
    // A page acknowledges all numbers up to its own, so no operation may go ahead of those of an earlier session.
    let hasEarlierNumbers = oplog.shipped(0, Infinity, 1).length > 0;
    this.#mayBeOvertaken = !hasEarlierNumbers;
    this.done = settler.settle(session, {
      unship: () => {
        if (hasEarlierNumbers) writeback.unship();
        hasEarlierNumbers = false;
      },
      defer: (ids) => writeback.defer(ids),
      holdSet: (member) => writeback.holdSet(member),
      pause: () => {
        this.stopOvertaking();
        return link.changed.until(
          () => link.session !== session || hasEarlierNumbers || oplog.shipped(0, Infinity, 1).length === 0,
        );
      },
    });
  }

  get mayBeOvertaken(): boolean {
    return this.#mayBeOvertaken;
  }

  stopOvertaking(): void {
    this.#mayBeOvertaken = false;
  }
}
