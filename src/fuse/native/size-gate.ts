/**
 * Keeps programs from reading zeros when a file grows or shrinks on the server.
 *
 * The kernel pads a file's last page with zeros. Told of a larger size, it takes the size first and drops the page only
 * afterwards, so a second reader can copy the padding in between. The direct driver drops the page beforehand, which
 * the library cannot do. But every read at the end of a file begins with a getattr. So a reply that tells of growth is
 * sent alone: once earlier readers have had time to finish, and before later ones may begin. The kernel may
 * ignore such a reply as outdated, so this goes on until it has read the padded page again.
 *
 * A read that finds a file shorter than the kernel thinks is padded too. The kernel then lowers its size, unless a
 * getattr has been answered meanwhile. So such a read is answered alone as well, or else fails.
 */
import { LRUCache } from 'lru-cache';
import type { Range } from '../../base/bytes.js';
import { type Clock, sleep } from '../../base/clock.js';
import { FsError } from '../../base/errors.js';
import type { NodeView } from '../../vfs/filesystem.js';

/** How long the kernel is given to finish with a reply. */
const SETTLE_MS = 10;

interface OpenFile {
  handles: number;
  /** The offset from which a page in the kernel may hold padding. */
  paddedFrom?: number;
  /** While a new size is being told: resolves once other replies may follow. */
  closed?: Promise<void>;
  readonly reads: Set<Read>;
}

/** What the kernel has been told since just before it sent a read. */
interface Read {
  highestSize: number;
  isOvertaken: boolean;
}

interface Told {
  size: number;
  /** Also covers the reply before, if that was so recent that the kernel may take the two in either order. */
  highestSize: number;
  timeMs: number;
}

export class SizeGate {
  readonly #clock: Clock;
  /** Only open files matter, since the kernel drops a file's pages whenever it is opened. */
  readonly #files = new Map<number, OpenFile>();
  /** The last size that the kernel got for each file. An open does not tell it one. */
  readonly #told = new LRUCache<number, Told>({ max: 4096 });

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  noteOpened(ino: number): void {
    const file = this.#files.get(ino) ?? { handles: 0, reads: new Set() };
    file.handles++;
    this.#files.set(ino, file);
  }

  noteReleased(ino: number): void {
    const file = this.#files.get(ino);
    if (file && --file.handles === 0) this.#files.delete(ino);
  }

  /** Serves a READ. `read` resolves to the number of bytes. */
  async read(ino: number, range: Range, read: () => Promise<number>): Promise<number> {
    const file = this.#files.get(ino) as OpenFile;
    const told = this.#told.get(ino);
    const watched = { highestSize: told?.highestSize ?? 0, isOvertaken: this.#isRecent(told) };
    file.reads.add(watched);
    const count = await read().finally(() => file.reads.delete(watched));
    const end = range.start + count;
    if (end < Math.min(range.end, watched.highestSize)) {
      this.#close(file, watched.isOvertaken ? 4 * SETTLE_MS : SETTLE_MS);
      if (watched.isOvertaken) {
        // The kernel retries a failed readahead by itself, and programs retry EINTR. The retry finds the gate closed.
        await sleep(this.#clock, 2 * SETTLE_MS);
        throw new FsError('EINTR', 'the file shrank during the read');
      }
      this.#told.set(ino, { size: end, highestSize: end, timeMs: -Infinity });
    }
    const { paddedFrom = Infinity } = file;
    if (range.start <= paddedFrom && paddedFrom < range.end) file.paddedFrom = undefined;
    if (end < range.end) file.paddedFrom = Math.min(end, file.paddedFrom ?? Infinity);
    return count;
  }

  /** After a truncation, or a write at the end of a file, the kernel may have a padded page too. It already knows the new size. */
  noteOwnSize(ino: number, size: number): void {
    const file = this.#files.get(ino);
    if (file) file.paddedFrom = size;
    this.#told.delete(ino);
    this.#noteTold(ino, size);
  }

  /** Resolves to the attributes for a getattr, once it is safe to reply with them. */
  async pass(ino: number, look: () => NodeView): Promise<NodeView> {
    const file = this.#files.get(ino);
    while (file?.closed) await file.closed;
    const view = look();
    const { size } = view.attributes;
    this.#noteTold(ino, size);
    if (!file || size <= (file.paddedFrom ?? Infinity)) return view;
    this.#close(file, 2 * SETTLE_MS);
    await sleep(this.#clock, SETTLE_MS);
    this.#noteTold(ino, size);
    return view;
  }

  #noteTold(ino: number, size: number): void {
    const before = this.#told.get(ino);
    const highestSize = before && this.#isRecent(before) ? Math.max(before.size, size) : size;
    this.#told.set(ino, { size, highestSize, timeMs: this.#clock.now() });
    for (const read of this.#files.get(ino)?.reads ?? []) {
      read.highestSize = Math.max(read.highestSize, size);
      read.isOvertaken = true;
    }
  }

  #isRecent(told: Told | undefined): boolean {
    return told !== undefined && this.#clock.now() - told.timeMs <= SETTLE_MS;
  }

  /** Holds back replies to getattr for that long, at least. */
  #close(file: OpenFile, durationMs: number): void {
    const closed: Promise<void> = Promise.all([file.closed, sleep(this.#clock, durationMs)]).then(() => {
      if (file.closed === closed) file.closed = undefined;
    });
    file.closed = closed;
  }
}
