import type { Range } from '../base/bytes.js';
import type { Database } from '../base/database.js';

export interface Staged extends Range {
  ino: number;
  data: Buffer;
  usedMs: number;
}

/**
 * Fetched bytes that are served from memory until there is time to store them in SQLite. A rollback undoes changes to
 * them, as it does changes to rows.
 */
export class Staging {
  /** Oldest first. */
  readonly #pieces = new Set<Staged>();
  readonly #byNode = new Map<number, Set<Staged>>();
  readonly #database: Database;
  #onRemove: (piece: Staged) => void = () => undefined;
  #bytes = 0;

  constructor(database: Database) {
    this.#database = database;
  }

  get bytes(): number {
    return this.#bytes;
  }

  get oldest(): Staged | undefined {
    const [first] = this.#pieces;
    return first;
  }

  [Symbol.iterator](): Iterator<Staged> {
    return this.#pieces.values();
  }

  /** There is one listener at most. */
  onRemove(listener: (piece: Staged) => void): void {
    this.#onRemove = listener;
  }

  add(piece: Staged): void {
    this.#pieces.add(piece);
    this.#byNode.set(piece.ino, (this.#byNode.get(piece.ino) ?? new Set<Staged>()).add(piece));
    this.#bytes += piece.data.length;
    this.#database.undoOnRollback(() => this.remove(piece));
  }

  remove(piece: Staged): void {
    if (!this.#pieces.delete(piece)) return;
    const own = this.#byNode.get(piece.ino);
    if (own?.delete(piece) && own.size === 0) this.#byNode.delete(piece.ino);
    this.#bytes -= piece.data.length;
    this.#onRemove(piece);
    this.#database.undoOnRollback(() => this.add(piece));
  }

  overlapping(ino: number, { start, end }: Range): Staged[] {
    const found: Staged[] = [];
    for (const piece of this.#byNode.get(ino) ?? []) if (piece.start < end && piece.end > start) found.push(piece);
    return found;
  }
}
