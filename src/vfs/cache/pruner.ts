import { sleep } from '../../base/clock.js';
import { FsError } from '../../base/errors.js';
import { type Name, showName, splitPath } from '../../base/names.js';
import { fileOf } from '../../store/owners.js';
import { MISSING } from '../../store/entries.js';
import { type Extent, WHOLE_FILE } from '../../store/extents.js';
import { ROOT_INO } from '../../store/nodes.js';
import type { Context } from './context.js';
import type { Evictor } from './evictor.js';
import type { GarbageCollector } from './gc.js';

/** The kernel sends its FORGETs a moment after it has answered an invalidation. */
const FORGET_WAIT_MS = 20;
const BYTES_PER_STEP = 64 * 1024 * 1024;

/** With no limit of size or age, all cached bytes below the path are evicted. */
export interface PruneRequest {
  path?: Name;
  maxBytes?: number;
  olderThanMs?: number;
  /** Evict names and attributes too. */
  all?: boolean;
  dryRun?: boolean;
  /** With `maxBytes`: only bytes that were last used before this time are evicted, and nothing else. */
  onlyUsedBeforeMs?: number;
}

export interface Pruned {
  /** Bytes of file content. */
  bytes: number;
  files: number;
  /** Objects whose names and attributes were evicted. */
  nodes: number;
  /** How many discarded versions below the path were dropped, and how many are left. An earlier jcfs gives neither. */
  discarded?: { dropped: number; spared: number };
}

/** The size that names and discarded versions must make way for too. */
const hardLimitOf = ({ maxBytes = Infinity, onlyUsedBeforeMs }: PruneRequest): number =>
  onlyUsedBeforeMs === undefined ? maxBytes : Infinity;

/** Evicts at the user's request, and returns the freed space to the filesystem. */
export class Pruner {
  readonly #context: Context;
  readonly #evictor: Evictor;
  readonly #gc: GarbageCollector;

  constructor(context: Context, evictor: Evictor, gc: GarbageCollector) {
    this.#context = context;
    this.#evictor = evictor;
    this.#gc = gc;
  }

  async prune(request: PruneRequest, onProgress: (freedBytes: number, totalBytes: number) => void): Promise<Pruned> {
    const { store, kernel, clock } = this.#context;
    const scope = request.path ? this.#cachedBelow(request.path) : undefined;
    // A file with unsent changes is kept whole: after a conflict, its other bytes complete the local version.
    const accept = (ino: number): boolean => (scope?.has(ino) ?? true) && !store.oplog.index.countOnNode(ino);
    if (!request.dryRun) {
      // On a full disk, even evicting needs room.
      store.bulk.releaseReserve();
      this.#gc.removeDeadNodes();
    }
    const planned = this.#plan(request, accept);
    if (request.dryRun) {
      const discarded = this.#pruneDiscarded(request, this.#evictor.usedBytes - planned.bytes);
      return { bytes: planned.bytes, files: planned.files.size, nodes: 0, discarded };
    }

    const files = new Set<number>();
    const note = ({ ino }: Extent): boolean => accept(fileOf(ino)) && Boolean(files.add(fileOf(ino)));
    let bytes = 0;
    for (const [targetBytes, usedBeforeMs] of this.#passes(request)) {
      for (let freed = 1; freed > 0; await sleep(clock, 0)) {
        freed = this.#evictor.evictBytes(
          Math.max(targetBytes, this.#evictor.usedBytes - BYTES_PER_STEP),
          usedBeforeMs,
          note,
        );
        onProgress((bytes += freed), planned.bytes);
      }
    }
    for (const ino of files) kernel.nodeChanged(ino, WHOLE_FILE);
    const nodes = await this.#pruneNodes(request, accept);
    const discarded = this.#pruneDiscarded(request, this.#evictor.usedBytes);
    while (store.versions.dropAbandoned()) await sleep(clock, 0);
    await kernel.settled();
    await this.#gc.collect();
    while (store.shrink()) await sleep(clock, 0);
    store.bulk.releaseReserve();
    return { bytes, files: files.size, nodes, discarded };
  }

  /**
   * Discarded versions cannot be fetched again, so a path alone drops none. `usedBytes` is the size of the cache without
   * what else is pruned.
   */
  #pruneDiscarded(request: PruneRequest, usedBytes: number): Pruned['discarded'] {
    const { store, clock } = this.#context;
    const { path, all, olderThanMs = Infinity, dryRun } = request;
    const maxBytes = hardLimitOf(request);
    const below = store.versions.discarded().filter((version) => !path || `${version.path}/`.startsWith(`${path}/`));
    let dropped = 0;
    for (const { number, timeMs, metadata } of below) {
      if (!all && usedBytes <= maxBytes && timeMs >= clock.now() - olderThanMs) continue;
      if (!dryRun) store.versions.abandon(number);
      usedBytes -= metadata.attributes.size;
      dropped++;
    }
    return { dropped, spared: below.length - dropped };
  }

  #passes(request: PruneRequest): [targetBytes: number, usedBeforeMs: number][] {
    const { maxBytes, olderThanMs, all, onlyUsedBeforeMs = Infinity } = request;
    if (all || (maxBytes ?? olderThanMs) === undefined) return [[0, Infinity]];
    const byAge: [number, number][] = olderThanMs === undefined ? [] : [[0, this.#context.clock.now() - olderThanMs]];
    return maxBytes === undefined ? byAge : [...byAge, [maxBytes, onlyUsedBeforeMs]];
  }

  /** Predicts what will be evicted. Every pass goes in LRU order, so the largest pass includes the others. */
  #plan(request: PruneRequest, accept: (ino: number) => boolean): { bytes: number; files: Set<number> } {
    const plans = this.#passes(request).map(([targetBytes, usedBeforeMs]) => {
      const plan = { bytes: 0, files: new Set<number>() };
      const excess = this.#evictor.usedBytes - targetBytes;
      for (const { ino, start, end } of this.#evictor.candidates(usedBeforeMs, (extent) =>
        accept(fileOf(extent.ino)),
      )) {
        if (plan.bytes >= excess) break;
        plan.bytes += end - start;
        plan.files.add(fileOf(ino));
      }
      return plan;
    });
    return plans.reduce((most, plan) => (plan.bytes > most.bytes ? plan : most));
  }

  async #pruneNodes(request: PruneRequest, accept: (ino: number) => boolean): Promise<number> {
    const { kernel, clock } = this.#context;
    const targetBytes = request.all ? 0 : hardLimitOf(request);
    if (this.#evictor.usedBytes <= targetBytes) return 0;
    this.#evictor.askKernelToForget(accept);
    await kernel.settled();
    if (kernel.isAttached) await sleep(clock, FORGET_WAIT_MS);
    return this.#evictor.evictNodes(targetBytes, accept);
  }

  /** The cached nodes at and below the path. The server is not asked, since what is not cached needs no pruning. */
  #cachedBelow(path: Name): Set<number> {
    const { store } = this.#context;
    let ino = ROOT_INO;
    for (const name of splitPath(path)) {
      const found = store.nodes.find(ino) && store.lookup({ folder: ino, name });
      if (found === MISSING) throw new FsError('ENOENT', `the export has no ${showName(path)}`);
      if (found === undefined) return new Set();
      ino = found;
    }
    return store.subtree(ino);
  }
}
