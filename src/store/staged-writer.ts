import { alignedPieces, isAllZeros, MiB } from '../base/bytes.js';
import { BLOCK_BYTES, type Blocks, type EarlyBlock, MIN_BULK_BYTES } from './blocks.js';
import type { Staged, Staging } from './staging.js';

/** A read of the bulk file waits for a job, so a job is kept to some hundredths of a second. */
const MAX_JOB_BYTES = 16 * MiB;

/**
 * Commits staged bytes to the bulk file in the background, as early blocks. To store a piece then takes only its rows: its
 * bytes are written once, and neither to the redo log nor by the event loop.
 */
export class StagedWriter {
  readonly #staging: Staging;
  readonly #blocks: Blocks;
  /** By piece, and by where each block starts in the file. */
  readonly #early = new Map<Staged, Map<number, EarlyBlock>>();

  constructor(staging: Staging, blocks: Blocks) {
    this.#staging = staging;
    this.#blocks = blocks;
    staging.onRemove((piece) => {
      for (const block of this.#early.get(piece)?.values() ?? []) blocks.dropEarly(block);
      this.#early.delete(piece);
    });
  }

  /** Starts a job for the oldest pieces that have had none, if they hold `leastBytes`. Call it between transactions. */
  start(leastBytes: number): boolean {
    const pieces: Staged[] = [];
    let bytes = 0;
    for (const piece of this.#staging) {
      if (bytes >= MAX_JOB_BYTES) break;
      if (this.#early.has(piece)) continue;
      pieces.push(piece);
      bytes += piece.data.length;
    }
    if (bytes < Math.max(1, leastBytes) || !this.#blocks.canWriteEarly) return false;
    const parts = pieces.flatMap((piece) =>
      [...alignedPieces(piece, BLOCK_BYTES)]
        .map(({ start, end }) => ({ piece, start, data: piece.data.subarray(start - piece.start, end - piece.start) }))
        .filter(({ data }) => data.length >= MIN_BULK_BYTES && !isAllZeros(data)),
    );
    const blocks = this.#blocks.writeEarly(parts.map(({ data }) => data));
    for (const piece of pieces) this.#early.set(piece, new Map());
    parts.forEach(({ piece, start }, index) => this.#early.get(piece)?.set(start, blocks[index] as EarlyBlock));
    return true;
  }

  /** Gives a row to the piece's early block at that offset, and returns its id. Undefined if there is none on disk. */
  keep(piece: Staged, start: number): number | undefined {
    const block = this.#early.get(piece)?.get(start);
    return block && this.#blocks.keepEarly(block) ? block.id : undefined;
  }
}
