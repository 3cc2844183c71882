import { LRUCache } from 'lru-cache';
import { KiB, MiB, type Range } from '../../../base/bytes.js';
import { MAX_PAYLOAD_BYTES } from '../../../journal/control-tree.js';
import type { Session } from '../../../remote/session.js';
import { BLOCK_BYTES } from '../../../store/extents.js';
import { type CachedNode, sizeOf } from '../../../store/nodes.js';
import type { FetchScheduler, FetchSource } from './fetch-scheduler.js';
import type { Context } from '../../cache/context.js';
import type { Evictor } from '../../cache/evictor.js';
import type { Fetcher } from './fetcher.js';

/** How far to read ahead at the start of a file. This also gives the first measurement of the link. */
const OPENING_BYTES = 512 * KiB;
/** A program that has read this much in a row is taken to want the rest. */
const STREAMING_BYTES = 256 * KiB;
const AHEAD_FACTOR = 128;
/** Below the limit on staged bytes, so that a stream is served from memory and not read back from the disk. */
const MAX_AHEAD_BYTES = 36 * MiB;
/** The kernel sends the reads of one stream a little out of order. */
const REORDERING_BYTES = MiB;

/** The size of a background request: small enough that several fit the window, so that the link is never idle. */
export function requestBytes({ downloads }: Session): number {
  return Math.max(BLOCK_BYTES, Math.min(MAX_PAYLOAD_BYTES, downloads.bytes / 4 / downloads.lanes));
}

interface Stream {
  /** The range that the program has read sequentially. */
  read: Range;
  /** Everything before this offset has been requested. */
  askedTo: number;
  wantedTo: number;
}

/** Fetches ahead of a program that reads a file sequentially. */
export class Readahead implements FetchSource {
  readonly #context: Context;
  readonly #fetcher: Fetcher;
  readonly #evictor: Evictor;
  readonly #scheduler: FetchScheduler;
  readonly #streams = new LRUCache<number, Stream>({ max: 32 });
  /** The file that last got a large opening, until some file has been streamed. */
  #doubtedIno: number | undefined;

  constructor(context: Context, fetcher: Fetcher, evictor: Evictor, scheduler: FetchScheduler) {
    this.#context = context;
    this.#fetcher = fetcher;
    this.#evictor = evictor;
    this.#scheduler = scheduler;
  }

  noteRead(node: CachedNode, range: Range): void {
    if (sizeOf(node) <= BLOCK_BYTES) return;
    let stream = this.#streams.get(node.ino);
    if (!stream || Math.abs(range.start - stream.read.end) > REORDERING_BYTES || range.start === 0) {
      this.#streams.set(node.ino, (stream = { read: { ...range }, askedTo: range.end, wantedTo: 0 }));
    }
    const { read } = stream;
    const follows = range.start <= read.end + 2 * BLOCK_BYTES && range.end > read.start;
    if (!follows) read.start = range.start;
    read.end = follows ? Math.max(read.end, range.end) : range.end;
    const runBytes = read.end - read.start;
    if (runBytes >= STREAMING_BYTES) this.#doubtedIno = undefined;
    const ahead =
      runBytes >= STREAMING_BYTES ? runBytes * AHEAD_FACTOR : read.start === 0 ? this.#openingBytes(node, runBytes) : 0;
    const share = this.#evictor.limitBytes / 4 / this.#activeStreams();
    stream.askedTo = Math.max(stream.askedTo, read.end);
    stream.wantedTo = Math.min(sizeOf(node), read.end + Math.floor(Math.min(ahead, MAX_AHEAD_BYTES, share)));
    if (stream.wantedTo > stream.askedTo) this.#scheduler.run();
  }

  next(session: Session): Promise<void> | undefined {
    for (const [ino, stream] of this.#streams.entries()) {
      const node = this.#context.store.nodes.find(ino);
      const end = Math.min(stream.wantedTo, node ? sizeOf(node) : 0);
      if (end <= stream.askedTo) continue;
      const bytes = this.#fetcher.requestBytesFor(ino, requestBytes(session));
      // Waiting until a whole request is due keeps requests large. Near the program's position, sooner matters more.
      const leastBytes = (): number =>
        stream.askedTo - stream.read.end > 4 * bytes ? bytes : Math.min(bytes, OPENING_BYTES / 2);
      const isDue = (): boolean => end - stream.askedTo >= (node && end === sizeOf(node) ? 1 : leastBytes());
      while (isDue()) {
        const span = { start: stream.askedTo, end: Math.min(end, stream.askedTo + 2 * bytes) };
        const wanted = this.#fetcher.firstWanted(ino, span, bytes);
        stream.askedTo = (wanted ?? span).end;
        if (wanted && this.#evictor.makeRoom(wanted.end - wanted.start)) return this.#fetcher.fill(ino, [wanted]);
      }
    }
    return undefined;
  }

  /**
   * A program that asks for a whole block at once probably reads on, and gets all that the link carries in a round trip. After
   * one that did not, no file gets that until a program has streamed again. A file that the usual opening covers
   * wastes nothing more, and so casts no doubt.
   */
  #openingBytes(node: CachedNode, runBytes: number): number {
    const { ino } = node;
    const isLarge = sizeOf(node) > runBytes + OPENING_BYTES;
    if (!isLarge || runBytes < BLOCK_BYTES || (this.#doubtedIno ?? ino) !== ino) return OPENING_BYTES;
    this.#doubtedIno = ino;
    return Math.max(OPENING_BYTES, this.#context.link.session?.downloads.bytes ?? 0);
  }

  #activeStreams(): number {
    let count = 0;
    for (const [ino, { read }] of this.#streams.entries()) {
      const node = this.#context.store.nodes.find(ino);
      if (node && read.end < sizeOf(node) && read.end - read.start >= STREAMING_BYTES) count++;
    }
    return Math.max(1, Math.min(count, 4));
  }
}
