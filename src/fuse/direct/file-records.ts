import { type Clock, Debouncer } from '../../base/clock.js';
import { DenseMap } from '../../base/dense-map.js';
import { FilePages, SUMMARIES } from './file-pages.js';

/** What is known of the size that the kernel has for a file. */
export interface Sizes {
  /** No cached page has padding zeros below this offset. */
  safe: number;
  /** The kernel may have any size up to this. */
  highest: number;
  /** The kernel has at least this size. It ignores a reply's attributes if anything has touched them since the request. */
  lowest: number;
  /** How many replies have carried a size below `highest` since it was last reset. */
  smallerReplies: number;
}

export interface FileRecord {
  sizes?: Sizes;
  pages?: FilePages;
}

/** After this many new records, the idle ones are packed. */
const RECORDS_PER_PACKING = 4096;
/** The packed number must be exact. */
const MAX_PACKED_SIZE = Number.MAX_SAFE_INTEGER / (4 * SUMMARIES);

/**
 * The page guard's record of each file that the kernel holds. The kernel can hold millions, so the record of an idle file is
 * packed into one number. What that loses is taken at its worst, which costs a wait or an invalidation at most.
 */
export class FileRecords {
  readonly #clock: Clock;
  readonly #records = new Map<number, FileRecord>();
  readonly #packed = new DenseMap();
  /** Packing runs between requests, so only a request that waits can be holding a record. Its pages are then not idle. */
  readonly #packing: Debouncer;
  #packAbove = RECORDS_PER_PACKING;

  constructor(clock: Clock) {
    this.#clock = clock;
    this.#packing = new Debouncer(clock, () => this.packIdle());
  }

  find(ino: number): FileRecord | undefined {
    return this.#records.get(ino) ?? (this.#packed.has(ino) ? this.ensure(ino) : undefined);
  }

  ensure(ino: number): FileRecord {
    let record = this.#records.get(ino);
    if (record) return record;
    const packed = this.#packed.get(ino);
    this.#packed.delete(ino);
    this.#records.set(ino, (record = packed === undefined ? {} : this.#unpack(packed)));
    if (this.#records.size > this.#packAbove) this.#packing.request(0);
    return record;
  }

  delete(ino: number): void {
    if (!this.#records.delete(ino)) this.#packed.delete(ino);
  }

  packIdle(): void {
    for (const [ino, { sizes, pages }] of this.#records) {
      const summary = pages ? pages.summary : 0;
      if (!sizes || summary === undefined) continue;
      const { safe, highest, lowest, smallerReplies } = sizes;
      if (safe !== highest || lowest > safe || smallerReplies > 0 || safe > MAX_PACKED_SIZE) continue;
      this.#packed.set(ino, (2 * safe + Number(lowest === safe)) * SUMMARIES + summary);
      this.#records.delete(ino);
    }
    this.#packAbove = this.#records.size + RECORDS_PER_PACKING;
  }

  #unpack(packed: number): FileRecord {
    const [summary, rest] = [packed % SUMMARIES, Math.floor(packed / SUMMARIES)];
    const size = Math.floor(rest / 2);
    return {
      sizes: { safe: size, highest: size, lowest: rest % 2 ? size : 0, smallerReplies: 0 },
      pages: summary === 0 ? undefined : new FilePages(this.#clock, summary),
    };
  }
}
