/**
 * Works out which of the namespace operations in doubt have taken effect, from the entries that each object has on the
 * server. A filesystem puts the changes of one entry on disk in order, so if an operation is missing, the later ones
 * on its entries are missing too. Nothing here changes the cache.
 */
import { pushTo } from '../../../base/maps.js';
import { entriesOf, type Entry, refOf } from '../../../journal/operations.js';
import type { OplogRow } from '../../../store/oplog.js';

/** What one operation does to one object: the refs of the entry that it adds, and of the one that it drops. */
interface Step {
  row: OplogRow;
  adds?: string;
  drops?: string;
}

function stepsOf(row: OplogRow): [ino: number, Step][] {
  const { operation } = row;
  const [first, second] = entriesOf(operation).map(refOf);
  if (operation.kind === 'create' || operation.kind === 'link') return [[operation.node, { row, adds: first }]];
  if (operation.kind === 'remove') return [[operation.node, { row, drops: first }]];
  if (operation.kind !== 'rename') return [];
  const moved: [number, Step] = [operation.node, { row, drops: first, adds: second }];
  return operation.replaced ? [moved, [operation.replaced, { row, drops: second }]] : [moved];
}

/** Returns, in ascending order, each number of steps after which the object has exactly the given entries. */
function countsThatFit(steps: Step[], names: ReadonlySet<string>): number[] {
  const hadAtFirst = new Map<string, boolean>();
  for (const { adds, drops } of steps) {
    if (drops && !hadAtFirst.has(drops)) hadAtFirst.set(drops, true);
    if (adds && !hadAtFirst.has(adds)) hadAtFirst.set(adds, false);
  }
  const wrong = new Set([...hadAtFirst].flatMap(([name, had]) => (had === names.has(name) ? [] : name)));
  const note = (name: string | undefined, has: boolean): unknown =>
    name && (has === names.has(name) ? wrong.delete(name) : wrong.add(name));
  const counts = wrong.size === 0 ? [0] : [];
  for (const [index, { adds, drops }] of steps.entries()) {
    note(drops, false);
    note(adds, true);
    if (wrong.size === 0) counts.push(index + 1);
  }
  return counts;
}

export interface Observed {
  exists: boolean;
  /** The refs of the entries, among those that the operations name, that lead to the object on the server. */
  names: ReadonlySet<string>;
}

export class Histories {
  /** By ref: each entry that the operations name, and the objects that it leads to at some point. */
  readonly entries = new Map<string, { entry: Entry; inos: Set<number> }>();

  readonly #steps = new Map<number, Step[]>();

  /** `operations` are in the order of the oplog. */
  constructor(operations: OplogRow[]) {
    for (const [ino, step] of operations.flatMap(stepsOf)) {
      pushTo(this.#steps, ino, step);
      for (const entry of entriesOf(step.row.operation)) {
        const ref = refOf(entry);
        const known = this.entries.get(ref) ?? { entry, inos: new Set<number>() };
        if (ref === step.adds || ref === step.drops) this.entries.set(ref, known).get(ref)?.inos.add(ino);
      }
    }
  }

  creationOf(ino: number): OplogRow | undefined {
    const first = this.#steps.get(ino)?.[0]?.row;
    return first?.operation.kind === 'create' ? first : undefined;
  }

  /** Returns the function that says whether an operation has taken effect on an object. */
  decide(
    observe: (ino: number) => Observed,
    isAcknowledged: (row: OplogRow) => boolean,
  ): (ino: number, row: OplogRow) => boolean {
    /** For each object, the numbers of steps that may be done. The last is the present guess. */
    const choices = new Map<number, number[]>();
    for (const [ino, steps] of this.#steps) {
      const { exists, names } = observe(ino);
      const least = exists && this.creationOf(ino) ? 1 : 0;
      const counts = countsThatFit(steps, names).filter((count) => count >= least);
      // If no count fits, someone else has moved or removed the object since, and the acknowledged steps count as done.
      const acknowledged = steps.filter(({ row }) => isAcknowledged(row)).length;
      choices.set(ino, counts.length > 0 ? counts : [Math.max(least, acknowledged)]);
    }
    while (this.#lowerGuesses(choices));
    return (ino, { id }) => id <= (this.#steps.get(ino)?.[(choices.get(ino)?.at(-1) ?? 0) - 1]?.row.id ?? -Infinity);
  }

  /**
   * An object can have the same entries after several counts. This lowers each guess that has a step done after a
   * missing one on the same entry. Returns false if no guess had to be lowered.
   */
  #lowerGuesses(choices: Map<number, number[]>): boolean {
    const firstMissingAt = new Map<string, number>();
    const foldersInUse = new Set<number>();
    for (const [ino, steps] of this.#steps) {
      for (const { row } of steps.slice(choices.get(ino)?.at(-1))) {
        for (const entry of entriesOf(row.operation)) {
          firstMissingAt.set(refOf(entry), Math.min(row.id, firstMissingAt.get(refOf(entry)) ?? Infinity));
          foldersInUse.add(entry.folder);
        }
      }
    }
    let hasLowered = false;
    for (const [ino, steps] of this.#steps) {
      const counts = choices.get(ino) as number[];
      const comesTooLate = ({ row, adds }: Step): boolean =>
        (!adds && foldersInUse.has(ino)) ||
        entriesOf(row.operation).some((entry) => row.id >= (firstMissingAt.get(refOf(entry)) ?? Infinity));
      const limit = steps.findIndex(comesTooLate);
      const fitting = counts.filter((count) => limit < 0 || count <= limit);
      if (fitting.length === 0 || fitting.length === counts.length) continue;
      choices.set(ino, fitting);
      hasLowered = true;
    }
    return hasLowered;
  }
}
