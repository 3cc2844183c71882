import { isFolder } from '../../base/attributes.js';
import { MiB } from '../../base/bytes.js';
import { type Cancel, Debouncer, every, sleep } from '../../base/clock.js';
import { Mutex } from '../../base/waiting.js';
import { changesContent } from '../../journal/operations.js';
import { MISSING } from '../../store/entries.js';
import { WHOLE_FILE } from '../../store/extents.js';
import { modeOf } from '../../store/nodes.js';
import type { Context } from './context.js';
import type { Evictor } from './evictor.js';
import type { Merger } from './merger.js';

const COLLECT_DELAY_MS = 200;
const ROUTINE_MS = 30_000;
const IDS_PER_REPORT = 50_000;
/** Free pages beyond the limit are given back once there are this many. */
const SLACK_BYTES = 2 * MiB;

/** Clears away the nodes of removed objects, and tells the controller what the cache no longer holds. */
export class GarbageCollector {
  readonly #context: Context;
  readonly #merger: Merger;
  readonly #evictor: Evictor;
  readonly #collecting: Debouncer;
  readonly #reporting = new Mutex();
  #stopRoutine: Cancel | undefined;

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
    this.#stopRoutine = every(this.#context.clock, ROUTINE_MS, () => this.request());
    this.request();
  }

  stop(): void {
    this.#stopRoutine?.();
    this.#stopRoutine = undefined;
    this.#collecting.cancel();
  }

  request(): void {
    if (this.#stopRoutine) this.#collecting.request(COLLECT_DELAY_MS);
  }

  async collect(): Promise<void> {
    const { store, clock } = this.#context;
    const { database } = store;
    this.sweep();
    store.transaction(() => this.#merger.dropSuspectContent());
    store.saveUse();
    this.#evictor.makeRoom(0);
    const isOversized = (): boolean =>
      database.freeBytes > SLACK_BYTES &&
      this.#evictor.usedBytes + database.freeBytes > this.#evictor.limitBytes + SLACK_BYTES;
    while (this.#stopRoutine && isOversized() && database.shrink()) await sleep(clock, 0);
    await this.#reporting.run(() => this.#reportDropped());
  }

  sweep(): void {
    const { store, kernel } = this.#context;
    const dead = store.nodes.deadInos().filter((ino) => !kernel.holds(ino));
    while (dead.length > 0) store.transaction(() => dead.splice(-256).forEach((ino) => this.#removeIfUnused(ino)));
  }

  #removeIfUnused(ino: number): void {
    const { store } = this.#context;
    const { oplog } = store;
    const node = store.nodes.get(ino);
    if (node.liveness === 'unlinked') this.#dropUnsentContent(ino);
    // Unsent work may yet need a lost folder, and those above it, to be made again.
    const hasWork = oplog.index.changes + store.unflushed.count > 0;
    if (store.isNeeded(ino) || (node.liveness === 'lost' && isFolder(modeOf(node)) && hasWork)) return;
    for (const entry of store.entries.entriesOf(ino)) this.#merger.setEntry(entry, MISSING);
    store.removeNode(ino);
  }

  #dropUnsentContent(ino: number): void {
    const { oplog, extents } = this.#context.store;
    const edits = oplog.ofNode(ino).filter(({ operation }) => changesContent(operation));
    for (const row of edits) if (row.sequence === null) oplog.cancel(row);
    if (edits.every(({ sequence }) => sequence === null)) extents.cut(ino, WHOLE_FILE);
  }

  async #reportDropped(): Promise<void> {
    const { store, link } = this.#context;
    const { eviction, nodes } = store;
    const { session } = link;
    while (session?.isOpen) {
      const ids = eviction.dropped(IDS_PER_REPORT);
      if (ids.length === 0) return;
      // A power cut must not bring back what the controller has stopped telling of.
      await store.database.makeDurable();
      const told = await session.drop(ids).then(
        () => true,
        (error: unknown) => (session.isOpen ? Promise.reject(error as Error) : false),
      );
      if (!told || link.session !== session) return;
      store.transaction(() => {
        eviction.clearDropped(ids);
        // One that was fetched again meanwhile may have lost the controller's interest after all.
        for (const id of ids) {
          const returned = nodes.withId(id);
          if (returned) this.#merger.markStale(returned.ino);
        }
      });
    }
  }
}
