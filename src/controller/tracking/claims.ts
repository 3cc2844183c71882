/**
 * What jobs are working on while they wait for the disk and let others run: see jobs/job-runner.ts.
 *
 * To other jobs, a claimed edit has not happened yet. The catalog keeps showing the state before it. A job that needs a
 * changing entry or a changing file's bytes, or would itself change a claimed object, throws `Busy` before it has done so.
 */
import { Signal } from '../../base/waiting.js';
import { type Entry, sameEntry } from '../../journal/operations.js';

/** A job has met something that another job is working on. It is run again, in a turn of its own, after `until`. */
export class Busy extends Error {
  constructor(readonly until?: Promise<void>) {
    super('another job is working on the object');
  }
}

export interface Claim {
  /** The objects that the job is changing, with the folders of its entries and what those lead to. */
  readonly changed: number[];
  readonly entries: Entry[];
  /** Further objects, which others may read but not change. */
  readonly needed: number[];
  /** Receives the changed objects of which another job has learnt that someone wrote to them. */
  readonly missedWrites: number[];
}

export const claimOf = ({ changed = [], entries = [], needed = [] }: Partial<Claim>): Claim => ({
  changed,
  entries,
  needed,
  missedWrites: [],
});

type Test = (claim: Claim, cache: number) => boolean;

const changesEntry = ({ entries }: Claim, entry: Entry): boolean => entries.some((each) => sameEntry(each, entry));

export class Claims {
  readonly #held = new Map<Claim, { cache: number; released: Signal }>();
  #guard: ((ids: number[]) => void) | undefined;

  get isEmpty(): boolean {
    return this.#held.size === 0;
  }

  add(claim: Claim, cache: number): void {
    this.#held.set(claim, { cache, released: new Signal() });
  }

  release(claim: Claim): void {
    this.#held.get(claim)?.released.notify();
    this.#held.delete(claim);
  }

  /** The claim of the job that is changing the object, if there is one. */
  changing(id: number | undefined): Claim | undefined {
    return id === undefined ? undefined : this.#find(({ changed }) => changed.includes(id));
  }

  changingEntry(entry: Entry | undefined): Claim | undefined {
    return entry && this.#find((claim) => changesEntry(claim, entry));
  }

  heldFor(cache: number): Claim | undefined {
    return this.#find((_, holder) => holder === cache);
  }

  /** Throws `Busy` if there is a claim. */
  waitFor(claim: Claim | undefined): void {
    if (claim) throw new Busy(this.#held.get(claim)?.released.next());
  }

  /** `checkUnclaimed` also calls the guard, which may throw `Busy` for reasons of its own. */
  guardWith(guard: (ids: number[]) => void): void {
    this.#guard = guard;
  }

  /** Throws `Busy` if any of the objects is claimed. */
  checkUnclaimed(ids: number[]): void {
    this.#guard?.(ids);
    this.waitFor(this.#find(({ changed, needed }) => ids.some((id) => changed.includes(id) || needed.includes(id))));
  }

  /** Throws `Busy` if any entry is being changed. It is for a job that could not be run again from its middle. */
  checkNoEntries(): void {
    this.waitFor(this.#find(({ entries }) => entries.length > 0));
  }

  checkEmpty(): void {
    this.waitFor(this.#find(() => true));
  }

  async untilEmpty(): Promise<void> {
    for (const { released } of this.#held.values()) await released.next();
  }

  #find(test: Test): Claim | undefined {
    if (this.#held.size === 0) return undefined;
    for (const [claim, { cache }] of this.#held) if (test(claim, cache)) return claim;
    return undefined;
  }
}
