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
    this.#everything = !core.state.isNew;
  }

  noteChanged(id: number): void {
    if (this.#unsynced.size < MAX_SEPARATE_SYNCS) this.#unsynced.add(id);
    else this.#everything = true;
  }

  /** Takes the controller's lock only to open files, so other clients go on while the disk works. */
  sync(): Promise<void> {
    return this.#mutex.run(async () => {
      const files: TreeFile[] = [];
      try {
        const everything = await this.#core.run(() => this.#openUnsynced(files));
        const results = await Promise.allSettled(
          everything ? [this.#core.tree.sync()] : files.map((file) => file.sync()),
        );
        for (const result of results) if (result.status === 'rejected') throw result.reason;
        await this.#core.state.makeDurable();
      } catch (error) {
        this.#everything = true;
        throw error;
      } finally {
        for (const file of files) file.close();
      }
    });
  }

  /** Resolves to true if the whole tree must be synced instead. */
  async #openUnsynced(files: TreeFile[]): Promise<boolean> {
    const [ids, everything] = [this.#unsynced, this.#everything];
    this.#unsynced = new Set();
    this.#everything = false;
    if (everything) return true;
    for (const id of ids) {
      const mode = this.#core.state.catalog.get(id)?.metadata.attributes.mode ?? 0;
      if (!isFile(mode) && !isFolder(mode)) continue;
      const opening = this.#core.locator.find(id).then((located) => located?.node.open({ read: true }) ?? null);
      const file = await unless(['EACCES'], opening);
      if (file === undefined) return true;
      if (file) files.push(file);
    }
    return false;
  }
}
