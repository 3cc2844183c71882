/**
 * The control calls that resolve conflicts. Each new way to resolve gets a call of its own, because an earlier jcfs
 * refuses a call that it does not know, but would ignore a new field.
 */
import { FsError, toFsError } from '../base/errors.js';
import { groupBy } from '../base/maps.js';
import type { Name } from '../base/names.js';
import type { Call } from '../host/calls.js';
import type { Keep, Resolution } from '../vfs/journaled/conflicts/resolver.js';
import type { Discard } from '../vfs/journaled/conflicts/resolving/keeper.js';
import type { JournaledVfs } from '../vfs/journaled/journaled-vfs.js';
import { innerNumber, outerNumber, outerPath, type Part, slotOfNumber } from './namespace/parts.js';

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

const outerDiscards = (part: Part, discards: Discard[]): Discard[] =>
  discards.map(({ number, path, ...rest }) => ({
    ...rest,
    path: outerPath(part, path),
    number: number === undefined ? undefined : outerNumber(part, number),
  }));

/** A number tells which of the parts has the conflict or version. */
export function conflictCalls(parts: () => Part[], journaled: (part: Part) => JournaledVfs): ConflictCalls {
  const find = (number: number): [JournaledVfs, number, Part] => {
    const part = parts().find(({ slot }) => slot === slotOfNumber(number));
    if (!part) throw new FsError('ENOENT', `there is nothing with the number ${number}`);
    return [journaled(part), innerNumber(number), part];
  };
  const resolveIn = async (numbers: number[], keep: Keep, force: boolean): Promise<Resolution[]> => {
    const [vfs, , part] = find(numbers[0] ?? 0);
    const resolutions = await vfs.resolving((conflicts) => conflicts.resolveAll(numbers.map(innerNumber), keep, force));
    return resolutions.map(({ number, discards, error }) => ({
      number: outerNumber(part, number),
      discards: outerDiscards(part, discards),
      error,
    }));
  };
  return {
    resolve({ number, keep }) {
      const [vfs, inner] = find(number);
      return vfs.resolveConflict(inner, checked(keep));
    },
    async resolveAll({ numbers, keep, force }) {
      const batches = [...groupBy(numbers, slotOfNumber).values()];
      if (batches.length <= 1) return resolveIn(numbers, checked(keep), force);
      const failed = (batch: number[], { code, message }: FsError): Resolution[] =>
        batch.map((number) => ({ number, discards: [], error: { code, message } }));
      const all = await Promise.all(
        batches.map((batch) =>
          resolveIn(batch, checked(keep), force).catch((error: unknown) => failed(batch, toFsError(error))),
        ),
      );
      const byNumber = new Map(all.flat().map((resolution) => [resolution.number, resolution]));
      return numbers.flatMap((number) => byNumber.get(number) ?? []);
    },
    async mergeInputs(number) {
      const [vfs, inner] = find(number);
      const { base, mine, theirs, token } = await vfs.resolving((conflicts) => conflicts.mergeInputs(inner));
      return { base: base.toString('base64'), mine: mine.toString('base64'), theirs: theirs.toString('base64'), token };
    },
    async finishMerge({ number, token, merged }) {
      const [vfs, inner, part] = find(number);
      const bytes = Buffer.from(merged, 'base64');
      return outerDiscards(part, await vfs.resolving((conflicts) => conflicts.finishMerge(inner, token, bytes)));
    },
    async restore(number) {
      const [vfs, inner, part] = find(number);
      return outerPath(part, await vfs.resolving(({ discarded }) => discarded.restore(inner)));
    },
  };
}
