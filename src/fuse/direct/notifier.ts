import { write } from 'node:fs';
import { promisify } from 'node:util';
import { type Range, Writer } from '../../base/bytes.js';
import { unless } from '../../base/errors.js';
import type { Invalidator, Place } from '../../vfs/filesystem.js';
import { EXPIRE_ONLY, Notify, OUT_HEADER_BYTES } from './protocol.js';

const writeAsync = promisify(write);

/**
 * Tells the kernel what to forget. A notification can wait for a lock that is held by a request which we have yet
 * to answer, so it is written from the thread pool and never from the event loop.
 */
export class Notifier implements Invalidator {
  #fd: number | undefined;
  #writing: Promise<unknown> = Promise.resolve();

  constructor(fd: number) {
    this.#fd = fd;
  }

  node(ino: number, range: Range | undefined): Promise<void> {
    const length = range && range.end < Number.MAX_SAFE_INTEGER ? range.end - range.start : 0;
    return this.#send(
      Notify.INVAL_INODE,
      new Writer()
        .u53(ino)
        .i64(BigInt(range?.start ?? -1))
        .u53(length),
    );
  }

  entry({ folder, name }: Place, drop: boolean): Promise<void> {
    return this.#send(
      Notify.INVAL_ENTRY,
      new Writer()
        .u53(folder)
        .u32(name.length)
        .u32(drop ? 0 : EXPIRE_ONLY)
        .name(name)
        .u8(0),
    );
  }

  /** Afterwards the descriptor may be closed. */
  async stop(): Promise<void> {
    this.#fd = undefined;
    await Promise.allSettled([this.#writing]);
  }

  async #send(code: number, body: Writer): Promise<void> {
    if (this.#fd === undefined) return;
    const message = new Writer()
      .u32(OUT_HEADER_BYTES + body.length)
      .u32(code)
      .u53(0)
      .bytes(body.finish());
    // ENOENT means that the kernel had not cached it, and ENODEV that the mount is gone.
    this.#writing = unless(['ENOENT', 'ENODEV', 'ENOTDIR'], writeAsync(this.#fd, message.finish()));
    await this.#writing;
  }
}
