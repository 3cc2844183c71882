/**
 * Keeps programs from reading zeros when a file grows or shrinks on the server.
 *
 * The kernel pads a file's last page with zeros. Told of a larger size, it takes the size first and drops the page only
 * afterwards, so a second reader can copy the padding in between. So the larger size of an open file is withheld until
 * its pages have been dropped.
 *
 * A read that finds a file shorter than the kernel thinks is padded too. The kernel then lowers its size, unless it has
 * taken in a getattr meanwhile. So such a read fails, unless the kernel has long had no reply with the larger size.
 */
import { LRUCache } from 'lru-cache';
import type { Range } from '../../base/bytes.js';
import type { Clock } from '../../base/clock.js';
import { FsError } from '../../base/errors.js';
import type { Name } from '../../base/names.js';
import { Signal } from '../../base/waiting.js';
import type { Filesystem, NodeView } from '../../vfs/filesystem.js';
import type { PageDropper } from './page-dropper.js';

/** A drop can wait for a lock that a waiting request holds. After this long, that request gets the old size. */
const DROP_WAIT_MS = 1000;
/** How long a read that must fail gives the kernel to learn the smaller size. A retry then ends short instead. */
const SHRINK_WAIT_MS = 150;
/** How long the caller of a truncation may take to get a processor, and lower the kernel's size. */
const TRUNCATION_WAIT_MS = 100;
/** How long a write that has failed waits for a drop, which may itself be waiting for a page that the write has locked. */
const UNWRITTEN_WAIT_MS = 250;
/** How long a reply may take to reach the kernel's inode. */
const REPLY_LIFE_MS = 5000;

interface OpenFile {
  /** The path that each handle was last used by. The library gives each name of a file pages of its own. */
  readonly paths: Map<number, Name>;
  /** No cached page has padding below this offset. Undefined until a page may be cached. */
  safe?: number;
  /** A truncation through this mount that the kernel may not have applied. Without `untilMs`, it is not yet answered. */
  truncation?: { oldSize: number; untilMs?: number; ended: Signal };
  /** `reaches` is what `safe` will be once the drop has ended. */
  drop?: { reaches: number; ended: Signal };
}

/** The largest size that the kernel may have for a file, and when it was last sent. */
interface Told {
  size: number;
  timeMs: number;
}

export class SizeGate {
  readonly #filesystem: Filesystem;
  readonly #dropper: PageDropper;
  readonly #clock: Clock;
  /** Only open files matter, since the kernel drops a file's pages whenever it is opened. */
  readonly #files = new Map<number, OpenFile>();
  readonly #told = new LRUCache<number, Told>({ max: 4096 });

  constructor(filesystem: Filesystem, dropper: PageDropper, clock: Clock) {
    this.#filesystem = filesystem;
    this.#dropper = dropper;
    this.#clock = clock;
  }

  /** Resolves once the opener can be shown the size that the file has now. */
  async open(ino: number, handle: number, path: Name): Promise<void> {
    const file = this.#files.get(ino) ?? { paths: new Map<number, Name>() };
    this.#files.set(ino, file);
    file.paths.set(handle, path);
    await this.#untilSizeCanShow(ino, path);
  }

  noteReleased(ino: number, handle: number): void {
    const file = this.#files.get(ino);
    if (file?.paths.delete(handle) && file.paths.size === 0) this.#files.delete(ino);
  }

