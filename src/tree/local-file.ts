import { closeSync, fsync, ftruncateSync, readSync, writeSync } from 'node:fs';
import { promisify } from 'node:util';
import type { TreeFile } from './tree.js';

const fsyncAsync = promisify(fsync);

/** An open file of a local tree. It owns the descriptor. Only `sync` leaves the event loop. */
export class LocalFile implements TreeFile {
  readonly #fd: number;

  constructor(fd: number) {
    this.#fd = fd;
  }

  async read(offset: number, length: number): Promise<Buffer> {
    const data = Buffer.allocUnsafe(length);
    let filled = 0;
    while (filled < length) {
      const count = readSync(this.#fd, data, filled, length - filled, offset + filled);
      if (count === 0) break;
      filled += count;
    }
    return data.subarray(0, filled);
  }

  async write(offset: number, data: Buffer): Promise<void> {
    for (let done = 0; done < data.length;) done += writeSync(this.#fd, data, done, data.length - done, offset + done);
  }

  async truncate(size: number): Promise<void> {
    ftruncateSync(this.#fd, size);
  }

  sync(): Promise<void> {
    return fsyncAsync(this.#fd);
  }

  close(): void {
    closeSync(this.#fd);
  }
}
