import { closeSync, fstatSync, fsync, ftruncateSync, readSync, writeSync } from 'node:fs';
import { constants } from 'node:os';
import { promisify } from 'node:util';
import type { Range } from '../base/bytes.js';
import { checked, native } from '../base/native.js';
import type { TreeFile } from './tree.js';

const fsyncAsync = promisify(fsync);
const { EINVAL, ENOSYS, ENXIO, EOPNOTSUPP, EXDEV } = constants.errno;

const isUnsupported = (result: number): boolean =>
  [EINVAL, ENOSYS, EOPNOTSUPP, EXDEV].some((errno) => result === -errno);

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

  async nextHole(offset: number): Promise<Range | undefined> {
    const start = native().seekHole(this.#fd, offset);
    if (start === -ENXIO || isUnsupported(start)) return undefined;
    const end = native().seekData(this.#fd, checked(start));
    const hole = { start, end: end === -ENXIO ? fstatSync(this.#fd).size : checked(end) };
    return hole.start < hole.end ? hole : undefined;
  }

  async punchHole({ start, end }: Range): Promise<boolean> {
    if (end > fstatSync(this.#fd).size) return false;
    const result = native().punchHole(this.#fd, start, end - start);
    return !isUnsupported(result) && checked(result) === 0;
  }

  async copyFrom(source: TreeFile, { start, end }: Range, offset: number): Promise<number> {
    const result = native().copyRange((source as LocalFile).#fd, start, this.#fd, offset, end - start);
    return isUnsupported(result) ? 0 : checked(result);
  }

  async cloneFrom(source: TreeFile, { start, end }: Range, offset: number): Promise<boolean> {
    // Whatever the error, the caller writes the bytes instead, and so meets it again if it matters.
    return native().cloneRange((source as LocalFile).#fd, start, this.#fd, offset, end - start) === 0;
  }

  sync(): Promise<void> {
    return fsyncAsync(this.#fd);
  }

  close(): void {
    closeSync(this.#fd);
  }
}
