import { write, writeSync } from 'node:fs';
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

const notification = (code: number, body: Writer): Buffer =>
  new Writer()
    .u32(OUT_HEADER_BYTES + body.length)
    .u32(code)
    .u53(0)
    .bytes(body.finish())
    .finish();

function nodeBody(ino: number, range: Range | undefined): Writer {
  const length = range && range.end < Number.MAX_SAFE_INTEGER ? range.end - range.start : 0;
  return new Writer()
    .u53(ino)
    .i64(BigInt(range?.start ?? -1))
    .u53(length);
}

/** False if the error says that the kernel had nothing cached, and true if it has been unmounted. */
function resultAfter(error: unknown): boolean {
  if (hasCode(error, 'ENOENT', 'ENOTDIR')) return false;
  if (hasCode(error, 'ENODEV')) return true;
  throw error;
}

/**
 * Sends invalidations to the kernel. An invalidation can block on a kernel lock held by a request that this process has
 * yet to answer, so it is written from the thread pool. Only that of attributes alone takes no such lock.
 */
export class Notifier implements Invalidator {
  readonly repliesUndoInvalidations: boolean;
  readonly expireNow: Invalidator['expireNow'];

  readonly #expireFlags: number;
  readonly #writes = new Set<Promise<unknown>>();
  #fd: number | undefined;

  constructor(fd: number, offer: KernelOffer) {
    this.#fd = fd;
    this.#expireFlags = canExpireOnly(offer) ? EXPIRE_ONLY : 0;
    this.repliesUndoInvalidations = !versionsInvalidations(offer);
    this.expireNow = this.repliesUndoInvalidations ? undefined : (ino) => this.#expireNow(ino);
  }

  node(ino: number, range: Range | undefined): Promise<boolean> {
    return this.#send(Notify.INVAL_INODE, nodeBody(ino, range));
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

  /** Puts bytes into the page cache. The kernel raises the file's size to their end. */
  store(ino: number, offset: number, data: Buffer): Promise<boolean> {
    return this.#send(Notify.STORE, new Writer().u53(ino).u53(offset).u32(data.length).u32(0).bytes(data));
  }

  /** Stops sending, and waits for the writes in flight. Afterwards the descriptor may be closed. */
  async stop(): Promise<void> {
    this.#fd = undefined;
    await Promise.allSettled(this.#writes);
  }

  #expireNow(ino: number): boolean {
    try {
      if (this.#fd !== undefined) writeSync(this.#fd, notification(Notify.INVAL_INODE, nodeBody(ino, undefined)));
      return true;
    } catch (error) {
      return resultAfter(error);
    }
  }

  /** Resolves to false if the kernel had nothing cached. After the unmount, every invalidation counts as done. */
  async #send(code: number, body: Writer): Promise<boolean> {
    if (this.#fd === undefined) return true;
    const writing = writeAsync(this.#fd, notification(code, body));
    this.#writes.add(writing);
    try {
      await writing;
      return true;
    } catch (error) {
      return resultAfter(error);
    } finally {
      this.#writes.delete(writing);
    }
  }
}
