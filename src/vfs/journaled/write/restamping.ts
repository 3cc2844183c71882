/**
 * Corrects the times of unsent work when a new session shows that they were taken with a wrong idea of the server's clock.
 * The server gets no time from its future, and programs here go on seeing the times that they have seen.
 */
import { type Attributes, splitTime } from '../../../base/attributes.js';
import { type Clock, MS_IN_NS } from '../../../base/clock.js';
import { type Operation, timeOf } from '../../../journal/operations.js';
import type { OplogRow } from '../../../store/oplog.js';
import { looksClockGiven } from '../../../store/shown-times.js';
import type { Store } from '../../../store/store.js';
import { DRIFT_MS } from '../../cache/server-clock.js';

/** The gap between times that had to be brought back to the present. They keep their order, and stay distinct. */
const GAP_NS = 1000n;

type TimedRow = OplogRow & { ino: number; time: bigint };

function withTime(operation: Operation, time: bigint): Operation {
  if (operation.kind !== 'change') return 'time' in operation ? { ...operation, time } : operation;
  const { atime, mtime } = operation.changes;
  return { ...operation, changes: { ...operation.changes, mtime: time, atime: atime === mtime ? time : atime } };
}

function unsentRows({ oplog }: Store): TimedRow[] {
  return [...oplog.all()].flatMap((row) => {
    const [{ operation }, time] = [row, timeOf(row.operation)];
    return row.sequence === null && time !== undefined && 'node' in operation
      ? { ...row, ino: operation.node, time }
      : [];
  });
}

/** Whether this machine's clock has given the object an mtime that lies in the server's future. */
function hasFutureStamp({ nodes, oplog }: Store, ino: number, now: bigint): boolean {
  const { mtime, ctime } = nodes.get(ino).metadata.attributes;
  if (mtime <= now + BigInt(DRIFT_MS) * MS_IN_NS) return false;
  if (mtime <= ctime) return true;
  // The clock may have been put right before the ctime last moved. Writes that repeat a chosen time come with its source.
  const sources = oplog.ofNode(ino).filter(({ operation }) => timeOf(operation) === mtime);
  return sources.length > 0 && sources.every(({ operation }) => operation.kind === 'write' && operation.length > 0);
}

/** The unsent operations whose times came from this machine's clock, or are replaced by later ones. */
function rowsToCorrect(store: Store, riseMs: number, now: bigint): TimedRow[] {
  const { nodes, shownTimes } = store;
  const rows = unsentRows(store);
  const isFarOff =
    Math.abs(riseMs) > DRIFT_MS ||
    [...new Set(rows.map(({ ino }) => ino))].some((ino) => hasFutureStamp(store, ino, now));
  if (riseMs === 0 && !isFarOff) return [];
  const attributesOf = (ino: number): Attributes => nodes.get(ino).metadata.attributes;
  const births = new Map(rows.flatMap((row) => (row.operation.kind === 'create' ? [[row.ino, row.time]] : [])));
  // A file that is created anew after a conflict has its earlier mtime in every operation.
  const remade = new Set(
    rows.flatMap(({ ino, time, operation }) => (operation.kind !== 'create' && time === births.get(ino) ? ino : [])),
  );
  const isStamp = ({ ino, time, operation }: TimedRow): boolean => {
    const attributes = attributesOf(ino);
    if (time === attributes.ctime) return true;
    const mayBeEarlier = time === births.get(ino) && (remade.has(ino) || time === attributes.mtime);
    return operation.kind !== 'change' && (!mayBeEarlier || looksClockGiven({ ...attributes, mtime: time }));
  };
  const start = rows.filter(isStamp).reduce((least, { time }) => (time < least ? time : least), now);
  // A touch or a truncation looks like a chosen time once the ctime has moved on. Beyond a drift, a time from the period
  // of this work is wrong either way, since the program had it from the same clock.
  const isFromWrongClock = ({ ino, time }: TimedRow): boolean => {
    const attributes = attributesOf(ino);
    const isKnownAsChosen = shownTimes.offsetMs !== riseMs && shownTimes.mtimeOf(ino, attributes) === time;
    if (!isFarOff || isKnownAsChosen || splitTime(time)[1] === 0) return false;
    return time <= attributes.ctime && (time >= start || looksClockGiven(attributes));
  };
  return rows.filter((row) => row.time !== attributesOf(row.ino).mtime || isStamp(row) || isFromWrongClock(row));
}

/**
 * `riseMs` is how much further ahead the server's clock is than was thought, and `now` is its time. The rise is 0 if this
 * machine's clock was wrong for some of the work, and has been put right since.
 */
export function restampUnsent(store: Store, riseMs: number, now: bigint): void {
  const { oplog, nodes, shownTimes } = store;
  const rows = rowsToCorrect(store, riseMs, now);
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

/**
 * For work that recovery sends again. It was in doubt when the clock's error came out, and must keep its times, by which a later
 * recovery knows it. So an object whose time lies in the server's future gets the present by one more operation.
 */
export function correctFutureTimes(store: Store, inos: Iterable<number>, clock: Clock): void {
  const { oplog, nodes, shownTimes } = store;
  for (const ino of inos) {
    const node = nodes.find(ino);
    if (node?.liveness !== 'alive' || !oplog.index.countOnNode(ino)) continue;
    const [{ attributes }, now] = [node.metadata, clock.stamp()];
    if (!hasFutureStamp(store, ino, now)) continue;
    oplog.append({ kind: 'change', node: ino, changes: { mtime: now } });
    shownTimes.fix(ino, now, shownTimes.mtimeOf(ino, attributes));
    nodes.updateAttributes(ino, { mtime: now, ctime: now });
  }
}
