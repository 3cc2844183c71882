import { isFolder } from '../../base/attributes.js';
import { hasCode, isDefinitive, messageOf, Unreachable, unless } from '../../base/errors.js';
import { type Name, showName } from '../../base/names.js';
import type { Tracking } from '../tracking/tracking.js';
import type { JobRunner } from './job-runner.js';
import { ROOT_ID } from '../state/catalog.js';
import { WantedFolders } from './wanted-folders.js';
import { Warmer } from './warmer.js';

const NAMES_PER_JOB = 500;
const IDS_PER_JOB = 20_000;
const WARMED_NAMES = 4096;
const LONGEST_TIMER_MS = 2 ** 31 - 1;
const RETRY_MS = { first: 1000, most: 15_000 };
/** After each step, a routine scan pauses for this many times as long as the step took. */
const REST_FACTOR = 19;

type Kind = 'urgent' | 'routine' | 'retry';

interface ScanOptions {
  intervalMs: number;
  /** Runs before each urgent scan, which would otherwise take an interrupted operation for an outside edit. */
  recover(): Promise<void>;
  /** Scans every folder of the catalog, and not only those that caches need. */
  wantsAll: boolean;
  /** The catalog is known to equal the tree at the start. */
  isCurrent: boolean | undefined;
}

/** A folder to scan, or some of its names. */
interface Part {
  id: number;
  names?: Name[];
}

/**
 * Reconciles everything that caches hold or watch with the tree. An urgent scan runs at full speed whenever the catalog
 * is untrusted, such as at the start and after lost events. A routine scan runs slowly at intervals, to find what
 * inotify does not report.
 */
export class Scanner {
  readonly #tracking: Tracking;
  readonly #jobs: JobRunner;
  readonly #warmer: Warmer;
  readonly #options: ScanOptions;
  #failed: Part[] = [];
  #retryMs = RETRY_MS.first;
  #lastScanMs = 0;
  #isFirstScan = true;

  constructor(tracking: Tracking, jobs: JobRunner, options: ScanOptions) {
    this.#tracking = tracking;
    this.#jobs = jobs;
    this.#warmer = new Warmer(tracking, jobs);
    this.#options = options;
  }

  /** Resolves once the controller is closed. */
  async run(): Promise<void> {
    const { clock, log } = this.#tracking;
    while (!this.#jobs.isClosed) {
      try {
        if (!this.#jobs.trust.isTrusted) await this.#restoreTrust();
        else await this.#scanWhenDue();
      } catch (error) {
        if (this.#jobs.isClosed) return;
        if (!(error instanceof Unreachable)) log.error({ err: error }, 'a scan of the export failed');
        await this.#jobs.trust.distrusted.nextWithin(clock, RETRY_MS.first);
      }
    }
  }

  async #scanWhenDue(): Promise<void> {
    const { clock } = this.#tracking;
    const untilRoutineMs = Math.min(
      this.#lastScanMs + this.#options.intervalMs - clock.now(),
      this.#options.intervalMs,
      LONGEST_TIMER_MS,
    );
    const isRetry = this.#failed.length > 0 && this.#retryMs < untilRoutineMs;
    if (await this.#jobs.trust.distrusted.nextWithin(clock, isRetry ? this.#retryMs : untilRoutineMs)) return;
    if (!isRetry) return this.#scan('routine').finally(() => (this.#lastScanMs = clock.now()));
    this.#retryMs = Math.min(2 * this.#retryMs, RETRY_MS.most);
    const wanted = await this.#jobs.runUntrusted(() => new WantedFolders(this.#tracking.state, this.#options.wantsAll));
    const parts = this.#failed.splice(0);
    await this.#walk('retry', [...parts], wanted).catch((error: unknown) => {
      this.#failed = parts;
      throw error;
    });
    this.#jobs.trust.noteUnscanned(this.#failed.length);
  }

  async #restoreTrust(): Promise<void> {
    // If trust was lost only because events were dropped, the tree is still attached.
    if (this.#jobs.trust.unreachable) await this.#jobs.attach();
    const { distrustCount } = this.#jobs.trust;
    await this.#options.recover();
    if (!(this.#isFirstScan && this.#options.isCurrent && distrustCount === 0)) await this.#scan('urgent');
    this.#isFirstScan = false;
    this.#jobs.trust.noteUnscanned(this.#failed.length);
    this.#lastScanMs = this.#tracking.clock.now();
    await this.#displaceNameless();
    await this.#jobs.runUntrusted(
      () => this.#jobs.trust.distrustCount === distrustCount && this.#jobs.trust.markTrusted(),
    );
  }

  /** A crash can leave objects that have lost their last name. */
  async #displaceNameless(): Promise<void> {
    const { state, reconciler } = this.#tracking;
    const step = (afterId: number): number => {
      const throughId = state.catalog.idAfter(afterId, IDS_PER_JOB) ?? Infinity;
      for (const id of state.catalog.namelessIds(afterId, throughId)) reconciler.noteDisplaced(id);
      return throughId;
    };
    for (let afterId = 0; afterId < Infinity;) afterId = await this.#jobs.runUntrusted(() => step(afterId));
  }

