import { isFile } from '../../base/attributes.js';
import type { NodeView } from '../../vfs/filesystem.js';
import { PageGuard } from './page-guard.js';
import type { KernelRequest, ShownNode } from './protocol.js';

/**
 * The page guard for `Filesystem.cachesUnderLease`. The kernel may then keep a file's attributes, but only while it is known
 * to have the file's size. They are expired as soon as an invalidation is queued or a change begins, and the kernel ignores
 * the sizes in all replies that cross an expiry.
 */
export class LeasedPageGuard extends PageGuard {
  /** The files whose attributes have been leased since they were last expired. */
  readonly #leased = new Set<number>();

  override forget(ino: number, count: number): void {
    super.forget(ino, count);
    if (!this.knowsSize(ino)) this.#leased.delete(ino);
  }

  override show(view: NodeView, longestValidMs?: number): ShownNode {
    const { ino, attributes, leasedMs } = view;
    const shown = super.show(view, longestValidMs);
    if (!leasedMs || longestValidMs !== undefined) return shown;
    if (isFile(attributes.mode)) {
      const isExact = shown.attributes.size === attributes.size && attributes.size >= this.sizesOf(ino).highest;
      if (!isExact || this.isUnsettled(ino)) return shown;
      this.#leased.add(ino);
    }
    return { ...shown, attributesValidMs: leasedMs };
  }

  override edit<T>(request: KernelRequest, edit: () => Promise<T>): Promise<T> {
    return this.change(request, edit);
  }

  /** Like `untilSizeCanShow`, but waits for any stale pages and for changes under way, and for as long as it takes. */
  untilPagesDropped(ino: number): Promise<unknown> | undefined {
    const changes = this.findPages(ino)?.untilChangesApplied();
    if (!changes && !this.invalidations.hasStaleBytes(ino)) return undefined;
    return Promise.resolve(changes).then(() => this.withCurrentSize(ino, () => undefined));
  }

  /** Whether the kernel may have a smaller size than the file. */
  mayLackSize(ino: number): boolean {
    return this.filesystem.view(ino).attributes.size > this.sizesOf(ino).lowest;
  }

  /**
   * Gives the kernel the size that the file has now, by storing its last byte. Resolves to false if the file has shrunk
   * meanwhile. Only one call at a time may run for a file.
   */
  raiseSize(
    ino: number,
    readByte: (offset: number) => Promise<Buffer>,
    store: (offset: number, byte: Buffer) => Promise<unknown>,
  ): Promise<boolean> {
    const [sizes, pages] = [this.sizesOf(ino), this.pagesOf(ino)];
    return this.withCurrentSize(ino, async (pending) => {
      const { size } = pending;
      if (size <= sizes.lowest) return true;
      const byte = await readByte(size - 1);
      if (byte.length === 0 || pending.size < size) return false;
      const range = { start: size - 1, end: size };
      this.noteExtended(ino, size);
      sizes.lowest = size;
      pages.noteRead(range);
      pages.beginWrite();
      await store(range.start, byte).finally(() => pages.endWrite());
      // The byte may be outdated by now, and the kernel may have padded it to a page.
      this.invalidations.nodeChanged(ino, range);
      await this.invalidations.nodeSettled(ino);
      return true;
    });
  }

  protected override isUnsettled(ino: number): boolean {
    return this.invalidations.hasStaleBytes(ino) || this.findPages(ino)?.isWriting === true;
  }

  /** Many replies wait for an invalidation or a change, and the kernel ignores all of those. */
  protected override mayIgnoreReply(ino: number, hasWaited: boolean): boolean {
    return hasWaited || this.isUnsettled(ino);
  }

  protected override noteShrunkByRead(): void {
    // Only replies with attributes count. A lease any sooner would allow an expiry ahead of the READ's reply.
  }

  /**
   * An expiry makes the kernel ignore what the READs in flight tell of the size. A file that has shrunk is not leased again
   * until the kernel has its size, so it needs no expiry but the first, and the invalidation that follows waits for those READs.
   */
  protected override expire(ino: number, send: () => boolean): boolean {
    if (this.knowsSize(ino) && !this.#leased.has(ino)) return true;
    const wasCached = super.expire(ino, send);
    if (wasCached) this.#leased.delete(ino);
    return wasCached;
  }
}
