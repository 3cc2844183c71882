/**
 * Reads files that the server has lost from the descriptors that the controller retains. It also fetches the rest of such
 * files, and of running programs, and keeps that from eviction. They then outlive a gap, a restart of the controller and
 * an overwrite in place.
 */
import { alignedPieces, MiB, type Range } from '../../../base/bytes.js';
import type { Cancel } from '../../../base/clock.js';
import { hasCode, isExpected } from '../../../base/errors.js';
import { Mutex } from '../../../base/waiting.js';
import { MAX_PAYLOAD_BYTES } from '../../../journal/control-tree.js';
import { WHOLE_FILE } from '../../../store/extents.js';
import { type CachedNode, sizeOf } from '../../../store/nodes.js';
import { type Context, Offline } from '../../cache/context.js';
import type { Evictor } from '../../cache/evictor.js';
import type { Fetcher } from './fetcher.js';
import { Gone } from './queries.js';

/** Rescued files take no more than this together, nor more than a quarter of the cache. */
const MAX_RESCUED_BYTES = 256 * MiB;

export class Rescuer {
  /** For each file that is being rescued, or has been: ends its protection from eviction. */
  readonly #rescued = new Map<number, Cancel>();
  readonly #givenUp = new Set<number>();
  readonly #fetching = new Mutex();
  readonly #pending = new Set<number>();

  constructor(
    private readonly context: Context,
    private readonly fetcher: Fetcher,
    private readonly evictor: Evictor,
    private readonly options: { fetchesPrograms: boolean; onRescued: () => void },
  ) {}

  /** Whether nothing more would come of passing the lost file to `rescue`. */
  has(ino: number): boolean {
    const { store } = this.context;
    return this.#pending.has(ino) || this.#givenUp.has(ino) || store.isWhole(store.nodes.get(ino));
  }

  /** Sets the files to rescue, the most urgent first. */
  rescue(inos: number[]): void {
    const { nodes } = this.context.store;
    let room = Math.min(MAX_RESCUED_BYTES, this.evictor.limitBytes / 4);
    for (const ino of [...this.#rescued.keys(), ...this.#givenUp]) this.forget(ino);
    for (const ino of new Set(inos)) {
      const size = sizeOf(nodes.get(ino));
      if (size > room) {
        this.#givenUp.add(ino);
        continue;
      }
      room -= size;
      this.#rescued.set(ino, this.evictor.spareBytes(ino, WHOLE_FILE));
      if (!this.#pending.has(ino)) void this.#complete(ino);
    }
  }

  /** Resolves once the fetches that have been asked for so far have ended. */
  settled(): Promise<void> {
    return this.#fetching.run(async () => undefined);
  }

  forget(ino: number): void {
    this.#rescued.get(ino)?.();
    this.#rescued.delete(ino);
    this.#givenUp.delete(ino);
  }

  stop(): void {
    for (const ino of [...this.#rescued.keys()]) this.forget(ino);
  }

  /** Reads a range of a file that is gone. The bytes are not stored, since those of a lost file cannot be evicted. */
  async read(ino: number, range: Range): Promise<Buffer> {
    const { nodes, extents } = this.context.store;
    const node = nodes.get(ino);
    const data = Buffer.concat(
      await Promise.all([...alignedPieces(range, MAX_PAYLOAD_BYTES)].map((piece) => this.#fetchRemoved(node, piece))),
    );
    // Programs here may have written to the file, or cut it.
    const wanted = { start: range.start, end: Math.max(range.start, Math.min(range.end, sizeOf(nodes.get(ino)))) };
    const held = extents.overlapping(ino, wanted);
    const merged = Buffer.from(extents.read(ino, wanted, held));
    for (const { start, end } of extents.gaps(ino, wanted, held)) {
      if (end - range.start > data.length) throw new Gone();
      data.copy(merged, start - range.start, start - range.start, end - range.start);
    }
    return merged;
  }

  async #fetchRemoved({ id, dataVersion }: CachedNode, { start, end }: Range): Promise<Buffer> {
    const { link, store } = this.context;
    const { session } = link;
    if (id === 0 || !store.header.can('retention')) throw new Gone();
    if (!session) throw new Offline(link);
    return session.readRemoved({ id, dataVersion, offset: start, length: end - start }).catch((error: unknown) => {
      throw session.isOpen ? error : new Offline(link);
    });
  }

  /** After a failure the file is tried again at the next survey. A program that needs the bytes gets the error itself. */
  async #complete(ino: number): Promise<void> {
    this.#pending.add(ino);
    try {
      await this.#fetching.run(() => this.#fetchRest(ino));
    } catch (error) {
      if (!isExpected(error)) this.context.report(error);
      if (hasCode(error, 'ESTALE')) this.#givenUp.add(ino);
    } finally {
      this.#pending.delete(ino);
    }
  }

  async #fetchRest(ino: number): Promise<void> {
    const { store } = this.context;
    const gaps = this.#rescued.has(ino) ? store.extents.gaps(ino, { start: 0, end: sizeOf(store.nodes.get(ino)) }) : [];
    for (const piece of gaps.flatMap((gap) => [...alignedPieces(gap, MAX_PAYLOAD_BYTES)])) {
      const node = store.nodes.get(ino);
      if (node.liveness !== 'lost') {
        if (!this.options.fetchesPrograms) return;
        await this.fetcher.fill(ino, store.extents.gaps(ino, piece));
      } else {
        const data = await this.#fetchRemoved(node, piece);
        if (!this.#rescued.has(ino)) return;
        const now = store.nodes.get(ino);
        if (now.liveness !== 'lost' || now.id !== node.id || store.isNeeded(ino)) return;
        this.evictor.keepIfRoom(ino, piece.start, data.subarray(0, Math.max(0, sizeOf(now) - piece.start)));
      }
      if (!this.#rescued.has(ino)) return;
    }
    if (gaps.length > 0) this.options.onRescued();
  }
}
