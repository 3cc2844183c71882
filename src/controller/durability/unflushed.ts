import { entryRef, type Name } from '../../base/names.js';

/** What the controller has changed in the tree that may not be on disk yet, in groups that are flushed together. */
export class UnflushedChanges {
  #group = 0;
  /** The last group in which each object was changed. */
  readonly #objects = new Map<number, number>();
  /** The cache that changed each object or entry. An object's key has an empty name. */
  readonly #authors = new Map<string, { cache: number; group: number }>();
  /** The last group with a change that only a flush of the whole tree covers. */
  #wholeTree: number | undefined;

  get isEmpty(): boolean {
    return this.#objects.size === 0 && this.#wholeTree === undefined;
  }

  noteObject(id: number): void {
    this.#objects.set(id, this.#group);
  }

  /** For an object that has lost its last name, whose bytes no longer matter. */
  forgetObject(id: number): void {
    this.#objects.delete(id);
  }

  noteWholeTree(): void {
    this.#wholeTree = this.#group;
  }

  noteAuthor(id: number, name: Name, cache: number): void {
    this.#authors.set(entryRef(id, name), { cache, group: this.#group });
  }

  /** Whether a cache other than this one has changed the object or entry. */
  hasOtherAuthor(id: number, name: Name, cache: number): boolean {
    return this.#authors.size > 0 && (this.#authors.get(entryRef(id, name))?.cache ?? cache) !== cache;
  }

  /** Closes the open group. What it returns also covers the groups before it that are still being flushed. */
  closeGroup(): { group: number; ids: number[]; wholeTree: boolean } {
    return { group: this.#group++, ids: [...this.#objects.keys()], wholeTree: this.#wholeTree !== undefined };
  }

  forgetThrough(flushedGroup: number): void {
    for (const [id, group] of this.#objects) if (group <= flushedGroup) this.#objects.delete(id);
    for (const [ref, { group }] of this.#authors) if (group <= flushedGroup) this.#authors.delete(ref);
    if ((this.#wholeTree ?? 0) <= flushedGroup) this.#wholeTree = undefined;
  }
}
