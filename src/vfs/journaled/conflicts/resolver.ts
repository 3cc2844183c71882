/**
 * Lists the open conflicts, and resolves each as the user chooses. A resolution is planned (resolving/planner.ts), what
 * it discards is copied (resolving/keeper.ts), and only then is it carried out, with ordinary operations.
 */
import { KiB } from '../../../base/bytes.js';
import { sleep } from '../../../base/clock.js';
import { type ErrorCode, FsError, hasCode, isExpected, toFsError } from '../../../base/errors.js';
import { forEachAtOnce, Mutex } from '../../../base/waiting.js';
import type { Conflict } from '../../../store/conflicts.js';
import type { Context } from '../../cache/context.js';
import type { OpenConflict } from '../../cache/open-conflict.js';
import type { Dependents } from './dependents.js';
import { Announcements } from './resolving/announcements.js';
import { type Discard, Keeper } from './resolving/keeper.js';
import { describe, pathFinder, stillOpen } from './resolving/listing.js';
import { type MergeInputs, Merging } from './resolving/merging.js';
import type { ResolvingParts } from './resolving/parts.js';
import { Plan } from './resolving/plan.js';
import { Planner } from './resolving/planner.js';
import { Restorer } from './resolving/restorer.js';

export type Keep = 'mine' | 'theirs' | 'both';

/** The outcome for one of many conflicts. */
export interface Resolution {
  number: number;
  discards: Discard[];
  error?: { code: ErrorCode; message: string };
}

/** A plan is made again if one of its files changes before it is carried out. */
const MAX_TRIES = 3;
/** Of many conflicts, this many have the start of their version fetched at once, so that few round trips are spent. */
const FETCHED_AT_ONCE = 64;

export class ConflictResolver {
  readonly discarded: Restorer;
  readonly announcements: Announcements;

  readonly #context: Context;
  readonly #parts: ResolvingParts;
  readonly #keeper: Keeper;
  readonly #merging: Merging;
  /** Two commands that resolve one conflict must not each carry out their plan. */
  readonly #resolving = new Mutex();

  constructor(context: Context, parts: ResolvingParts) {
    this.#context = context;
    this.#parts = parts;
    this.#keeper = new Keeper(context, parts);
    this.#merging = new Merging(context, parts, this.#keeper);
    this.discarded = new Restorer(context, parts);
    this.announcements = new Announcements(context, parts.writeback);
  }

  list(): OpenConflict[] {
    const { store } = this.#context;
    return this.count() === 0 ? [] : describe(store, store.conflicts.all());
  }

  /** The number of open conflicts, at a small part of the cost of `list`. It deletes those that are no longer open. */
  count(): number {
    const { store } = this.#context;
    stillOpen(store, store.conflicts.withoutCopyInPlace());
    return store.conflicts.count;
  }

