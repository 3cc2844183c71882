import { entryRef, type Name } from '../../base/names.js';

/** A guest job has met something that an edit in progress is changing, and must wait for its own turn. */
export class Busy extends Error {}

/** What a job is changing while it lets guests run: see jobs/job-runner.ts. The catalog shows the state before the change. */
export class PendingEdit {
  readonly #ids: ReadonlySet<number>;
  readonly #entryRefs: ReadonlySet<string>;

  constructor(ids: number[] = [], entryRefs: string[] = []) {
    this.#ids = new Set(ids);
    this.#entryRefs = new Set(entryRefs);
  }

  changes(id: number): boolean {
    return this.#ids.has(id);
  }

  checkEntry(folder: number, name: Name): void {
    if (this.#entryRefs.has(entryRef(folder, name))) throw new Busy();
  }
}
