import { isFolder } from '../../base/attributes.js';
import { isDefinitive, messageOf, Unreachable, unless } from '../../base/errors.js';
import { type Name, showName } from '../../base/names.js';
import type { Tracking } from '../tracking/tracking.js';
import type { JobRunner } from './job-runner.js';
import { ROOT_ID } from '../state/catalog.js';

const NAMES_PER_JOB = 500;
const LONGEST_TIMER_MS = 2 ** 31 - 1;
const RETRY_MS = 1000;
/** After each step, a routine scan pauses for this many times as long as the step took. */
const REST_FACTOR = 19;

/**
 * Reconciles everything that caches hold or watch with the tree. An urgent scan runs at full speed whenever the catalog
 * is untrusted, such as at the start and after lost events. A routine scan runs slowly at intervals, to find what
 * inotify does not report.
 */
export class Scanner {
  readonly #tracking: Tracking;
  readonly #jobs: JobRunner;
  readonly #intervalMs: number;
  readonly #recover: () => Promise<void>;

  /**
   * `recover` runs before each urgent scan, which would otherwise take an interrupted operation for an outside edit.
   */
  constructor(tracking: Tracking, jobs: JobRunner, intervalMs: number, recover: () => Promise<void>) {
    this.#tracking = tracking;
    this.#jobs = jobs;
    this.#intervalMs = intervalMs;
    this.#recover = recover;
  }

  /** Resolves once the controller is closed. */
  async run(): Promise<void> {
    while (!this.#jobs.isClosed) {
      try {
        if (!this.#jobs.isTrusted) await this.#restoreTrust();
        else if (
          !(await this.#jobs.distrusted.nextWithin(this.#tracking.clock, Math.min(this.#intervalMs, LONGEST_TIMER_MS)))
        )
          await this.#scan(false);
      } catch (error) {
        if (this.#jobs.isClosed) return;
        if (!(error instanceof Unreachable)) this.#tracking.log.error({ err: error }, 'a scan of the export failed');
        await this.#jobs.distrusted.nextWithin(this.#tracking.clock, RETRY_MS);
      }
    }
  }

  async #restoreTrust(): Promise<void> {
    // If trust was lost only because events were dropped, the tree is still attached.
    if (this.#jobs.unreachable) await this.#jobs.attach();
    const { distrustCount } = this.#jobs;
    await this.#recover();
    await this.#scan(true);
    await this.#jobs.runUntrusted(() => {
      for (const id of this.#tracking.state.catalog.namelessIds()) this.#tracking.reconciler.noteDisplaced(id);
      if (this.#jobs.distrustCount === distrustCount) this.#jobs.markTrusted();
    });
  }

  async #scan(urgent: boolean): Promise<void> {
    const wanted = await this.#jobs.runUntrusted(() => {
      const ids = new Set([
        ROOT_ID,
        ...this.#tracking.state.caches.wantedIds(),
        ...this.#tracking.state.watches.idsBelow(),
      ]);
      for (const id of this.#tracking.tree.watcher.tokens()) if (!ids.has(id)) this.#tracking.tree.watcher.unwatch(id);
      return ids;
    });
    const folders = [ROOT_ID];
    for (const id of folders) {
      const names = (await this.#step(urgent, () => this.#namesToCheck(id, urgent))) ?? [];
      for (let first = 0; first < names.length; first += NAMES_PER_JOB) {
        const found = await this.#step(urgent, () =>
          this.#reconcileNames(id, names.slice(first, first + NAMES_PER_JOB)),
        );
        for (const subfolder of found ?? []) if (wanted.delete(subfolder)) folders.push(subfolder);
      }
      if (!urgent && !this.#jobs.isTrusted) return;
    }
    if (!urgent) await this.#tracking.mappedWrites.verifyAll((job) => this.#jobs.run(job));
  }

  /**
   * Runs one job of a scan. A filesystem error is only logged, so that one unreadable folder does not stop the scan.
   */
  async #step<T>(urgent: boolean, job: () => Promise<T>): Promise<T | undefined> {
    const startMs = this.#tracking.clock.now();
    const result = await this.#jobs.runUntrusted(async () => {
      if (this.#jobs.unreachable) throw new Unreachable(undefined);
      if (this.#jobs.isTrusted) await this.#tracking.outside.settle();
      return job().catch((error: unknown) => {
        if (!isDefinitive(error)) throw error;
        this.#tracking.log.warn({ reason: messageOf(error) }, 'a folder could not be scanned');
        return undefined;
      });
    });
    await this.#jobs.distrusted.nextWithin(
      this.#tracking.clock,
      urgent ? 0 : (this.#tracking.clock.now() - startMs) * REST_FACTOR,
    );
    return result;
  }

  async #namesToCheck(id: number, urgent: boolean): Promise<Name[]> {
    const { locator, reconciler, state } = this.#tracking;
    const folder = await locator.find(id);
    if (!folder) return [];
    const { coverage } = await reconciler.reconcile(folder);
    const names = state.catalog.entries(id).map(({ name }) => name);
    // An urgent scan also looks for new names in a partly known folder, since a mount's kernel may have cached a lookup
    // that found nothing.
    if (coverage === 'none' || (coverage === 'some' && !urgent)) return names;
    return [...new Set([...names, ...((await unless(['EACCES'], folder.node.names())) ?? [])])];
  }

  /** Resolves to the ids of the subfolders among the names. */
  async #reconcileNames(id: number, names: Name[]): Promise<number[]> {
    const folder = await this.#tracking.locator.find(id);
    if (!folder) return [];
    const subfolders: number[] = [];
    for (const name of names) {
      const object = await this.#tracking.reconciler.reconcileEntry(folder, name).catch((error: unknown) => {
        if (!isDefinitive(error)) throw error;
        this.#tracking.log.warn({ reason: messageOf(error), name: showName(name) }, 'a name could not be scanned');
      });
      if (object && isFolder(object.metadata.attributes.mode)) subfolders.push(object.id);
    }
    return subfolders;
  }
}
