/**
 * An exchange of two names, as by RENAME_EXCHANGE, is three renames in a row: the first object to an interim name, the second
 * to the first one's name, and the first to the second one's. A controller with the `exchanges` capability applies the
 * three as one step, in which the interim name never exists.
 *
 * So settling, recovery, salvage and older controllers need to know only renames. And no repeat can undo an exchange,
 * since each rename names the object that it moves.
 */
import type { Name } from '../base/names.js';
import { type Entry, type Operation, type OperationOf, sameEntry } from './operations.js';

export const EXCHANGE_PREFIX = '.jcfs-swap-';

type Rename = OperationOf<'rename'>;

/** An object, and the entry that it has before the exchange. */
export type Party = Entry & { node: number };

const targetOf = ({ toFolder, toName }: Rename): Entry => ({ folder: toFolder, name: toName });

export function renamesFor(one: Party, other: Party, interimName: Name): Rename[] {
  const interim = { node: one.node, folder: one.folder, name: interimName };
  const move = (from: Party, to: Entry): Rename => ({ kind: 'rename', ...from, toFolder: to.folder, toName: to.name });
  return [move(one, interim), move(other, one), move(interim, other)];
}

/** A quick test, which the first rename of every exchange passes. */
export const mayBeginExchange = (operation: Operation): boolean =>
  operation.kind === 'rename' && operation.toName.startsWith(EXCHANGE_PREFIX);

/** What the three operations exchange, if they are an exchange. Settling may have left only a part of one. */
export function parseExchange(operations: Operation[]): { one: Party; other: Party; interim: Entry } | undefined {
  const [first, second, third] = operations.filter((each): each is Rename => each.kind === 'rename' && !each.replaced);
  if (!first || !second || !third || !mayBeginExchange(first)) return undefined;
  const interim = targetOf(first);
  const isClosed =
    sameEntry(targetOf(second), first) && sameEntry(third, interim) && sameEntry(targetOf(third), second);
  if (!isClosed || third.node !== first.node || second.node === first.node) return undefined;
  const partyOf = ({ node, folder, name }: Rename): Party => ({ node, folder, name });
  return { one: partyOf(first), other: partyOf(second), interim };
}
