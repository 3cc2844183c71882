import { KiB } from '../../base/bytes.js';
import type { Blob } from './blob-job.js';

/** No block is longer. */
const BUFFER_BYTES = 128 * KiB;
const BLOCKS_PER_JOB = { least: 4, most: 16 };
/** Ids are shared with the blocks of `cache.db`, so a stream skips a few. */
const MAX_STEP = 8;

/**
 * Chooses the blocks to read before they are asked for, and holds them. The blocks of a file that was fetched or written in
 * order have ascending ids. A block never changes and its id is not used again, so what is held cannot be stale.
 */
export class BlockReadahead {
  readonly #held = new Map<number, Buffer>();
  #lastId = 0;
  #askedTo = 0;
  #runLength = 0;

  noteRead(id: number): void {
    const follows = id > this.#lastId && id <= this.#lastId + MAX_STEP;
    if (!follows) this.reset();
    [this.#lastId, this.#askedTo] = [id, Math.max(this.#askedTo, id)];
    this.#runLength++;
    for (const heldId of this.#held.keys()) if (heldId < id) this.#held.delete(heldId);
  }

  take(id: number): Buffer | undefined {
    const data = this.#held.get(id);
    this.#held.delete(id);
    return data;
  }

  /** The ids that are due, with buffers to read them into. */
  next(): Blob[] | undefined {
    const count = Math.min(this.#runLength, BLOCKS_PER_JOB.most);
    if (count < BLOCKS_PER_JOB.least || this.#askedTo - this.#lastId > 2 * count) return undefined;
    return Array.from({ length: count }, () => ({ id: ++this.#askedTo, data: Buffer.allocUnsafeSlow(BUFFER_BYTES) }));
  }

  add(blobs: Blob[]): void {
    for (const { id, data } of blobs) if (id >= this.#lastId && id <= this.#askedTo) this.#held.set(id, data);
  }

  reset(): void {
    this.#held.clear();
    this.#askedTo = this.#runLength = 0;
  }
}
