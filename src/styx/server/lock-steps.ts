import { pushTo } from '../../base/maps.js';
import type { FileLock } from './service.js';

/** One call that changes what a `LockHandle` holds in a range. */
export interface LockStep {
  lock: FileLock;
  before: FileLock['type'];
  /** Only such a step can be refused. */
  isStronger: boolean;
}

/** How many locks of each type cover a position. */
type Cover = Record<FileLock['type'], number>;

const strongestOf = ({ read, write }: Cover): FileLock['type'] => (write > 0 ? 'write' : read > 0 ? 'read' : 'unlock');

function stepsOfKind(isFlock: boolean, before: FileLock[], after: FileLock[]): LockStep[] {
  const was: Cover = { read: 0, write: 0, unlock: 0 };
  const will: Cover = { ...was };
  const edges = new Map<number, [Cover, FileLock['type'], number][]>();
  const addEdges = (cover: Cover, locks: FileLock[]): void => {
    for (const { type, start, end } of locks.filter((lock) => lock.isFlock === isFlock)) {
      pushTo(edges, start, [cover, type, 1]);
      pushTo(edges, end, [cover, type, -1]);
    }
  };
  addEdges(was, before);
  addEdges(will, after);
  const steps: LockStep[] = [];
  let start = 0;
  for (const [end, changes] of [...edges].sort(([one], [other]) => one - other)) {
    const [from, type] = [strongestOf(was), strongestOf(will)];
    const isStronger = type === 'write' || from === 'unlock';
    if (from !== type) steps.push({ lock: { type, start, end, isFlock }, before: from, isStronger });
    for (const [cover, changed, count] of changes) cover[changed] += count;
    start = end;
  }
  return steps;
}

/** The steps that lead from the union of one set of locks to that of another. Locks within a set may overlap. */
export function stepsBetween(before: FileLock[], after: FileLock[]): LockStep[] {
  return [true, false].flatMap((isFlock) => stepsOfKind(isFlock, before, after));
}
