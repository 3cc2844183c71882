/**
 * Finds the operations that go when refused work is discarded. It reads the oplog once, and then only what is appended,
 * so that one instance can serve many discards in a row. It remembers where files are, so do not keep it for longer.
 */
import { pushTo } from '../../../base/maps.js';
import { changesContent, nodesOf } from '../../../journal/operations.js';
import { exchangeAround } from '../../../store/exchanges.js';
import { BEFORE_ALL, type OplogRow, subjectOf } from '../../../store/oplog.js';
import type { Store } from '../../../store/store.js';
import type { Holds } from '../write/holds.js';
import { builds, OperationSets } from '../write/operation-sets.js';

/** The lists hold ids in oplog order, of which some may have left the oplog. */
interface Index {
  rewrites: number;
  lastId: number;
  sets: OperationSets;
  byNode: Map<number, number[]>;
  byAwaitedLabel: Map<string, number[]>;
  destructive: number[];
}

/** The position of the first id above `id`. */
function positionAfter(ids: number[], id: number): number {
  let [low, high] = [0, ids.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if ((ids[middle] as number) > id) high = middle;
    else low = middle + 1;
  }
  return low;
}

export class Dependents {
  readonly #store: Store;
  readonly #holds: Holds;
  #index: Index | undefined;

  constructor(store: Store, holds: Holds) {
    this.#store = store;
    this.#holds = holds;
  }

  /** The unshipped operations that wait for the node's parked work, although they need not name the node. */
  heldBehind(ino: number): OplogRow[] {
    const { oplog } = this.#store;
    const first = oplog.ofNode(ino).find(({ parkedErrno, operation }) => parkedErrno !== null && builds(operation));
    if (!first) return [];
    const destructive = this.#rowsIn(this.#current().destructive, first.id, this.#holds.of(ino).throughId);
    const truncatedAt = new Map<number, number>();
    for (const { id, operation } of destructive.toReversed())
      if (changesContent(operation)) truncatedAt.set(subjectOf(operation), id);
    // What was written after a truncation makes no sense without it.
    const written = [...truncatedAt].flatMap(([file, at]) =>
      oplog.ofNode(file).filter(({ id, operation }) => id > at && changesContent(operation)),
    );
    return [...this.#laterInSet(first), ...destructive, ...written].filter(({ sequence }) => sequence === null);
  }

  /** The operations, the rest of their exchanges, and those that name a node which they create, in oplog order. */
  including(rows: OplogRow[]): OplogRow[] {
    const found = new Map(rows.map((row) => [row.id, row]));
    for (const each of found.values()) {
      const { id, operation } = each;
      for (const row of exchangeAround(this.#store.oplog, each) ?? []) found.set(row.id, row);
      if (operation.kind !== 'create') continue;
      for (const row of this.#rowsIn(this.#current().byNode.get(operation.node), id)) found.set(row.id, row);
    }
    return [...found.values()].sort((one, other) => one.id - other.id);
  }

  /** The later operations in the same repository or database, and those in the sets that these reach into. */
  #laterInSet(first: OplogRow): OplogRow[] {
    const { sets, byAwaitedLabel } = this.#current();
    const found = new Map([[first.id, first]]);
    /** For each label, the id after which its operations have been found. */
    const foundAfter = new Map<string, number>();
    for (const { id, operation } of found.values()) {
      for (const label of sets.labelsOf(operation)) {
        const known = foundAfter.get(label) ?? Infinity;
        if (known <= id) continue;
        foundAfter.set(label, id);
        for (const row of this.#rowsIn(byAwaitedLabel.get(label), id, known)) found.set(row.id, row);
      }
    }
    return [...found.values()].slice(1);
  }

  /** Also takes the ids that have left the oplog out of the list, so that none is looked up twice. */
  #rowsIn(ids: number[] | undefined, afterId: number, throughId = Infinity): OplogRow[] {
    if (!ids) return [];
    const [start, end] = [positionAfter(ids, afterId), positionAfter(ids, throughId)];
    const rows = ids.slice(start, end).flatMap((id) => this.#store.oplog.get(id) ?? []);
    for (const [index, { id }] of rows.entries()) ids[start + index] = id;
    ids.splice(start + rows.length, end - start - rows.length);
    return rows;
  }

  #current(): Index {
    const { oplog } = this.#store;
    if (this.#index?.rewrites !== oplog.rewrites) {
      this.#index = {
        rewrites: oplog.rewrites,
        lastId: BEFORE_ALL,
        sets: new OperationSets(this.#store),
        byNode: new Map(),
        byAwaitedLabel: new Map(),
        destructive: [],
      };
    }
    const index = this.#index;
    for (const { id, operation } of oplog.all(index.lastId)) {
      index.lastId = id;
      for (const ino of new Set(nodesOf(operation))) pushTo(index.byNode, ino, id);
      for (const label of new Set(index.sets.labelsAwaitedBy(operation))) pushTo(index.byAwaitedLabel, label, id);
      if (index.sets.isDestructive(operation)) index.destructive.push(id);
    }
    return index;
  }
}