  /** Serves a READ. `read` resolves to the number of bytes. */
  async read(ino: number, handle: number, path: Name, range: Range, read: () => Promise<number>): Promise<number> {
    const file = this.#files.get(ino) as OpenFile;
    file.paths.set(handle, path);
    const startMs = this.#clock.now();
    let count = await read();
    // The kernel keeps its old size until the caller of a truncation has run, and would show the padding up to there.
    for (
      let cut = file.truncation;
      cut && range.start + count < Math.min(range.end, cut.oldSize);
      cut = file.truncation
    ) {
      const waitMs = (cut.untilMs ?? Infinity) - this.#clock.now();
      if (waitMs <= 0) break;
      await cut.ended.nextWithin(this.#clock, Math.min(waitMs, TRUNCATION_WAIT_MS));
      count = await read();
    }
    const end = range.start + count;
    const told = this.#told.get(ino);
    file.safe ??= told?.size ?? 0;
    if (end === range.end) return count;
    this.#lower(file, end);
    if (!told || end >= told.size || startMs - told.timeMs > REPLY_LIFE_MS) return count;
    // The dropper's lookup tells the smaller size. The kernel retries a failed readahead, and programs retry EINTR.
    await this.#drop(ino, file, path).nextWithin(this.#clock, SHRINK_WAIT_MS);
    throw new FsError('EINTR', 'the file shrank during the read');
  }

  /** Serves a WRITE. Newer kernels keep the bytes of one that has failed or fallen short, and serve them as the file's. */
  async write(ino: number, path: Name, length: number, write: () => Promise<number>): Promise<number> {
    let count = 0;
    this.#noteLocked(ino);
    try {
      return (count = await write());
    } finally {
      if (count < length) {
        const dropped = new Signal();
        void this.#dropper.drop(path).then(() => dropped.notify());
        await dropped.nextWithin(this.#clock, UNWRITTEN_WAIT_MS);
      }
    }
  }

  async truncate(ino: number, size: number, truncate: () => Promise<void>): Promise<void> {
    const file = this.#files.get(ino);
    const oldSize = Math.max(this.#told.get(ino)?.size ?? 0, this.#filesystem.view(ino).attributes.size);
    const truncation: OpenFile['truncation'] = { oldSize, ended: new Signal() };
    this.#noteLocked(ino);
    if (file) file.truncation = truncation;
    await truncate().finally(() => (truncation.untilMs = this.#clock.now() + TRUNCATION_WAIT_MS));
    this.noteOwnSize(ino, size);
  }

  /** After a truncation, or a write at the end of a file, the kernel has set the size by itself. */
  noteOwnSize(ino: number, size: number): void {
    const file = this.#files.get(ino);
    if (file) file.safe = size;
    if (file?.drop) file.drop.reaches = size;
    this.#told.set(ino, { size, timeMs: this.#clock.now() });
  }

  /** Resolves to the attributes for a getattr. */
  async pass(ino: number, path: Name, isByHandle: boolean): Promise<NodeView> {
    const file = this.#files.get(ino);
    // During a drop, a getattr by path may be the dropper's own, and so must not wait.
    if (file && (isByHandle || !file.drop)) await this.#untilSizeCanShow(ino, path);
    const view = this.#filesystem.view(ino);
    const size = Math.min(view.attributes.size, this.#files.get(ino)?.safe ?? Infinity);
    // The kernel clears the rest of the last page when it takes a size.
    if (file?.safe !== undefined && size < file.safe) this.#lower(file, size);
    const told = this.#told.get(ino);
    // A smaller size counts only once a drop has shown that the kernel has it, or no larger one can be on its way.
    if (!told || size >= told.size || !file) this.#told.set(ino, { size, timeMs: this.#clock.now() });
    return size === view.attributes.size ? view : { ...view, attributes: { ...view.attributes, size } };
  }

  async #untilSizeCanShow(ino: number, path: Name): Promise<void> {
    const file = this.#files.get(ino) as OpenFile;
    if (file.safe === undefined) return;
    const { size } = this.#filesystem.view(ino).attributes;
    // A drop that is under way may have begun at a smaller size, so a second one can be needed.
    for (let drops = file.drop ? 2 : 1; drops > 0 && file.safe < size; drops--)
      if (!(await this.#drop(ino, file, path).nextWithin(this.#clock, DROP_WAIT_MS))) return;
  }

  /** Starts a drop, unless one is under way. Returns the signal of its end. */
  #drop(ino: number, file: OpenFile, path: Name): Signal {
    if (file.drop) return file.drop.ended;
    const { size, nlink } = this.#filesystem.view(ino).attributes;
    const drop = (file.drop = { reaches: size, ended: new Signal() });
    const paths = new Set([path, ...(nlink > 1 ? file.paths.values() : [])]);
    const dropAll = async (): Promise<boolean> =>
      (await Promise.all([...paths].map((each) => this.#dropper.drop(each))))[0] === true;
    void dropAll().then(async (wasDropped) => {
      const told = this.#told.get(ino);
      const hasGrown = wasDropped && drop.reaches > (file.safe ?? 0);
      if (wasDropped) file.safe = drop.reaches;
      if (wasDropped && told) told.size = Math.min(told.size, drop.reaches);
      // The kernel ignores the waiting replies, which the dropper's lookups have overtaken. So more of those tell the size.
      if (hasGrown) await dropAll();
      file.drop = undefined;
      drop.ended.notify();
    });
    return drop.ended;
  }

  /** For a write or truncation, which holds the inode's lock. Any earlier truncation has been applied by then. */
  #noteLocked(ino: number): void {
    const file = this.#files.get(ino);
    file?.truncation?.ended.notify();
    if (file) file.truncation = undefined;
  }

  #lower(file: OpenFile, paddedFrom: number): void {
    file.safe = Math.min(file.safe ?? Infinity, paddedFrom);
    if (file.drop) file.drop.reaches = Math.min(file.drop.reaches, paddedFrom);
  }
}
