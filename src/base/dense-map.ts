const PAGE_LENGTH = 32;
const ABSENT = -1;

/**
 * A map from whole numbers to numbers that are not negative. For keys that come in runs, as inode numbers do, it takes a third
 * of the memory of a `Map`, and has no large table to copy as it grows.
 */
export class DenseMap {
  readonly #pages = new Map<number, number[]>();

  get(key: number): number | undefined {
    const value = this.#pages.get(Math.floor(key / PAGE_LENGTH))?.[key % PAGE_LENGTH];
    return value === ABSENT ? undefined : value;
  }

  has(key: number): boolean {
    return this.get(key) !== undefined;
  }

  set(key: number, value: number): void {
    const number = Math.floor(key / PAGE_LENGTH);
    let page = this.#pages.get(number);
    if (!page) this.#pages.set(number, (page = new Array<number>(PAGE_LENGTH).fill(ABSENT)));
    page[key % PAGE_LENGTH] = value;
  }

  delete(key: number): void {
    const number = Math.floor(key / PAGE_LENGTH);
    const page = this.#pages.get(number);
    if (!page) return;
    page[key % PAGE_LENGTH] = ABSENT;
    if (page.every((value) => value === ABSENT)) this.#pages.delete(number);
  }

  /** Runs of keys come in the order in which they were begun. */
  *keys(): Generator<number> {
    for (const [number, page] of this.#pages)
      for (const [index, value] of page.entries()) if (value !== ABSENT) yield number * PAGE_LENGTH + index;
  }
}
