/**
 * The control calls that resolve conflicts. Each new way to resolve gets a call of its own, because an earlier jcfs
 * refuses a call that it does not know, but would ignore a new field.
 */
import { FsError } from '../base/errors.js';
import type { Name } from '../base/names.js';
import type { Call } from '../host/calls.js';
import type { Keep, Resolution } from '../vfs/journaled/conflicts/resolver.js';
import type { Discard } from '../vfs/journaled/conflicts/resolving/keeper.js';
import type { JournaledVfs } from '../vfs/journaled/journaled-vfs.js';

/** File contents travel as base64. */
export interface ConflictCalls {
  /** What the commands of earlier releases call. */
  resolve: Call<{ number: number; keep: 'mine' | 'theirs' }, void>;
  resolveAll: Call<{ numbers: number[]; keep: Keep; force: boolean }, Resolution[]>;
  mergeInputs: Call<number, Record<'base' | 'mine' | 'theirs' | 'token', string>>;
  finishMerge: Call<{ number: number; token: string; merged: string }, Discard[]>;
  /** Resolves to the path at which the discarded version was restored. */
  restore: Call<number, Name>;
}

function checked<K extends Keep>(keep: K): K {
  if (['mine', 'theirs', 'both'].includes(keep)) return keep;
  throw new FsError('EINVAL', `this mount does not know --keep ${keep}: mount it again with the newer jcfs`);
}

export function conflictCalls(journaled: () => JournaledVfs): ConflictCalls {
  return {
    resolve: ({ number, keep }) => journaled().resolveConflict(number, checked(keep)),
    resolveAll: ({ numbers, keep, force }) =>
      journaled().resolving((conflicts) => conflicts.resolveAll(numbers, checked(keep), force)),
    async mergeInputs(number) {
      const { base, mine, theirs, token } = await journaled().resolving((conflicts) => conflicts.mergeInputs(number));
      return { base: base.toString('base64'), mine: mine.toString('base64'), theirs: theirs.toString('base64'), token };
    },
    finishMerge: ({ number, token, merged }) =>
      journaled().resolving((conflicts) => conflicts.finishMerge(number, token, Buffer.from(merged, 'base64'))),
    restore: (number) => journaled().resolving(({ discarded }) => discarded.restore(number)),
  };
}
