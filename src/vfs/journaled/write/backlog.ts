import { changesNothing, entriesOf, type Operation } from '../../../journal/operations.js';
import type { Nodes } from '../../../store/nodes.js';
import type { OplogRow } from '../../../store/oplog.js';
import { BlockedOperations } from './blocked-operations.js';
import { builds, type OperationSets } from './operation-sets.js';

/**
 * The operations that others may overtake although nothing is wrong with them, in oplog order: those that nobody waits
 * for, those that are being settled, and those that depend on either.
 */
export class Backlog {
  readonly #ids: number[] = [];
  readonly #blocked: BlockedOperations<true>;
  readonly #sets: OperationSets;
  /** The folders in which a program's own change of names is waiting. */
  readonly #changedFolders = new Set<number>();
  /** A program's own write is waiting. It may yet be refused, so no removal may overtake it (holds.ts). */
  #holdsRemovals = false;
  #next = 0;

  constructor(nodes: Nodes, sets: OperationSets) {
    this.#blocked = new BlockedOperations(nodes, sets);
    this.#sets = sets;
  }

  /** The id of the operation whose turn it is. */
  get first(): number | undefined {
    return this.#ids[this.#next];
  }

  removeFirst(): void {
    this.#next++;
  }

  add({ id, operation }: OplogRow, isBackground: boolean): void {
    this.#ids.push(id);
    if (changesNothing(operation)) return;
    this.#blocked.add(operation, true);
    if (isBackground) return;
    for (const { folder } of entriesOf(operation)) this.#changedFolders.add(folder);
    this.#holdsRemovals ||= builds(operation);
  }

  /** Whether the operation must not overtake the backlog. */
  blocks(operation: Operation): boolean {
    if (this.first === undefined) return false;
    if (this.#holdsRemovals && this.#sets.mayRelyOnAnyWrite(operation)) return true;
    return this.#blocked.directCauseFor(operation) ?? this.#blocked.causeInSetFor(operation) ?? false;
  }

  /** Whether an fsync of the node must wait for the backlog. */
  concerns(ino: number): boolean {
    return this.first !== undefined && (this.#blocked.causeOfNode(ino) ?? this.#changedFolders.has(ino));
  }
}
