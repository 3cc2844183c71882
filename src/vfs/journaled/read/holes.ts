/**
 * Learns where a sparse file's holes are, and caches them as runs of zeros, which take no room and need no fetching.
 * Only a file that has fewer blocks than its size needs is asked about.
 */
import { LRUCache } from 'lru-cache';
import { malformed, type Range } from '../../../base/bytes.js';
import { FsError } from '../../../base/errors.js';
import { decode } from '../../../base/layout.js';
import { holeMapLayout } from '../../../journal/holes.js';
import type { Answer } from '../../../journal/queries.js';
import { looksSparse, sizeOf } from '../../../store/nodes.js';
import type { Context } from '../../cache/context.js';
import type { Evictor } from '../../cache/evictor.js';
import type { Merger } from '../../cache/merger.js';
import type { Queries } from './queries.js';

const TYPICAL_MAP_BYTES = 256;

export class Holes {
  readonly #context: Context;
  readonly #queries: Queries;
  readonly #merger: Merger;
  readonly #evictor: Evictor;
  /** By file: the range whose holes were stored last, and for which version. */
  readonly #mapped = new LRUCache<number, Range & { id: number; dataVersion: number }>({ max: 256 });
  readonly #mapping = new Map<number, Promise<void>>();

  constructor(context: Context, queries: Queries, merger: Merger, evictor: Evictor) {
    this.#context = context;
    this.#queries = queries;
    this.#merger = merger;
    this.#evictor = evictor;
  }

  /** Whether the server may know of holes in the file. */
  mayHaveHoles(ino: number): boolean {
    const { store, link } = this.#context;
    const node = store.nodes.get(ino);
    return looksSparse(node) && node.id !== 0 && link.session !== undefined && store.header.can('holes');
  }

  /** Resolves to the parts of the range that are not holes, and not cached. */
  async dataIn(ino: number, range: Range): Promise<Range[]> {
    const { nodes, extents } = this.#context.store;
    await this.#map(ino, range.start);
    const inFile = { ...range, end: Math.min(range.end, sizeOf(nodes.get(ino))) };
    const zeros = extents.overlapping(ino, inFile).filter(({ block }) => block === null);
    return extents.gaps(ino, inFile, zeros).filter((part) => extents.gaps(ino, part).length > 0);
  }

  /** Has the file's holes asked for again. */
  forget(ino: number): void {
    this.#mapped.delete(ino);
  }

  /** As lseek(2) with SEEK_DATA or SEEK_HOLE. What cannot be asked about counts as data. */
  async seek(ino: number, offset: number, target: 'data' | 'hole'): Promise<number> {
    const { store, kernel } = this.#context;
    for (let [at, flushedTo] = [offset, offset]; ;) {
      const hole = await this.#nextHole(ino, at);
      if (at >= sizeOf(store.nodes.get(ino))) throw new FsError('ENXIO');
      if (target === 'hole') return hole.start;
      if (hole.start > at) return at;
      if (hole.end <= flushedTo) at = hole.end;
      else {
        // A mapping may have dirty pages there, which the kernel writes when they are invalidated.
        kernel.nodeChanged(ino, hole);
        await kernel.nodeSettled(ino);
        flushedTo = hole.end;
      }
    }
  }

  /** The end of the file counts as an empty hole. */
  async #nextHole(ino: number, offset: number): Promise<Range> {
    const { nodes, extents } = this.#context.store;
    for (let at = offset; ;) {
      const size = sizeOf(nodes.get(ino));
      const { start, end } = extents.firstZerosAfter(ino, offset) ?? { start: size, end: size };
      const hole = { start: Math.min(size, Math.max(offset, start)), end: Math.min(size, end) };
      const [gap] = this.mayHaveHoles(ino) ? extents.gaps(ino, { start: at, end: hole.start }) : [];
      if (!gap) return hole;
      await this.#map(ino, gap.start);
      at = this.#mappedAt(ino, gap.start)?.end ?? Infinity;
    }
  }

  #mappedAt(ino: number, offset: number): Range | undefined {
    const [mapped, { id, dataVersion }] = [this.#mapped.get(ino), this.#context.store.nodes.get(ino)];
    const isCurrent = mapped?.id === id && mapped.dataVersion === dataVersion;
    return isCurrent && mapped.start <= offset && offset < mapped.end ? mapped : undefined;
  }

  async #map(ino: number, offset: number): Promise<void> {
    // The query under way may cover this offset too.
    await this.#mapping.get(ino);
    if (this.#mappedAt(ino, offset)) return;
    const mapping =
      this.#mapping.get(ino) ??
      this.#queries
        .ask(ino, { kind: 'holes', offset }, TYPICAL_MAP_BYTES, (answer) => this.#store(ino, offset, answer))
        .finally(() => this.#mapping.delete(ino));
    this.#mapping.set(ino, mapping);
    await mapping;
  }

  #store(ino: number, start: number, { record, data }: Answer): void {
    const { extents, oplog } = this.#context.store;
    const { holes, end } = decode(holeMapLayout, data);
    if (holes.some((hole) => hole.start < start || hole.end > end)) throw malformed('a hole is outside its map');
    const node = this.#evictor.withRoomFor(data.length, () => {
      const merged = this.#merger.object(record);
      if (merged?.ino !== ino || merged.dataVersion !== record.state?.dataVersion || oplog.index.awaitsCopy(ino))
        return undefined;
      for (const hole of holes) {
        for (const gap of extents.gaps(ino, { ...hole, end: Math.min(hole.end, sizeOf(merged)) }))
          extents.addZeros(ino, gap, null);
      }
      return merged;
    });
    if (node) this.#mapped.set(ino, { start, end, id: node.id, dataVersion: node.dataVersion });
  }
}
