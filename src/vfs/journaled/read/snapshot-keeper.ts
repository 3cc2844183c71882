/** Decides when the snapshots of pinned files (store/snapshots.ts) are captured, and when they are released. */
import { sleep } from '../../../base/clock.js';
import { type CachedNode, sizeOf } from '../../../store/nodes.js';
import { type Context, Offline } from '../../cache/context.js';
import type { Evictor } from '../../cache/evictor.js';
import type { Fetcher } from './fetcher.js';
import { requestBytes } from './readahead.js';
import { SnapshotCapture } from './snapshot-capture.js';

export class SnapshotKeeper {
  readonly #context: Context;
  readonly #fetcher: Fetcher;
  readonly #evictor: Evictor;
  readonly #changing = new Set<number>();
  readonly #capturing = new Set<number>();

  constructor(context: Context, fetcher: Fetcher, evictor: Evictor) {
    this.#context = context;
    this.#fetcher = fetcher;
    this.#evictor = evictor;
  }

  /** The files that have changed too fast to be fetched, and have not been whole since. */
  get changing(): ReadonlySet<number> {
    return this.#changing;
  }

  /** Returns undefined if a capture of the file is under way, since it has only one draft. */
  capture(ino: number): Promise<void> | undefined {
    if (this.#capturing.has(ino)) return undefined;
    this.#changing.add(ino);
    this.#capturing.add(ino);
    return this.#capture(ino).finally(() => this.#capturing.delete(ino));
  }

  noteFetched(ino: number): void {
    const { store } = this.#context;
    const hasOlder = store.snapshots.inos.has(ino) || store.predecessors.byHeir.has(ino) || this.#changing.has(ino);
    const node = hasOlder ? store.nodes.find(ino) : undefined;
    // An empty file may be in the middle of being written.
    if (node && sizeOf(node) > 0) store.transaction(() => this.#releaseIfUnneeded(node));
  }

  releaseUnneeded(): void {
    const { store } = this.#context;
    for (const ino of [...store.snapshots.inos, ...store.predecessors.byHeir.keys()])
      store.transaction(() => this.#releaseIfUnneeded(store.nodes.get(ino)));
  }

  /** For a cache that cannot hold two versions of a file. Returns false if there is no snapshot left. */
  releaseOne(): boolean {
    const { store } = this.#context;
    const [ino] = store.snapshots.inos;
    if (ino !== undefined) store.transaction(() => store.releaseSnapshot(ino));
    return ino !== undefined;
  }

  async #capture(ino: number): Promise<void> {
    const { store, link, clock } = this.#context;
    // The change that calls for this is still being stored.
    await sleep(clock, 0);
    const [node, { session }] = [store.nodes.find(ino), link];
    if (!node?.pinned || !session || !store.header.can('deltas') || store.oplog.index.countOnNode(ino)) return;
    const capture = new SnapshotCapture(this.#context, this.#evictor, session, node);
    await capture.run(this.#fetcher.requestBytesFor(ino, requestBytes(session))).catch((error: unknown) => {
      throw session.isOpen ? error : new Offline(link);
    });
  }

  #releaseIfUnneeded(node: CachedNode): void {
    const { store } = this.#context;
    const isWhole = store.isWhole(node);
    // The snapshot of a file that has been replaced may yet pass to the new one.
    if (!isWhole && (node.pinned || node.liveness === 'lost')) return;
    store.releaseSnapshot(node.ino, isWhole ? sizeOf(node) : 0);
    this.#changing.delete(node.ino);
  }
}
