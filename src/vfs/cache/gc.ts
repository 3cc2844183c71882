import { isFolder } from '../../base/attributes.js';
import { MiB } from '../../base/bytes.js';
import { type Cancel, Debouncer, every, sleep } from '../../base/clock.js';
import { Mutex } from '../../base/waiting.js';
import { changesContent } from '../../journal/operations.js';
import { MISSING } from '../../store/entries.js';
import { exchangeAround } from '../../store/exchanges.js';
import { WHOLE_FILE } from '../../store/extents.js';
import { KEEP_DISCARDED_MS } from '../../store/kept-versions.js';
import { modeOf } from '../../store/nodes.js';
import type { Context } from './context.js';
import type { Evictor } from './evictor.js';
import type { Merger } from './merger.js';
import { bequeathSnapshot } from './rewind.js';
import { isRepacked } from './repacking.js';

const COLLECT_DELAY_MS = 200;
const PERIOD_MS = 30_000;
const IDS_PER_REPORT = 50_000;
/** Free database pages that exceed the cache's limit by more than this are returned to the filesystem. */
const SLACK_BYTES = 2 * MiB;

/**
 * Maintains the cache in the background: removes the nodes of dead objects and expired versions, enforces the size
 * limit, and reports evicted objects to the controller, so that it stops sending their records.
 */
export class GarbageCollector {
  readonly #context: Context;
  readonly #merger: Merger;
  readonly #evictor: Evictor;
  readonly #collecting: Debouncer;
  readonly #reporting = new Mutex();
  /** Dead nodes that only wait for their operations. Offline they pile up, and must not be examined again and again. */
  #waiting = new Set<number>();
  #stopTimer: Cancel | undefined;

  constructor(context: Context, merger: Merger, evictor: Evictor) {
    this.#context = context;
    this.#merger = merger;
    this.#evictor = evictor;
    this.#collecting = new Debouncer(
      context.clock,
      () => void this.collect().catch((error: unknown) => context.report(error)),
    );
  }

  start(): void {
    this.#stopTimer = every(this.#context.clock, PERIOD_MS, () => this.request());
    this.request();
  }

  stop(): void {
    this.#stopTimer?.();
    this.#stopTimer = undefined;
    this.#collecting.cancel();
  }

  request(): void {
    if (this.#stopTimer) this.#collecting.request(COLLECT_DELAY_MS);
  }

  async collect(): Promise<void> {
    const { store, clock } = this.#context;
    const { database } = store;
    this.removeDeadNodes();
    store.versions.expire(clock.now() - KEEP_DISCARDED_MS);
    store.transaction(() => this.#merger.suspects.dropUnneeded());
    store.saveUse();
    this.#evictor.makeRoom(0);
    while (this.#stopTimer && store.versions.dropAbandoned()) await sleep(clock, 0);
    const isOversized = (): boolean =>
      database.freeBytes > SLACK_BYTES &&
      this.#evictor.usedBytes + database.freeBytes > this.#evictor.limitBytes + SLACK_BYTES;
    while (this.#stopTimer && isOversized() && store.shrink()) await sleep(clock, 0);
    // A busy cache would only fill its logs again.
    while (this.#stopTimer && this.#evictor.isIdle && this.#evictor.shouldTrim && store.shrink()) await sleep(clock, 0);
    if (this.#stopTimer && !this.#evictor.isIdle && this.#evictor.shouldTrim) this.request();
    // Shrinking and pruning give up the reserve, and a cache that is only read would not take it again.
    if (this.#stopTimer && store.bulk.owedBytes > 0) {
      store.yieldBulkSpace();
      store.bulk.keepReserve();
    }
    await this.#reporting.run(() => this.#reportDropped());
  }

  /** Frees all that can still be freed for a writer who would otherwise get ENOSPC. */
  sweep(): void {
    this.removeDeadNodes();
    this.#evictor.yieldVersions();
  }

  /** Removes the unlinked and lost nodes that neither the kernel nor any operation needs. */
  removeDeadNodes(): void {
    const { store, kernel } = this.#context;
    const all = store.nodes.deadInos();
    this.#waiting = new Set(all.filter((ino) => this.#waiting.has(ino) && store.isNeeded(ino)));
    const dead = all.filter((ino) => !kernel.holds(ino) && !this.#waiting.has(ino));
    while (dead.length > 0) store.transaction(() => dead.splice(-256).forEach((ino) => this.#removeIfUnused(ino)));
  }

  #removeIfUnused(ino: number): void {
    const { store } = this.#context;
    const { oplog } = store;
    const node = store.nodes.get(ino);
    const isEmptied = node.liveness === 'unlinked' && this.#dropUnsentContent(ino);
    if (isEmptied && store.isNeeded(ino)) this.#waiting.add(ino);
    // Unsent or unflushed work may yet have to recreate a lost folder, and the folders above it.
    const hasWork = oplog.index.changes + store.unflushed.count > 0;
    if (store.isNeeded(ino) || (node.liveness === 'lost' && isFolder(modeOf(node)) && hasWork)) return;
    for (const entry of store.entries.entriesOf(ino)) this.#merger.setEntry(entry, MISSING);
    bequeathSnapshot(store, ino);
    store.bases.bequeath(store.nodes.get(ino));
    store.removeNode(ino);
  }

  /** Returns false if some of it must stay for now. */
  #dropUnsentContent(ino: number): boolean {
    const { oplog, extents, bases, originals, replaced, nodes } = this.#context.store;
    const own = oplog.ofNode(ino);
    // Without its bytes the file would replace another as an empty one, and what follows it may be refused.
    const replaces = own.some(
      (row) => row.operation.kind === 'rename' && (row.operation.replaced || exchangeAround(oplog, row)),
    );
    if (replaces || (own.length > 0 && isRepacked(this.#context.store, nodes.get(ino).lastEntry))) return false;
    const edits = own.filter(({ operation }) => changesContent(operation));
    const hasShippedEdits = edits.some(({ sequence }) => sequence !== null);
    if (!hasShippedEdits && this.#context.store.isNeeded(ino)) replaced.keep(ino, WHOLE_FILE);
    if (!hasShippedEdits && oplog.index.countOnNode(ino) > 0) {
      // The file that replaces this one may be waiting to be shipped, as a delta against it.
      const node = nodes.get(ino);
      bases.retireForRewrite(node);
      originals.keep(node, WHOLE_FILE);
    }
    for (const row of edits) if (row.sequence === null) oplog.cancel(row);
    if (!hasShippedEdits) extents.cut(ino, WHOLE_FILE);
    return !hasShippedEdits;
  }

  async #reportDropped(): Promise<void> {
    const { store, link } = this.#context;
    const { eviction, nodes } = store;
    const { session } = link;
    while (session?.isOpen) {
      const ids = eviction.dropped(IDS_PER_REPORT);
      if (ids.length === 0) return;
      // A power cut here must not bring back nodes whose records the controller has stopped sending.
      await store.database.makeDurable();
      const isReported = await session.drop(ids).then(
        () => true,
        (error: unknown) => (session.isOpen ? Promise.reject(error as Error) : false),
      );
      if (!isReported || link.session !== session) return;
      store.transaction(() => {
        eviction.clearDropped(ids);
        // If an object was fetched again meanwhile, the report may have cancelled this cache's new interest in it.
        for (const id of ids) {
          const refetched = nodes.withId(id);
          if (refetched) this.#merger.markStale(refetched.ino);
        }
      });
    }
  }
}