  /** Resolves to the versions that were discarded. */
  resolve(number: number, keep: Keep, force = false): Promise<Discard[]> {
    return this.#resolving.run(async () => {
      const conflict = this.#get(number);
      if (keep === 'mine') await this.#retryRefused([conflict], force);
      return this.#resolve(conflict, keep, force, this.#parts.rollback.newDependents());
    });
  }

  /** One failure does not stop the rest. A conflict that has gone is no failure: an earlier one may have resolved it. */
  resolveAll(numbers: number[], keep: Keep, force: boolean): Promise<Resolution[]> {
    return this.#resolving.run(async () => {
      const { clock } = this.#context;
      const resolutions: Resolution[] = [];
      const dependents = this.#parts.rollback.newDependents();
      const open = (some: number[]): Conflict[] => some.flatMap((number) => this.#find(number) ?? []);
      if (keep === 'mine') await this.#retryRefused(open(numbers), force);
      for (const [index, number] of numbers.entries()) {
        if (index % FETCHED_AT_ONCE === 0 && keep !== 'both')
          await this.#fetchAhead(open(numbers.slice(index, index + FETCHED_AT_ONCE)), keep);
        try {
          const conflict = this.#find(number);
          resolutions.push({
            number,
            discards: conflict ? await this.#resolve(conflict, keep, force, dependents) : [],
          });
        } catch (error) {
          if (!isExpected(error)) throw error;
          const { code, message } = toFsError(error);
          resolutions.push({ number, discards: [], error: { code, message } });
        }
        await sleep(clock, 0);
      }
      return resolutions;
    });
  }

  async mergeInputs(number: number): Promise<MergeInputs> {
    return this.#merging.inputs(this.#get(number));
  }

  /** `token` is that of the inputs that `merged` was made from. */
  finishMerge(number: number, token: string, merged: Buffer): Promise<Discard[]> {
    return this.#resolving.run(async () => {
      const discards = await this.#merging.finish(this.#get(number), token, merged);
      this.#context.store.conflicts.remove(number);
      return discards;
    });
  }

  /** Verifies the kept versions, and drops the damaged ones. Returns how many discarded versions that cost. */
  checkVersions(): number {
    return this.#context.store.versions.abandonDamaged();
  }

  #find(number: number): Conflict | undefined {
    const { store } = this.#context;
    return stillOpen(store, store.conflicts.withNumber(number))[0];
  }

  #get(number: number): Conflict {
    const conflict = this.#find(number);
    if (!conflict) throw new FsError('ENOENT', `there is no conflict ${number}: "jcfs conflicts" lists them`);
    return conflict;
  }

  async #resolve(conflict: Conflict, keep: Keep, force: boolean, dependents: Dependents): Promise<Discard[]> {
    for (let tries = 1; ; tries++) {
      try {
        return await (conflict.kind === 'refused'
          ? this.#resolveRefused(conflict, keep, force, dependents)
          : this.#resolveSettled(conflict, keep, force));
      } catch (error) {
        if (!hasCode(error, 'EAGAIN') || tries === MAX_TRIES) throw error;
        conflict = this.#get(conflict.number);
      }
    }
  }

  async #resolveSettled(conflict: Conflict, keep: Keep, force: boolean): Promise<Discard[]> {
    let discards: Discard[] = [];
    if (keep !== 'both') {
      const planner = new Planner(this.#context, this.#parts, conflict);
      const plan = await (keep === 'mine' ? planner.keepMine(force) : planner.keepTheirs());
      await plan.checkAllowed();
      discards = await this.#keeper.keepBefore(plan.losses, force, () => plan.carryOut());
    }
    this.#context.store.conflicts.remove(conflict.number);
    return discards;
  }

  /** For `mine`, the work has just been tried again. */
  async #resolveRefused(
    { ino, number }: Conflict,
    keep: Keep,
    force: boolean,
    dependents: Dependents,
  ): Promise<Discard[]> {
    const { store, link } = this.#context;
    const { writeback, rollback } = this.#parts;
    if (keep === 'both')
      throw new FsError('EINVAL', 'the server does not have this work: --keep mine tries again, and theirs drops it');
    if (keep === 'mine') {
      if (!link.session) throw new FsError('ENOTCONN', 'the server is out of reach; it is tried again when it is back');
      const errno = writeback.errnoOfNode(ino);
      if (errno === undefined) return [];
      const released = force ? '; what it held back has been let go' : '';
      throw new FsError('EIO', `the server still refuses it: ${FsError.fromErrno(errno).message}${released}`);
    }
    const plan = new Plan(this.#context, this.#parts);
    const pathOf = pathFinder(store);
    for (const file of rollback.filesDiscardedWith(ino, dependents)) {
      const [entry] = store.entries.entriesOf(file);
      const found = entry && (await plan.look(entry));
      if (found) plan.lose(found, { path: pathOf(found), side: 'mine', survives: true });
    }
    return this.#keeper.keepBefore(plan.losses, false, async () => {
      // A retry can begin at any moment, so nothing may be awaited between the last check and the discard.
      while (link.session && rollback.isInFlight(ino)) await link.changed.next();
      plan.checkCurrent();
      // A retry may have got the work through while it was being copied.
      rollback.discard(this.#get(number).ino, dependents);
    });
  }

  /** One retry serves all refused conflicts. */
  async #retryRefused(conflicts: Conflict[], force: boolean): Promise<void> {
    const { writeback } = this.#parts;
    const refused = conflicts.filter(({ kind }) => kind === 'refused');
    if (refused.length === 0) return;
    if (force) for (const { ino } of refused) writeback.releaseHeld(ino);
    writeback.retryParked();
    await writeback.barrier();
  }

  /** A failure here is met again, and reported, when the conflict is resolved. */
  async #fetchAhead(conflicts: Conflict[], keep: Keep): Promise<void> {
    const { reader } = this.#parts;
    const fetch = async ({ kind, folder, name, ino }: Conflict): Promise<void> => {
      const loser = keep === 'mine' ? await reader.lookup({ folder, name }) : ino;
      if (kind === 'both' || kind === (keep === 'mine' ? 'kept' : 'restored')) await reader.read(loser, 0, 128 * KiB);
    };
    if (conflicts.length > 1) await forEachAtOnce(conflicts, FETCHED_AT_ONCE, (each) => fetch(each).catch(() => null));
  }
}
