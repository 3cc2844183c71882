import { isFolder } from '../../base/attributes.js';
import { sleep } from '../../base/clock.js';
import { unless } from '../../base/errors.js';
import { joinPath, type Name, showName } from '../../base/names.js';
import { Signal } from '../../base/waiting.js';
import type { Context } from '../../controller/context.js';
import type { KnownObject } from '../../controller/state/catalog.js';
import type { Located } from '../../controller/tracking/reconciler.js';
import { pathInCatalog } from '../../controller/tracking/tree-search.js';
import { isStandIn, isUnreadable } from '../../controller/tracking/unreadable.js';

const IDS_PER_JOB = 1000;
const NAMES_PER_JOB = 200;

const isUncovered = (object: KnownObject | undefined): boolean =>
  object !== undefined && object.coverage !== 'all' && isFolder(object.metadata.attributes.mode) && !isStandIn(object);

/** A lone controller tracks only what clients have seen. A leader must track the whole export, since only that is replicated. */
export class Coverage {
  readonly #context: Context;
  readonly #folders = new Set<number>();
  readonly #wake = new Signal();
  #hasSearched = false;
  #isStopped = false;

  constructor(context: Context) {
    this.#context = context;
  }

  get isComplete(): boolean {
    return this.#hasSearched && this.#folders.size === 0;
  }

  /** Call it for each new or changed object. A folder that could not be listed is tried again when it changes. */
  note(object: KnownObject | undefined): void {
    if (!object || !isUncovered(object)) return;
    this.#folders.add(object.id);
    this.#wake.notify();
  }

  async run(): Promise<void> {
    const { jobs, state, clock } = this.#context;
    for (let after = 0; !this.#isStopped; await sleep(clock, 0)) {
      const [folder] = this.#folders;
      if (folder !== undefined) await this.#cover(folder);
      else if (this.#hasSearched) await this.#wake.next();
      else {
        await jobs.run(() => {
          const ids = state.catalog.idsAfter(after, IDS_PER_JOB);
          for (const id of ids) this.note(state.catalog.get(id));
          after = ids.at(-1) ?? after;
          this.#hasSearched = ids.length < IDS_PER_JOB;
        });
      }
    }
  }

  stop(): void {
    this.#isStopped = true;
    this.#wake.notify();
  }

  async #cover(id: number): Promise<void> {
    const { jobs, clock } = this.#context;
    let names: Name[] | undefined;
    const step = async (): Promise<boolean> => {
      const { locator, reconciler, state, log } = this.#context;
      const folder = isUncovered(state.catalog.get(id)) ? await unless(['EACCES'], locator.find(id)) : undefined;
      if (folder && !names) {
        // From here on, events tell of new names.
        await reconciler.reconcile(folder);
        reconciler.raiseCoverage(id, 'some');
        names = await unless(['EACCES'], folder.node.names());
        if (!names)
          log.warn(
            { path: showName(joinPath(pathInCatalog(state.catalog, id) ?? [])) },
            'cannot replicate a folder that this user may not list',
          );
      }
      for (const name of folder && names ? names.slice(-NAMES_PER_JOB) : []) {
        await reconciler.reconcileEntry(folder as Located, name, { firstLook: true }).catch((error: unknown) => {
          if (!isUnreadable(error)) throw error;
        });
      }
      names?.splice(-NAMES_PER_JOB);
      if (folder && names && names.length > 0) return false;
      if (folder && names) reconciler.raiseCoverage(id, 'all');
      return this.#folders.delete(id);
    };
    while (!(await jobs.run(step))) await sleep(clock, 0);
  }
}
