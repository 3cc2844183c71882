import { write } from 'node:fs';
import { promisify } from 'node:util';
import { type Range, Writer } from '../../base/bytes.js';
import { hasCode } from '../../base/errors.js';
import type { Invalidator, Entry } from '../../vfs/filesystem.js';
import {
  canExpireOnly,
  EXPIRE_ONLY,
  type KernelOffer,
  Notify,
  OUT_HEADER_BYTES,
  versionsInvalidations,
} from './protocol.js';

const writeAsync = promisify(write);

/**
 * Sends invalidations to the kernel. An invalidation can block on a kernel lock held by a request that this process has
 * yet to answer, so it is written from the thread pool and never from the event loop.
 */
export class Notifier implements Invalidator {
  readonly repliesUndoInvalidations: boolean;

  readonly #expireFlags: number;
  readonly #writes = new Set<Promise<unknown>>();
  #fd: number | undefined;

  constructor(fd: number, offer: KernelOffer) {
    this.#fd = fd;
    this.#expireFlags = canExpireOnly(offer) ? EXPIRE_ONLY : 0;
    this.repliesUndoInvalidations = !versionsInvalidations(offer);
  }

  node(ino: number, range: Range | undefined): Promise<boolean> {
    const length = range && range.end < Number.MAX_SAFE_INTEGER ? range.end - range.start : 0;
    return this.#send(
      Notify.INVAL_INODE,
      new Writer()
        .u53(ino)
        .i64(BigInt(range?.start ?? -1))
        .u53(length),
    );
  }

  entry({ folder, name }: Entry, drop: boolean): Promise<boolean> {
    return this.#send(
      Notify.INVAL_ENTRY,
      new Writer()
        .u53(folder)
        .u32(name.length)
        .u32(drop ? 0 : this.#expireFlags)
        .name(name)
        .u8(0),
    );
  }

  /** Stops sending, and waits for the writes in flight. Afterwards the descriptor may be closed. */
  async stop(): Promise<void> {
    this.#fd = undefined;
    await Promise.allSettled(this.#writes);
  }

  /** Resolves to false if the kernel had nothing cached. After the unmount, every invalidation counts as done. */
  async #send(code: number, body: Writer): Promise<boolean> {
    if (this.#fd === undefined) return true;
    const message = new Writer()
      .u32(OUT_HEADER_BYTES + body.length)
      .u32(code)
      .u53(0)
      .bytes(body.finish());
    const writing = writeAsync(this.#fd, message.finish());
    this.#writes.add(writing);
    try {
      await writing;
      return true;
    } catch (error) {
      if (hasCode(error, 'ENOENT', 'ENOTDIR')) return false;
      if (hasCode(error, 'ENODEV')) return true;
      throw error;
    } finally {
      this.#writes.delete(writing);
    }
  }
}
