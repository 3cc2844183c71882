import { isFolder } from '../../base/attributes.js';
import { sleep } from '../../base/clock.js';
import { hasCode, isDefinitive } from '../../base/errors.js';
import type { Session } from '../../remote/session.js';
import { WHOLE_FILE } from '../../store/extents.js';
import { modeOf } from '../../store/nodes.js';
import type { FetchSource } from './read/fetch-scheduler.js';
import type { Context } from '../cache/context.js';
import type { Fetcher } from './read/fetcher.js';
import type { Merger } from '../cache/merger.js';
import { Gone } from './read/queries.js';
import { Recovery } from './recovery/recovery.js';

const RETRY_MS = 1000;
/** Nothing is shipped during a resync, so a folder that keeps failing must not keep the resync from ending. */
const MAX_FAILURES = 5;

/**
 * Fetches stale nodes again. A resync is one long revalidation: it starts at the root, and each listing matches the
 * subfolders, which become stale in turn. Recovery runs when no stale node is left, and nodes that are still unmatched
 * after that are lost.
 */
export class Revalidator implements FetchSource {
  readonly #context: Context;
  readonly #fetcher: Fetcher;
  readonly #merger: Merger;
  readonly #onResynced: () => void;
  readonly #running = new Set<number>();
  /** Nodes that were marked stale after their last revalidation began. */
  readonly #newlyStale = new Set<number>();
  readonly #failures = new Map<number, number>();
  readonly #recovery: Recovery;
  #isRecovering = false;
  #queue: number[] = [];

  constructor(context: Context, fetcher: Fetcher, merger: Merger, onResynced: () => void) {
    this.#context = context;
    this.#fetcher = fetcher;
    this.#merger = merger;
    this.#onResynced = onResynced;
    this.#recovery = new Recovery(context, merger);
  }

  get isIdle(): boolean {
    const { header, nodes } = this.#context.store;
    return !header.fields.resyncing && nodes.staleInos(1).length === 0;
  }

  noteStale(ino: number): void {
    this.#newlyStale.add(ino);
  }

  next(session: Session): Promise<void> | undefined {
    const { nodes, header } = this.#context.store;
    if (this.#queue.length === 0)
      this.#queue = nodes.staleInos(this.#running.size + 256).filter((ino) => !this.#running.has(ino));
    const ino = this.#queue.pop();
    if (ino !== undefined) return this.#revalidate(ino);
    if (!header.fields.resyncing || this.#running.size > 0 || this.#isRecovering) return undefined;
    if (this.#recovery.isNeeded) return this.#recover(session);
    this.#finishResync();
    return undefined;
  }

  async #recover(session: Session): Promise<void> {
    this.#isRecovering = true;
    try {
      await this.#recovery.step(session);
    } catch (error) {
      if (!session.isOpen) return;
      this.#context.report(error);
      await sleep(this.#context.clock, RETRY_MS);
    } finally {
      this.#isRecovering = false;
    }
  }

  async #revalidate(ino: number): Promise<void> {
    const { store, link, clock } = this.#context;
    const node = store.nodes.find(ino);
    if (!node?.stale || node.id === 0) return;
    this.#running.add(ino);
    try {
      // A listing that began before the node became stale proves nothing, so let that listing end first.
      if (this.#fetcher.isListing(ino)) await this.#fetcher.list(ino);
      this.#newlyStale.delete(ino);
      await (isFolder(modeOf(node)) ? this.#fetcher.list(ino) : this.#fetcher.stat(ino));
      if (!this.#newlyStale.has(ino)) store.nodes.update(ino, { stale: false });
      this.#failures.delete(ino);
    } catch (error) {
      const failures = (this.#failures.get(ino) ?? 0) + (isDefinitive(error) ? 1 : 0);
      this.#failures.set(ino, failures);
      if (error instanceof Gone || hasCode(error, 'EACCES', 'EPERM', 'ENOENT', 'ENOTDIR') || failures >= MAX_FAILURES)
        store.transaction(() => this.#giveUp(ino, error instanceof Gone));
      else if (link.session) await sleep(clock, RETRY_MS);
    } finally {
      this.#running.delete(ino);
      link.changed.notify();
    }
  }

  /** For a node that cannot be revalidated. Forgets its entries, so that the next access asks the server. */
  #giveUp(ino: number, isGone: boolean): void {
    const { store, kernel } = this.#context;
    const node = store.nodes.find(ino);
    this.#failures.delete(ino);
    if (!node) return;
    if (isGone) this.#merger.lose(node);
    store.nodes.update(ino, { stale: false, listed: false });
    kernel.nodeChanged(ino, WHOLE_FILE);
    for (const { name } of store.entries.list(ino)) {
      const entry = { folder: ino, name };
      if (store.oplog.index.namesEntry(entry)) continue;
      store.entries.forget(entry);
      kernel.entryChanged(entry, true);
    }
  }

  #finishResync(): void {
    const { store, link } = this.#context;
    store.transaction(() => {
      for (const ino of store.nodes.unmatchedInos()) {
        const node = store.nodes.update(ino, { backingId: '' });
        if (node.liveness === 'alive') this.#merger.lose(node);
      }
      store.header.update({ resyncing: 0, matchesByName: 0 });
    });
    this.#onResynced();
    link.changed.notify();
  }
}
