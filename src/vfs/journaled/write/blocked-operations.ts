import { entryRef } from '../../../base/names.js';
import { type Operation, entriesOf, subjectsOf } from '../../../journal/operations.js';
import type { Nodes } from '../../../store/nodes.js';

/** The write and search bits that a folder's owner needs to add entries. */
const OWNER_MAY_ADD = 0o300;

/**
 * Works out which operations must wait behind a parked operation. It remembers what the parked and blocked operations
 * so far have touched, each with the errno of the refusal behind it.
 */
export class BlockedOperations {
  readonly #nodes = new Map<number, number>();
  readonly #entries = new Map<string, number>();
  /** Nodes whose creation is waiting. */
  readonly #uncreated = new Map<number, number>();
  /** Folders in which an operation is waiting. */
  readonly #folders = new Map<number, number>();

  /** The ids of the objects that a waiting `copy` operation has yet to read. */
  readonly #sources = new Map<number, number>();
  readonly #cached: Nodes;
  #isEmpty = true;

  constructor(cached: Nodes) {
    this.#cached = cached;
  }

  get isEmpty(): boolean {
    return this.#isEmpty;
  }

  errnoOfNode(ino: number): number | undefined {
    return this.#nodes.get(ino);
  }

  /** The errno that blocks the operation, or undefined if it may be shipped. Call in oplog order. */
  errnoFor(operation: Operation): number | undefined {
    if (this.#isEmpty) return undefined;
    const subjects = subjectsOf(operation);
    // A folder in which operations are waiting may be renamed, but neither removed nor made unwritable.
    const staysOpen =
      operation.kind === 'change' && ((operation.changes.mode ?? OWNER_MAY_ADD) & OWNER_MAY_ADD) === OWNER_MAY_ADD;
    const closed = staysOpen ? [] : operation.kind === 'rename' ? subjects.slice(1) : subjects;
    const reasons = [
      ...subjects.map((ino) => this.#nodes.get(ino) ?? this.#sources.get(this.#cached.get(ino).id)),
      ...closed.map((ino) => this.#folders.get(ino)),
      ...entriesOf(operation).map(
        ({ folder, name }) => this.#entries.get(entryRef(folder, name)) ?? this.#uncreated.get(folder),
      ),
    ];
    return reasons.find((errno) => errno !== undefined);
  }

  add(operation: Operation, errno: number): void {
    this.#isEmpty = false;
    for (const ino of subjectsOf(operation)) this.#nodes.set(ino, errno);
    for (const { folder, name } of entriesOf(operation)) {
      this.#entries.set(entryRef(folder, name), errno);
      this.#folders.set(folder, errno);
    }
    if (operation.kind === 'copy') this.#sources.set(operation.sourceId, errno);
    if (operation.kind === 'create') this.#uncreated.set(operation.node, errno);
  }
}
