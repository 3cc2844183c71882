/**
 * Corrects the times of unsent work when a new session shows that they were taken with a wrong idea of the server's clock.
 * The server gets no time from its future, and programs here go on seeing the times that they have seen.
 */
import { MS_IN_NS } from '../../../base/clock.js';
import { type Operation, timeOf } from '../../../journal/operations.js';
import type { OplogRow } from '../../../store/oplog.js';
import { looksClockGiven } from '../../../store/shown-times.js';
import type { Store } from '../../../store/store.js';

/** The gap between times that had to be brought back to the present. They keep their order, and stay distinct. */
const GAP_NS = 1000n;

type TimedRow = OplogRow & { ino: number; time: bigint };

function withTime(operation: Operation, time: bigint): Operation {
  if (operation.kind !== 'change') return 'time' in operation ? { ...operation, time } : operation;
  const { atime, mtime } = operation.changes;
  return { ...operation, changes: { ...operation.changes, mtime: time, atime: atime === mtime ? time : atime } };
}

/** The unsent operations that have a time, but for those that leave a file with one that a program chose. */
function clockGivenRows({ oplog, nodes }: Store): TimedRow[] {
  const rows = [...oplog.all()].flatMap((row) => {
    const [{ operation }, time] = [row, timeOf(row.operation)];
    return row.sequence === null && time !== undefined && 'node' in operation
      ? { ...row, ino: operation.node, time }
      : [];
  });
  return rows.filter(({ ino, time, operation }) => {
    const { attributes } = nodes.get(ino).metadata;
    if (time !== attributes.mtime || time === attributes.ctime) return true;
    return operation.kind !== 'change' && looksClockGiven(attributes);
  });
}

/** `riseMs` is how much further ahead the server's clock is than was thought, and `now` is its time. */
export function restampUnsent(store: Store, riseMs: number, now: bigint): void {
  const { oplog, nodes, shownTimes } = store;
  const rows = clockGivenRows(store);
  const latestFirst = [...new Set(rows.map(({ time }) => time))].sort((one, other) => (one > other ? -1 : 1));
  const corrected = new Map<bigint, bigint>();
  let limit = now;
  for (const time of latestFirst) {
    // A time that is too late does no harm once it is past, whereas one that is too early hides a change from make.
    const raised = time + BigInt(Math.max(0, riseMs)) * MS_IN_NS;
    limit = raised < limit - GAP_NS ? raised : limit - GAP_NS;
    corrected.set(time, limit);
  }
  for (const row of rows) {
    const time = corrected.get(row.time) as bigint;
    if (time === row.time) continue;
    oplog.rewrite(row, withTime(row.operation, time));
    const { attributes } = nodes.get(row.ino).metadata;
    if (attributes.mtime !== row.time) continue;
    shownTimes.fix(row.ino, time, shownTimes.mtimeOf(row.ino, attributes));
    const ctime = attributes.ctime === row.time ? time : attributes.ctime;
    nodes.updateAttributes(row.ino, { mtime: time, ctime });
  }
}
