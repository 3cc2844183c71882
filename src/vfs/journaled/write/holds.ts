/**
 * Holds: what a parked write keeps back beyond the operations on its own file. A program that has written a file may go
 * on to remove what that file stands in for, as `git gc` and `gzip` do, and the server must not lose both.
 *
 * - Removals, truncations, and renames that replace a file, are held if they were made before anyone could know of the refusal. Later
 *   ones go through, so that `rm` can free a full disk.
 * - All later operations in the same repository or database are held, whenever they were made.
 *
 * A hold is stored among the facts of the node's `refused` conflict.
 */
import type { Conflict, ConflictFacts } from '../../../store/conflicts.js';
import { BEFORE_ALL, type OplogRow, subjectOf } from '../../../store/oplog.js';
import type { Context } from '../../cache/context.js';

/** If nobody is told of a refusal, the removals that are made within this time of it are held. */
const UNREPORTED_MS = 60_000;

interface StoredHold {
  sinceMs: number;
  /** The id of the last operation that the hold covers. Absent while it also covers those that are yet to be made. */
  throughId?: number;
  /** The user has let the held operations go. */
  isReleased?: boolean;
}

export interface Hold {
  /** Removals up to this id are held. */
  throughId: number;
  holdsItsSet: boolean;
}

const storedIn = ({ facts }: Conflict): StoredHold | undefined => (facts as { hold?: StoredHold }).hold;

export class Holds {
  readonly #context: Context;
  readonly #onChange: (ino: number) => void;
  /** By inode, the time at which each hold without a `throughId` gets one. Loaded on first use. */
  #deadlines: Map<number, number> | undefined;
  /** No deadline is earlier than this. */
  #firstDeadlineMs = -Infinity;
  /** A release covers the operations up to this id even if they are refused only afterwards. */
  #releasedThrough = BEFORE_ALL;

  /** `onChange` is called when a node's hold starts or is released. Closing one changes nothing for the operations so far. */
  constructor(context: Context, onChange: (ino: number) => void) {
    this.#context = context;
    this.#onChange = onChange;
  }

  /** The hold of a node that has parked work. */
  of(ino: number): Hold {
    const hold = this.#stored(ino);
    if (hold?.isReleased) return { throughId: BEFORE_ALL, holdsItsSet: false };
    return { throughId: hold ? (hold.throughId ?? Infinity) : BEFORE_ALL, holdsItsSet: true };
  }

  /** Starts a hold, unless the node has one that covers the operation, as after a retry. */
  noteParked({ id, operation }: OplogRow): void {
    const ino = subjectOf(operation);
    this.closeExpired();
    if (id <= (this.#stored(ino)?.throughId ?? BEFORE_ALL)) return;
    const sinceMs = this.#context.clock.now();
    if (id <= this.#releasedThrough) this.#start(ino, { sinceMs, throughId: this.#releasedThrough, isReleased: true });
    else if (!this.#openHolds().has(ino)) this.#start(ino, { sinceMs });
  }

  /** Call it before each change that a program makes, so that no hold covers a change made after its time. */
  closeExpired(): void {
    const nowMs = this.#context.clock.now();
    if (nowMs < this.#firstDeadlineMs) return;
    this.#firstDeadlineMs = Infinity;
    for (const [ino, deadlineMs] of this.#openHolds()) {
      if (deadlineMs <= nowMs) this.close(ino);
      else this.#firstDeadlineMs = Math.min(this.#firstDeadlineMs, deadlineMs);
    }
  }

  closeAll(): void {
    this.#context.store.transaction(() => [...this.#openHolds().keys()].forEach((ino) => this.close(ino)));
  }

  /** The node's hold covers no removal that is made from now on. */
  close(ino: number): void {
    if (!this.#openHolds().delete(ino)) return;
    this.#reloadOnRollback();
    const hold = this.#stored(ino);
    if (hold) this.#save(ino, { ...hold, throughId: this.#context.store.oplog.lastId });
  }

  release(ino: number): void {
    const hold = this.#stored(ino);
    if (!hold) return;
    this.#releasedThrough = this.#context.store.oplog.lastId;
    this.#start(ino, { ...hold, throughId: this.#releasedThrough, isReleased: true });
  }

  #openHolds(): Map<number, number> {
    if (this.#deadlines) return this.#deadlines;
    this.#reloadOnRollback();
    const deadlines = new Map<number, number>();
    for (const { operation } of this.#context.store.oplog.parked()) {
      const hold = this.#stored(subjectOf(operation));
      if (hold && hold.throughId === undefined) deadlines.set(subjectOf(operation), hold.sinceMs + UNREPORTED_MS);
    }
    return (this.#deadlines = deadlines);
  }

  #reloadOnRollback(): void {
    this.#context.store.database.undoOnRollback(() => {
      this.#deadlines = undefined;
      this.#firstDeadlineMs = -Infinity;
    });
  }

  #conflictOf(ino: number): Conflict | undefined {
    return this.#context.store.conflicts.ofNode(ino).find(({ kind }) => kind === 'refused');
  }

  #stored(ino: number): StoredHold | undefined {
    const conflict = this.#conflictOf(ino);
    return conflict && (storedIn(conflict) ?? { sinceMs: conflict.timeMs });
  }

  #start(ino: number, hold: StoredHold): void {
    this.#save(ino, hold);
    this.#onChange(ino);
  }

  #save(ino: number, hold: StoredHold): void {
    const conflict = this.#conflictOf(ino);
    if (!conflict) return;
    const facts: ConflictFacts & { hold: StoredHold } = { ...conflict.facts, hold };
    this.#context.store.conflicts.save({ ...conflict, facts });
    this.#reloadOnRollback();
    if (hold.throughId !== undefined) return void this.#openHolds().delete(ino);
    this.#openHolds().set(ino, hold.sinceMs + UNREPORTED_MS);
    this.#firstDeadlineMs = Math.min(this.#firstDeadlineMs, hold.sinceMs + UNREPORTED_MS);
  }
}