  async #scan(kind: 'urgent' | 'routine'): Promise<void> {
    const { tree, mappedWrites } = this.#tracking;
    const wanted = await this.#jobs.runUntrusted(() => new WantedFolders(this.#tracking.state, this.#options.wantsAll));
    for (const tokens = tree.watcher.tokens(); tokens.length > 0;) {
      await this.#jobs.runUntrusted(() => {
        for (const id of tokens.splice(-NAMES_PER_JOB)) if (!wanted.has(id)) tree.watcher.unwatch(id);
      });
    }
    if (kind === 'urgent') this.#failed = [];
    this.#retryMs = RETRY_MS.first;
    await (this.#isFirstScan ? this.#walkFirst(wanted) : this.#walk(kind, [{ id: ROOT_ID }], wanted));
    if (kind === 'routine' && this.#jobs.trust.isTrusted) await mappedWrites.verifyAll((job) => this.#jobs.run(job));
  }

  /** Queries are answered meanwhile. They may find a folder that has been moved to where the scan would not look. */
  async #walkFirst(wanted: WantedFolders): Promise<void> {
    this.#isFirstScan = false;
    this.#jobs.beginEarlyQueries();
    try {
      await this.#walk('urgent', [{ id: ROOT_ID }], wanted);
    } catch (error) {
      this.#jobs.endEarlyQueries();
      throw error;
    }
    const left = await this.#jobs.runUntrusted(() => [...this.#jobs.endEarlyQueries()].filter((id) => wanted.take(id)));
    await this.#walk(
      'urgent',
      left.map((id) => ({ id })),
      wanted,
    );
  }

  /** Reconciles the parts, and the wanted folders below them. */
  async #walk(kind: Kind, parts: Part[], wanted: WantedFolders): Promise<void> {
    for (const part of parts) {
      const { id } = part;
      // A routine scan meets folders that the kernel has long forgotten, and must not wait for the disk within a job.
      if (kind === 'routine') await this.#warmer.warmUp(id, { maxEntries: WARMED_NAMES });
      const names = part.names ?? (await this.#step(kind, part, () => this.#namesToCheck(id, kind))) ?? [];
      for (let first = 0; first < names.length; first += NAMES_PER_JOB) {
        const some = names.slice(first, first + NAMES_PER_JOB);
        await this.#step(kind, { id, names: some }, async () => {
          for (const subfolder of await this.#reconcileNames(kind, id, some))
            if (wanted.take(subfolder)) parts.push({ id: subfolder });
        });
      }
      if (kind !== 'urgent' && !this.#jobs.trust.isTrusted) return;
    }
  }

  /** Runs one job of a scan. Resolves to undefined after a filesystem error, which must not stop the scan. */
  async #step<T>(kind: Kind, part: Part, job: () => Promise<T>): Promise<T | undefined> {
    const startMs = this.#tracking.clock.now();
    const result = await this.#jobs.runUntrusted(async () => {
      if (this.#jobs.trust.unreachable) throw new Unreachable(undefined);
      if (this.#jobs.trust.isTrusted) await this.#tracking.outside.settle();
      return job().catch((error: unknown) => this.#noteFailure(kind, part, error));
    });
    await this.#jobs.trust.distrusted.nextWithin(
      this.#tracking.clock,
      kind === 'routine' ? (this.#tracking.clock.now() - startMs) * REST_FACTOR : 0,
    );
    return result;
  }

  /** What an urgent scan skips may hide an edit that no event will report, so it is retried, unless access is denied. */
  #noteFailure(kind: Kind, part: Part, error: unknown): undefined {
    if (!isDefinitive(error)) throw error;
    if (kind !== 'routine' && !hasCode(error, 'EACCES')) this.#failed.push(part);
    if (kind === 'retry') return;
    const name = part.names?.length === 1 ? showName(part.names[0] as Name) : undefined;
    this.#tracking.log.warn({ reason: messageOf(error), name }, `a ${name ? 'name' : 'folder'} could not be scanned`);
  }

  async #namesToCheck(id: number, kind: Kind): Promise<Name[]> {
    const { locator, reconciler, state } = this.#tracking;
    const folder = await locator.find(id);
    if (!folder) return [];
    const { coverage } = await reconciler.reconcile(folder);
    const names = state.catalog.entries(id).map(({ name }) => name);
    // An urgent scan also looks for new names in a partly known folder, since a mount's kernel may have cached a lookup
    // that found nothing.
    if (coverage === 'none' || (coverage === 'some' && kind === 'routine')) return names;
    return [...new Set([...names, ...((await unless(['EACCES'], folder.node.names())) ?? [])])];
  }

  /** Resolves to the ids of the subfolders among the names. */
  async #reconcileNames(kind: Kind, id: number, names: Name[]): Promise<number[]> {
    const folder = await this.#tracking.locator.find(id);
    if (!folder) return [];
    const subfolders: number[] = [];
    for (const name of names) {
      const object = await this.#tracking.reconciler
        .reconcileEntry(folder, name, { followsGap: kind !== 'routine' })
        .catch((error: unknown) => this.#noteFailure(kind, { id, names: [name] }, error));
      if (object && isFolder(object.metadata.attributes.mode)) subfolders.push(object.id);
    }
    return subfolders;
  }
}
