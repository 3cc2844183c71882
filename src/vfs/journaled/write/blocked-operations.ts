import { pushTo } from '../../../base/maps.js';
import { entryRef } from '../../../base/names.js';
import { type Operation, entriesOf, subjectsOf } from '../../../journal/operations.js';
import type { Nodes } from '../../../store/nodes.js';
import type { OperationSets } from './operation-sets.js';

/** The write and search bits that a folder's owner needs to add entries. */
const OWNER_MAY_ADD = 0o300;

/** For each key, the last cause that still holds. */
class Causes<Key, Cause> {
  readonly #lists = new Map<Key, Cause[]>();
  readonly #holds: (cause: Cause) => boolean;

  constructor(holds: (cause: Cause) => boolean) {
    this.#holds = holds;
  }

  get isUnused(): boolean {
    return this.#lists.size === 0;
  }

  get(key: Key): Cause | undefined {
    const list = this.#lists.get(key);
    while (list?.length && !this.#holds(list.at(-1) as Cause)) list.pop();
    return list?.at(-1);
  }

  set(key: Key, cause: Cause): void {
    if (this.get(key) !== cause) pushTo(this.#lists, key, cause);
  }
}

/**
 * Works out which operations must not overtake those that are waiting. It remembers what the waiting operations so far
 * have touched, each with the cause of the wait. Call its methods in oplog order.
 */
export class BlockedOperations<Cause> {
  readonly #nodes: Causes<number, Cause>;
  readonly #entries: Causes<string, Cause>;
  /** Nodes whose creation is waiting. */
  readonly #uncreated: Causes<number, Cause>;
  /** Folders in which an operation is waiting. */
  readonly #folders: Causes<number, Cause>;
  /** The ids of the objects that a waiting `copy` operation has yet to read. */
  readonly #sources: Causes<number, Cause>;
  readonly #setLabels: Causes<string, Cause>;
  readonly #cached: Nodes;
  readonly #sets: OperationSets;
  #isUnused = true;

  /** Once `holds` is false for a cause, it must stay so. The operation that was added with it then blocks nothing. */
  constructor(cached: Nodes, sets: OperationSets, holds: (cause: Cause) => boolean = () => true) {
    this.#cached = cached;
    this.#sets = sets;
    this.#nodes = new Causes(holds);
    this.#entries = new Causes(holds);
    this.#uncreated = new Causes(holds);
    this.#folders = new Causes(holds);
    this.#sources = new Causes(holds);
    this.#setLabels = new Causes(holds);
  }

  causeOfNode(ino: number): Cause | undefined {
    return this.#nodes.get(ino);
  }

  /** Why the operation must wait for one that has a node or an entry in common with it, if it must. */
  directCauseFor(operation: Operation): Cause | undefined {
    if (this.#isUnused) return undefined;
    const subjects = subjectsOf(operation);
    // A folder in which operations are waiting may be renamed, but neither removed nor made unwritable.
    const staysOpen =
      operation.kind === 'change' && ((operation.changes.mode ?? OWNER_MAY_ADD) & OWNER_MAY_ADD) === OWNER_MAY_ADD;
    const closed = staysOpen ? [] : operation.kind === 'rename' ? subjects.slice(1) : subjects;
    const causes = [
      ...subjects.map((ino) => this.#nodes.get(ino) ?? this.#sources.get(this.#cached.get(ino).id)),
      ...closed.map((ino) => this.#folders.get(ino)),
      ...entriesOf(operation).map(
        ({ folder, name }) => this.#entries.get(entryRef(folder, name)) ?? this.#uncreated.get(folder),
      ),
    ];
    return causes.find((cause) => cause !== undefined);
  }

  /** Why the operation must wait for one in the same repository or database, if it must. */
  causeInSetFor(operation: Operation): Cause | undefined {
    if (this.#setLabels.isUnused) return undefined;
    const causes = this.#sets.labelsAwaitedBy(operation).map((label) => this.#setLabels.get(label));
    return causes.find((cause) => cause !== undefined);
  }

  add(operation: Operation, cause: Cause, holdsItsSet = true): void {
    this.#isUnused = false;
    for (const ino of subjectsOf(operation)) this.#nodes.set(ino, cause);
    for (const { folder, name } of entriesOf(operation)) {
      this.#entries.set(entryRef(folder, name), cause);
      this.#folders.set(folder, cause);
    }
    if (operation.kind === 'copy') this.#sources.set(operation.sourceId, cause);
    if (operation.kind === 'create') this.#uncreated.set(operation.node, cause);
    if (holdsItsSet) for (const label of this.#sets.labelsOf(operation)) this.#setLabels.set(label, cause);
  }
}
