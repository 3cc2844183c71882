import { entryRef, type Name } from '../../base/names.js';

/**
 * The changes that the controller has made to the tree and that may not be on disk yet. They are kept in numbered
 * groups, so that a flush clears only the changes made before it began.
 */
export class UnflushedChanges {
  #group = 0;
  /** The last group in which each object was changed. */
  readonly #objects = new Map<number, number>();
  /** The last group in which bytes of each file were overwritten in place. */
  readonly #overwritten = new Map<number, number>();
  /** The cache that last changed each object or entry, by `entryRef`. The ref of an object has an empty name. */
  readonly #authors = new Map<string, { cache: number; group: number }>();
  /** The last group with a change that only a flush of the whole tree covers. */
  #wholeTree: number | undefined;

  get isEmpty(): boolean {
    return this.#objects.size === 0 && this.#wholeTree === undefined;
  }

  noteObject(id: number): void {
    this.#objects.set(id, this.#group);
  }

  /** Call it for an object that has lost its last name, whose bytes need no flush. */
  forgetObject(id: number): void {
    this.#objects.delete(id);
  }

  noteOverwritten(id: number): void {
    this.#overwritten.set(id, this.#group);
  }

  /** Whether a power cut could bring back bytes that the file has had before. */
  isOverwritten(id: number): boolean {
    return this.#overwritten.has(id);
  }

  noteWholeTree(): void {
    this.#wholeTree = this.#group;
  }

  noteAuthor(id: number, name: Name, cache: number): void {
    this.#authors.set(entryRef(id, name), { cache, group: this.#group });
  }

  /** Whether a cache other than `cache` has an unflushed change to the entry or, with an empty name, to the object. */
  hasOtherAuthor(id: number, name: Name, cache: number): boolean {
    return this.#authors.size > 0 && (this.#authors.get(entryRef(id, name))?.cache ?? cache) !== cache;
  }

  /** Closes the open group, and returns what to flush. That includes earlier groups whose flush has not finished. */
  closeGroup(): { group: number; ids: number[]; wholeTree: boolean } {
    return { group: this.#group++, ids: [...this.#objects.keys()], wholeTree: this.#wholeTree !== undefined };
  }

  forgetThrough(flushedGroup: number): void {
    for (const [id, group] of this.#objects) if (group <= flushedGroup) this.#objects.delete(id);
    for (const [id, group] of this.#overwritten) if (group <= flushedGroup) this.#overwritten.delete(id);
    for (const [ref, { group }] of this.#authors) if (group <= flushedGroup) this.#authors.delete(ref);
    if ((this.#wholeTree ?? 0) <= flushedGroup) this.#wholeTree = undefined;
  }
}
