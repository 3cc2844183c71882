/**
 * A member that crashed as a follower cannot tell its own unfinished change to a file from an edit that was made while it was
 * down. If it has had to lead before it could compare such files, it does so in the background, once it has followers.
 */
import { type Clock, steadyNow } from '../../base/clock.js';
import { messageOf } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import type { KnownObject } from '../../controller/state/catalog.js';
import type { MemberState } from '../state/member-state.js';
import { IDS_PER_BATCH, type Verifier } from './verifier.js';

/** A file that keeps changing cannot be compared, so the pauses grow, and stay long against the time that hashing takes. */
const PAUSE = { firstMs: 500, longestMs: 3_600_000, perMsOfWork: 10 };

export interface UnsureFilesParts {
  state: MemberState;
  inJob<T>(work: () => T): Promise<T>;
  /** Undefined while no follower is in sync, and once the leader is leaving. */
  verifier(): Verifier | undefined;
  onWrong(): void;
  clock: Clock;
  log: Log;
}

export class UnsureFiles {
  /** Infinity during a pass, and once no file is left. */
  #nextPassMs: number;
  #pauseMs = PAUSE.firstMs;

  constructor(private readonly parts: UnsureFilesParts) {
    this.#nextPassMs = parts.state.wanted.has('unsure') ? -Infinity : Infinity;
  }

  /**
   * Call it for each change of the catalog. An unsure copy has been wrong all along if its bytes fail a checksum of what caches were
   * sent, and its ctime has not moved. As an outside edit, it would replace the followers' copies.
   */
  noteChange(before: KnownObject | undefined, after: KnownObject | undefined): void {
    const { state } = this.parts;
    if (!before || !after || before.dataCounter.version === after.dataCounter.version) return;
    const isWritten = after.history.ranges.at(-1)?.version === after.dataCounter.version;
    if (isWritten || before.metadata.attributes.ctime !== after.metadata.attributes.ctime) return;
    if (state.wanted.get(after.id)?.reason !== 'unsure') return;
    state.database.unobserved(() => state.copies.distrust(after.backingId));
    this.parts.onWrong();
  }

  /** Call it at intervals. */
  review(): void {
    const { clock, log } = this.parts;
    const startMs = steadyNow(clock);
    if (startMs < this.#nextPassMs || !this.parts.verifier()) return;
    this.#nextPassMs = Infinity;
    const onFailure = (error: unknown): boolean => {
      if (this.parts.verifier()) log.warn({ reason: messageOf(error) }, 'cannot compare files with the followers');
      return false;
    };
    void this.#pass()
      .catch(onFailure)
      .then((isDone) => {
        const nowMs = steadyNow(clock);
        if (!isDone) this.#nextPassMs = nowMs + Math.max(this.#pauseMs, PAUSE.perMsOfWork * (nowMs - startMs));
        this.#pauseMs = Math.min(2 * this.#pauseMs, PAUSE.longestMs);
      });
  }

  /** Resolves to whether no file is left. */
  async #pass(): Promise<boolean> {
    const { state, log } = this.parts;
    for (let after = 0, verifier; (verifier = this.parts.verifier());) {
      const ids = await this.parts.inJob(() => state.wanted.after('unsure', after, IDS_PER_BATCH).map(({ id }) => id));
      if (ids.length === 0) return this.parts.inJob(() => !state.wanted.has('unsure'));
      const { skipped, damage } = await verifier.checkUnsure(ids);
      for (const found of damage) log.warn(found, "the members' copies of a file differed after a crash");
      await this.parts.inJob(() =>
        // The table is this member's own, and no entry may carry its changes.
        state.database.unobserved(() =>
          ids.filter((id) => !skipped.includes(id)).forEach((id) => state.wanted.remove(id)),
        ),
      );
      after = ids.at(-1) as number;
    }
    return false;
  }
}
