/**
 * Keeps programs from reading zeros when a file grows on the server.
 *
 * The kernel pads a file's last page with zeros. Told of a larger size, it takes the size first and drops the page only
 * afterwards, so a second reader can copy the padding in between. The direct driver drops the page beforehand, which
 * the library cannot do. But every read at the end of a file begins with a getattr. So a reply that tells of growth is
 * sent alone: once earlier readers have had time to finish, and before later ones may begin. The kernel may
 * ignore such a reply as outdated, so this goes on until it has read the padded page again.
 */
import { type Clock, sleep } from '../../base/clock.js';
import type { NodeView } from '../../vfs/filesystem.js';

/** How long the kernel is given to finish with a reply. */
const SETTLE_MS = 10;

interface OpenFile {
  handles: number;
  /** The offset from which a page in the kernel may hold padding. */
  paddedFrom?: number;
  /** While growth is being told: resolves once other replies may follow. */
  closed?: Promise<void>;
}

export class GrowthGate {
  readonly #clock: Clock;
  /** Only open files matter, since the kernel drops a file's pages whenever it is opened. */
  readonly #files = new Map<number, OpenFile>();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  noteOpened(ino: number): void {
    const file = this.#files.get(ino) ?? { handles: 0 };
    file.handles++;
    this.#files.set(ino, file);
  }

  noteReleased(ino: number): void {
    const file = this.#files.get(ino);
    if (file && --file.handles === 0) this.#files.delete(ino);
  }

  noteRead(ino: number, offset: number, length: number, count: number): void {
    const file = this.#files.get(ino);
    if (!file) return;
    const { paddedFrom = Infinity } = file;
    if (offset <= paddedFrom && paddedFrom < offset + length) file.paddedFrom = undefined;
    if (count < length) file.paddedFrom = Math.min(offset + count, file.paddedFrom ?? Infinity);
  }

  /** After a truncation, or a write at the end of a file, the kernel may have a padded page too. It already knows the new size. */
  noteOwnSize(ino: number, size: number): void {
    const file = this.#files.get(ino);
    if (file) file.paddedFrom = size;
  }

  /** Resolves to the attributes for a getattr, once it is safe to reply with them. */
  async pass(ino: number, look: () => NodeView): Promise<NodeView> {
    const file = this.#files.get(ino);
    while (file?.closed) await file.closed;
    const view = look();
    if (!file || view.attributes.size <= (file.paddedFrom ?? Infinity)) return view;
    const quiet = sleep(this.#clock, SETTLE_MS);
    file.closed = quiet.then(() => sleep(this.#clock, SETTLE_MS)).then(() => (file.closed = undefined));
    await quiet;
    return view;
  }
}
