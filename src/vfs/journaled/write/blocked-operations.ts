import { entryRef } from '../../../base/names.js';
import { type Operation, entriesOf, subjectsOf } from '../../../journal/operations.js';
import type { Nodes } from '../../../store/nodes.js';

const OWNER_MAY_ADD = 0o300;

/** The operations that must wait because the server refused one that they depend on. Each is known by its errno. */
export class BlockedOperations {
  readonly #nodes = new Map<number, number>();
  readonly #entries = new Map<string, number>();
  readonly #uncreated = new Map<number, number>();
  readonly #folders = new Map<number, number>();

  /** By id: what a copy is still to be filled from. */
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

  /** Ask in the order of the log. */
  errnoFor(operation: Operation): number | undefined {
    if (this.#isEmpty) return undefined;
    const subjects = subjectsOf(operation);
    // A folder with work waiting in it may move, but must neither go nor be closed to writing.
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
