/**
 * The driver's part of `Filesystem.cachesUnderLease`. Once a file's attributes have expired, each read(2) begins with a
 * GETATTR. That is answered only when the kernel has dropped the stale pages and has the file's size.
 *
 * The reply alone cannot be trusted with the size: the kernel ignores it if an invalidation came after the request, and the
 * read would then end at an old size.
 */
import { isExpected } from '../../base/errors.js';
import { Mutex } from '../../base/waiting.js';
import type { Filesystem, Handles } from '../../vfs/filesystem.js';
import type { Handler } from './handlers.js';
import type { LeasedPageGuard } from './leased-page-guard.js';
import type { Notifier } from './notifier.js';
import { attributesReply, type KernelRequest } from './protocol.js';

export class LeasedPages {
  /** The filesystem's, wrapped so as to see which files are open through the page cache. */
  readonly handles: Handles;

  readonly #filesystem: Filesystem;
  readonly #notifier: Notifier;
  readonly #pages: LeasedPageGuard;
  readonly #inoByHandle = new Map<number, number>();
  readonly #openFiles = new Map<number, { count: number; raising: Mutex }>();

  constructor(filesystem: Filesystem, handles: Handles, notifier: Notifier, pages: LeasedPageGuard) {
    this.#filesystem = filesystem;
    this.#notifier = notifier;
    this.#pages = pages;
    this.handles = {
      ...handles,
      open: async (ino, request, caller) => {
        const opened = await handles.open(ino, request, caller);
        if (opened.caching === 'keep') this.#noteOpened(ino, opened.handle);
        return opened;
      },
      release: (handle) => {
        this.#noteReleased(handle);
        return handles.release(handle);
      },
    };
  }

  readonly getAttributes: Handler = async (filesystem, request) => {
    const [{ ino }, pages] = [request, this.#pages];
    await filesystem.refresh?.(ino);
    const dropping = pages.untilPagesDropped(ino);
    await dropping;
    const file = this.#openFiles.get(ino);
    const isRaising = file !== undefined && pages.mayLackSize(ino);
    if (isRaising) await file.raising.run(() => this.#raiseSize(request));
    for (let waiting; (waiting = filesystem.refresh?.(ino));) await waiting;
    return attributesReply(pages.show(filesystem.view(ino), dropping || isRaising ? 0 : undefined));
  };

  async #raiseSize(request: KernelRequest): Promise<void> {
    const [{ ino }, pages] = [request, this.#pages];
    const readByte = (offset: number): Promise<Buffer> => this.#filesystem.read(ino, offset, 1, request);
    const store = (offset: number, byte: Buffer): Promise<unknown> => this.#notifier.store(ino, offset, byte);
    try {
      while (pages.mayLackSize(ino) && !(await pages.raiseSize(ino, readByte, store)));
    } catch (error) {
      // A file that cannot be read still has attributes.
      if (!isExpected(error)) throw error;
    }
  }

  #noteOpened(ino: number, handle: number): void {
    const file = this.#openFiles.get(ino) ?? { count: 0, raising: new Mutex() };
    file.count++;
    this.#openFiles.set(ino, file);
    this.#inoByHandle.set(handle, ino);
  }

  #noteReleased(handle: number): void {
    const ino = this.#inoByHandle.get(handle) ?? 0;
    const file = this.#openFiles.get(ino);
    this.#inoByHandle.delete(handle);
    if (file && --file.count === 0) this.#openFiles.delete(ino);
  }
}
