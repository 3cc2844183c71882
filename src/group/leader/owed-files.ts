import { type Clock, steadyNow } from '../../base/clock.js';
import type { Catalog } from '../../controller/state/catalog.js';
import { Busy } from '../../controller/tracking/claims.js';
import { INLINE_BYTES, type Recorder } from './recorder.js';

/** An edit that has waited may go ahead for this long, or a file that keeps changing would hold it up for ever. */
const PASS_MS = 1000;

export interface Wholeness {
  /** No required follower is owed bytes of the entries up to here. */
  whole(): number;
  /** Resolves, and never rejects, once `whole` has reached the index or the term has ended. */
  untilWhole(index: number): Promise<void>;
}

/** Keeps clients from building on an outside edit whose bytes a failover could take back. */
export class OwedFiles {
  readonly #beforeTerm: number;
  /** By id: the last entry that owes bytes of the file. */
  readonly #owed = new Map<number, number>();
  /** By id: when a wait for the file ended. */
  readonly #passes = new Map<number, number>();
  #last: number;

  constructor(
    private readonly recorder: Recorder,
    private readonly followers: Wholeness,
    private readonly clock: Clock,
    beforeTerm: number,
  ) {
    this.#last = this.#beforeTerm = beforeTerm;
  }

  /** The last entry that owes any bytes. That of an earlier term counts as owing those of every file. */
  get last(): number {
    return this.#last;
  }

  note(index: number, ids: ReadonlySet<number>): void {
    for (const id of ids) {
      this.#owed.delete(id);
      this.#owed.set(id, (this.#last = index));
    }
    const whole = this.followers.whole();
    for (const [id, owedBy] of this.#owed) {
      if (owedBy > whole) break;
      this.#owed.delete(id);
    }
    for (const [id, atMs] of this.#passes) if (steadyNow(this.clock) - atMs > PASS_MS) this.#passes.delete(id);
  }

  /** Throws `Busy` if a job must wait before it changes the objects. */
  check(ids: number[], catalog: Catalog): void {
    const whole = this.followers.whole();
    for (const id of whole === Infinity ? [] : ids) {
      const isEdited = this.recorder.hasOutsideEdit(id);
      const isSmall = isEdited && (catalog.get(id)?.metadata.attributes.size ?? 0) <= INLINE_BYTES.file;
      if (isSmall) this.recorder.urgentFiles.add(id);
      const isOwed = (this.#owed.get(id) ?? this.#beforeTerm) > whole || (isEdited && !isSmall);
      if (isOwed && steadyNow(this.clock) - (this.#passes.get(id) ?? -Infinity) > PASS_MS)
        throw new Busy(this.#wait(id));
    }
  }

  async #wait(id: number): Promise<void> {
    // A cut that fails ends the term, and with it the job.
    await this.recorder.cut().catch(() => undefined);
    await this.followers.untilWhole(this.#owed.get(id) ?? this.#beforeTerm);
    this.#passes.set(id, steadyNow(this.clock));
  }
}
