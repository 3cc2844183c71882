/**
 * Decides when the oplog is settled: compared as a whole with the server, by name and by content, and revised by rules.ts.
 * That happens before anything is shipped after a gap in which the server changed what the work touches, and after a
 * refusal. Settling never has the last word, since the controller still checks each operation.
 */
import { isFolder } from '../../../base/attributes.js';
import type { Page } from '../../../journal/messages.js';
import { changesNothing, type Entry, type Operation, type Refusal } from '../../../journal/operations.js';
import type { Session } from '../../../remote/session.js';
import { modeOf } from '../../../store/nodes.js';
import { BEFORE_ALL, type OplogRow, subjectOf } from '../../../store/oplog.js';
import type { Context } from '../../cache/context.js';
import type { Settler, Shipping } from '../write/settling.js';
import { Round } from './round.js';
import { type ServerChange, SetGuard } from './set-guard.js';
import type { SettlingParts } from './settlement.js';

/** A file that is touched again and again while it is compared ends as a conflict. */
const MAX_ROUNDS_PER_OPERATION = 3;
/** Each round reads the whole oplog. Where they keep foreseeing nothing, as on an export that ignores case, they stop. */
const MAX_FRUITLESS_ROUNDS = 8;

export class ConflictSettler implements Settler {
  readonly #context: Context;
  readonly #parts: SettlingParts;
  readonly #guard: SetGuard;
  /** The strict mode repeats its own changes instead, so only the work that an earlier mount has left is settled. */
  readonly #lastSettledId: number;
  /** By operation: how many rounds its refusals have started. */
  readonly #rounds = new Map<number, number>();
  #round: Round | undefined;
  #fruitlessRounds = 0;
  #isDue = false;
  /** A round surveys only the work that it began with, so what is requested during one takes another. */
  #isDueAfterRound = false;
  #awaitsJournal = false;
  #isRevising = false;

  constructor(context: Context, parts: SettlingParts, isStrict: boolean) {
    this.#context = context;
    this.#parts = parts;
    this.#guard = new SetGuard(context.store);
    this.#lastSettledId = isStrict ? context.store.oplog.lastId : Infinity;
  }

  get isDue(): boolean {
    return this.#isDue || this.#isDueAfterRound || this.#awaitsJournal;
  }

  /** Only the journal of the gap tells whether settling is due. */
  connected(): void {
    this.#awaitsJournal = this.#hasWork();
    this.#fruitlessRounds = 0;
  }

  pageStored(page: Page): void {
    const { oplog, header } = this.#context.store;
    this.#round?.notePage(page);
    this.#guard.forget();
    if (oplog.index.changes === 0) {
      this.#rounds.clear();
      this.#fruitlessRounds = 0;
    }
    if (page.more || !this.#awaitsJournal) return;
    this.#awaitsJournal = false;
    if (header.fields.skippedThrough >= this.#firstId()) this.request();
  }

  noteApplied(operation: Operation): void {
    this.#round?.noteApplied(operation);
  }

  /** No record will tell what the server has changed, as after a resync or its crash. Call it within a transaction. */
  distrustBases(): void {
    const { header, oplog } = this.#context.store;
    header.update({ skippedThrough: oplog.lastId });
  }

  request(): void {
    if (this.#isRevising || !this.#hasWork()) return;
    this.#isDue = true;
    this.#isDueAfterRound = true;
  }

  mustHold(entry: Entry, change: ServerChange): boolean {
    const isHeld = !this.#isRevising && this.#hasWork() && this.#guard.mustHold(entry, change);
    this.#isDue ||= isHeld;
    if (isHeld) this.#round?.noteHeld(entry);
    return isHeld;
  }

  takeRefusal({ id, operation }: OplogRow, { reason }: Refusal): boolean {
    const rounds = this.#rounds.get(id) ?? 0;
    if (reason === 'denied' || changesNothing(operation) || id > this.#lastSettledId) return false;
    // The rename of a folder is refused for reasons that only the policy knows.
    const isOfFolder = isFolder(modeOf(this.#context.store.nodes.get(subjectOf(operation))));
    if ((isOfFolder && reason !== 'taken' && reason !== 'folderGone') || this.#fruitlessRounds >= MAX_FRUITLESS_ROUNDS)
      return false;
    if (rounds >= MAX_ROUNDS_PER_OPERATION || (rounds > 0 && this.#fruitlessRounds > 0)) return false;
    this.#rounds.set(id, rounds + 1);
    return (this.#isDue = true);
  }

  async settle(session: Session, shipping: Shipping): Promise<void> {
    const round = new Round(this.#context, this.#parts, session, shipping, {
      surveying: () => void (this.#isDue = false),
      isOutdated: () => this.#isDue,
      revising: (work) => {
        this.#isRevising = true;
        try {
          work();
        } finally {
          this.#isRevising = false;
        }
      },
    });
    this.#round = round;
    this.#isDueAfterRound = false;
    try {
      this.#fruitlessRounds = (await round.run()) ? 0 : this.#fruitlessRounds + 1;
    } finally {
      if (this.#round === round) this.#round = undefined;
    }
  }

  #hasWork(): boolean {
    return (
      this.#context.store.oplog.index.changes > 0 &&
      (this.#lastSettledId === Infinity || this.#firstId() <= this.#lastSettledId)
    );
  }

  #firstId(): number {
    return this.#context.store.oplog.after(BEFORE_ALL, 1)[0]?.id ?? Infinity;
  }
}
