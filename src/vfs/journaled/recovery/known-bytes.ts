/**
 * Tells whether a file on the server holds only bytes that this cache has had there. A power cut can leave each page as
 * it was at any moment since the last flush, so every version that the cache still knows counts.
 */
import { alignedPieces, type Range } from '../../../base/bytes.js';
import { idOf } from '../../../journal/records.js';
import { type CachedNode, sizeOf } from '../../../store/nodes.js';
import type { ReplacedRun } from '../../../store/replaced-bytes.js';
import type { Store } from '../../../store/store.js';
import { Base, bytesCovered } from '../write/base.js';
import type { Found, ServerView } from './server-view.js';

const PAGE_BYTES = 4096;

const within = (one: Range, other: Range): Range => ({
  start: Math.max(one.start, other.start),
  end: Math.min(one.end, other.end),
});

export class KnownBytes {
  readonly #store: Store;
  readonly #node: CachedNode;
  readonly #written: Range[];
  readonly #base: Base | undefined;

  /** `written` are the ranges of the writes in doubt. A file that those operations create has no base. */
  constructor(store: Store, node: CachedNode, written: Range[], hasBase: boolean) {
    this.#store = store;
    this.#node = node;
    this.#written = written;
    this.#base = hasBase ? new Base(store, node.ino) : undefined;
  }

  async makeUp(view: ServerView, found: Found): Promise<boolean> {
    const { extents } = this.#store;
    const { ino, liveness } = this.#node;
    const whole = { start: 0, end: found.state.attributes.size };
    // No operation will change the parts that are not cached, so whoever wrote them loses nothing.
    const spared =
      liveness === 'unlinked' ? [] : extents.gaps(ino, within(whole, { start: 0, end: sizeOf(this.#node) }));
    for (const range of extents.gaps(ino, whole, spared))
      if (!(await view.everyPiece(idOf(found), range, (piece, data) => this.#explain(piece, data)))) return false;
    return true;
  }

  /** For a range that a single write has changed: whether it holds neither that write's bytes nor those it is known to have had. */
  async areReplacedIn(view: ServerView, found: Found, written: Range): Promise<boolean> {
    const range = within(written, { start: 0, end: found.state.attributes.size });
    const old = within(range, { start: 0, end: this.#base?.size ?? 0 });
    const runs = old.start < old.end ? (this.#base?.runsIn(old) ?? []) : [];
    if (bytesCovered(runs.filter(({ bytes }) => bytes)) < old.end - old.start) return false;
    return !(await view.everyPiece(idOf(found), range, (piece, data) => this.#explain(piece, data)));
  }

  #explain(piece: Range, data: Buffer): boolean {
    const isKnown = new Uint8Array(data.length);
    const byteAt = (offset: number): number | undefined => data[offset - piece.start];
    for (const run of this.#versionsOf(piece)) {
      for (const page of alignedPieces(within(run, piece), PAGE_BYTES)) {
        // Appends share a run with the bytes before them, so a page may have only the run's beginning.
        let end = page.start;
        while (end < page.end && byteAt(end) === (run.data?.[end - run.start] ?? 0)) end++;
        isKnown.fill(1, page.start - piece.start, end - piece.start);
      }
    }
    // A write that the cut took back leaves zeros where the file has grown.
    for (const { start, end } of this.#written.map((range) => within(range, piece)))
      for (let offset = start; offset < end; offset++) if (byteAt(offset) === 0) isKnown[offset - piece.start] = 1;
    return !isKnown.includes(0);
  }

  #versionsOf(piece: Range): ReplacedRun[] {
    const { extents, replaced } = this.#store;
    const { ino } = this.#node;
    const cached = extents.overlapping(ino, piece).map((extent) => {
      const range = within(extent, piece);
      return { ...range, bytes: extents.readWhole(ino, range) };
    });
    const runs = [...cached, ...(this.#base?.runsIn(piece) ?? [])];
    return [
      ...runs.flatMap(({ start, end, bytes }) => (bytes ? { start, end, data: bytes } : [])),
      ...replaced.overlapping(ino, piece),
    ];
  }
}
