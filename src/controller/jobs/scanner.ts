import { isFolder } from '../../base/attributes.js';
import { isDefinitive, messageOf, Unreachable, unless } from '../../base/errors.js';
import { type Name, showName } from '../../base/names.js';
import type { Core } from './job-runner.js';
import { ROOT_ID } from '../state/catalog.js';

const NAMES_PER_JOB = 500;
const LONGEST_TIMER_MS = 2 ** 31 - 1;
const RETRY_MS = 1000;
/** A routine scan rests this many times as long as it works. */
const REST_FACTOR = 19;

/** Compares all that caches hold with the tree: at start, after lost events, and slowly for what inotify misses. */
export class Scanner {
  readonly #core: Core;
  readonly #intervalMs: number;
  readonly #recover: () => Promise<void>;

  /** `recover` settles an operation that was cut short, before the scan can take it for an outsider's. */
  constructor(core: Core, intervalMs: number, recover: () => Promise<void>) {
    this.#core = core;
    this.#intervalMs = intervalMs;
    this.#recover = recover;
  }

  /** Resolves once the controller is closed. */
  async run(): Promise<void> {
    const core = this.#core;
    while (!core.isClosed) {
      try {
        if (!core.isTrusted) await this.#restoreTrust();
        else if (!(await core.doubt.nextWithin(core.clock, Math.min(this.#intervalMs, LONGEST_TIMER_MS))))
          await this.#scan(false);
      } catch (error) {
        if (core.isClosed) return;
        if (!(error instanceof Unreachable)) core.log.error({ err: error }, 'a scan of the export failed');
        await core.doubt.nextWithin(core.clock, RETRY_MS);
      }
    }
  }

  async #restoreTrust(): Promise<void> {
    const core = this.#core;
    // After events were only lost, the tree is still attached.
    if (core.unreachable) await core.attach();
    const { doubts } = core;
    await core.runUntrusted(this.#recover);
    await core.runUntrusted(() => core.durability.recover());
    await this.#scan(true);
    await core.runUntrusted(() => {
      for (const id of core.state.catalog.namelessIds()) core.reconciler.displaced.add(id);
      if (core.doubts === doubts) core.markTrusted();
    });
  }

  async #scan(urgent: boolean): Promise<void> {
    const core = this.#core;
    const wanted = await core.runUntrusted(() => {
      const ids = new Set([ROOT_ID, ...core.state.caches.wantedIds(), ...core.state.watches.idsBelow()]);
      for (const id of core.tree.watcher.tokens()) if (!ids.has(id)) core.tree.watcher.unwatch(id);
      return ids;
    });
    const folders = [ROOT_ID];
    for (const id of folders) {
      const names = (await this.#step(urgent, () => this.#namesToCheck(id, urgent))) ?? [];
      for (let first = 0; first < names.length; first += NAMES_PER_JOB) {
        const found = await this.#step(urgent, () => this.#check(id, names.slice(first, first + NAMES_PER_JOB)));
        for (const subfolder of found ?? []) if (wanted.delete(subfolder)) folders.push(subfolder);
      }
      if (!urgent && !core.isTrusted) return;
    }
    if (!urgent) await core.mappedWrites.verifyAll();
  }

  /** One folder that cannot be read must not keep the rest from being scanned. */
  async #step<T>(urgent: boolean, job: () => Promise<T>): Promise<T | undefined> {
    const core = this.#core;
    const startMs = core.clock.now();
    const result = await core.runUntrusted(async () => {
      if (core.unreachable) throw new Unreachable(undefined);
      if (core.isTrusted) await core.outside.settle();
      return job().catch((error: unknown) => {
        if (!isDefinitive(error)) throw error;
        core.log.warn({ reason: messageOf(error) }, 'a folder could not be scanned');
        return undefined;
      });
    });
    await core.doubt.nextWithin(core.clock, urgent ? 0 : (core.clock.now() - startMs) * REST_FACTOR);
    return result;
  }

  async #namesToCheck(id: number, urgent: boolean): Promise<Name[]> {
    const { locator, reconciler, state } = this.#core;
    const folder = await locator.find(id);
    if (!folder) return [];
    const { known } = await reconciler.reconcile(folder);
    const names = state.catalog.entries(id).map(({ name }) => name);
    // A kernel may remember that a name was missing even from a folder that was never listed in full.
    if (known === 'none' || (known === 'some' && !urgent)) return names;
    return [...new Set([...names, ...((await unless(['EACCES'], folder.node.names())) ?? [])])];
  }

  /** Resolves to the folders among the names. */
  async #check(id: number, names: Name[]): Promise<number[]> {
    const folder = await this.#core.locator.find(id);
    if (!folder) return [];
    const subfolders: number[] = [];
    for (const name of names) {
      const object = await this.#core.reconciler.reconcileEntry(folder, name).catch((error: unknown) => {
        if (!isDefinitive(error)) throw error;
        this.#core.log.warn({ reason: messageOf(error), name: showName(name) }, 'a name could not be scanned');
      });
      if (object && isFolder(object.metadata.attributes.mode)) subfolders.push(object.id);
    }
    return subfolders;
  }
}
