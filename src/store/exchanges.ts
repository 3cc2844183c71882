/** Finds the exchanges in the oplog: see journal/exchanges.ts. */
import { mayBeginExchange, parseExchange } from '../journal/exchanges.js';
import type { Oplog, OplogRow } from './oplog.js';

/** The three renames of the exchange that the row begins, if it begins one. */
export function exchangeFrom(oplog: Oplog, first: OplogRow): OplogRow[] | undefined {
  if (!mayBeginExchange(first.operation)) return undefined;
  const rows = [first, ...oplog.after(first.id, 2)];
  const isInStep = rows.every(({ sequence }) => (sequence === null) === (first.sequence === null));
  return isInStep && parseExchange(rows.map(({ operation }) => operation)) ? rows : undefined;
}

/** The three renames of the exchange that the row is any part of. */
export function exchangeAround(oplog: Oplog, { id, operation }: OplogRow): OplogRow[] | undefined {
  if (operation.kind !== 'rename') return undefined;
  return [id, id - 1, id - 2]
    .flatMap((each) => oplog.get(each) ?? [])
    .map((first) => exchangeFrom(oplog, first))
    .find((rows) => rows?.some((row) => row.id === id));
}
