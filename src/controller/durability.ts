import { isFile, isFolder } from '../base/attributes.js';
import { unless } from '../base/errors.js';
import { Mutex } from '../base/waiting.js';
import type { TreeFile } from '../tree/tree.js';
import type { Core } from './core.js';

/** Past this many objects, one sync of the whole tree is quicker than one of each. */
const MAX_SEPARATE_SYNCS = 64;

/** Knows what the controller has changed that may not be on disk yet. */
export class Durability {
  readonly #core: Core;
  readonly #mutex = new Mutex();
  #unsynced = new Set<number>();
  #everything: boolean;

  constructor(core: Core) {
    this.#core = core;
    // What the last run left unsynced is not known.
    this.#everything = !core.state.isNew && core.tree.sync !== undefined;
  }

  noteChanged(id: number): void {
    if (this.#unsynced.size < MAX_SEPARATE_SYNCS || !this.#core.tree.sync) this.#unsynced.add(id);
    else this.#everything = true;
  }

  /** Takes the controller's lock only to open files, so other clients go on while the disk works. */
  sync(): Promise<void> {
    return this.#mutex.run(async () => {
      // Edits under way have noted their objects by the time that this job runs.
      await this.#core.run(() => undefined);
      const ids = [...this.#unsynced];
      let everything = this.#everything;
      this.#unsynced = new Set();
      this.#everything = false;
      try {
        for (let first = 0; first < ids.length && !everything; first += MAX_SEPARATE_SYNCS) {
          everything = !(await this.#syncEach(ids.slice(first, first + MAX_SEPARATE_SYNCS)));
        }
        if (everything) await this.#core.tree.sync?.();
        await this.#core.state.makeDurable();
      } catch (error) {
        this.#everything = this.#core.tree.sync !== undefined;
        for (const id of ids) this.noteChanged(id);
        throw error;
      }
    });
  }

  /** Resolves to false if the whole tree must be synced instead. */
  async #syncEach(ids: number[]): Promise<boolean> {
    const { state, locator, tree } = this.#core;
    const files: TreeFile[] = [];
    const openAll = async (): Promise<boolean> => {
      for (const id of ids) {
        const mode = state.catalog.get(id)?.metadata.attributes.mode ?? 0;
        // 9P servers disagree on whether a folder can be synced.
        if (!isFile(mode) && !(isFolder(mode) && tree.sync)) continue;
        const file = await unless(
          ['EACCES'],
          locator.find(id).then((located) => located?.node.open({ read: true }) ?? null),
        );
        if (file === undefined && tree.sync) return false;
        if (file) files.push(file);
      }
      return true;
    };
    try {
      if (!(await this.#core.run(openAll))) return false;
      for (const result of await Promise.allSettled(files.map((file) => file.sync())))
        if (result.status === 'rejected') throw result.reason;
      return true;
    } finally {
      for (const file of files) file.close();
    }
  }
}
