import { closeSync, fstatSync, fsync } from 'node:fs';
import { constants } from 'node:os';
import { promisify } from 'node:util';
import type { Range } from '../base/bytes.js';
import { FsError } from '../base/errors.js';
import { checked, native } from '../base/native.js';
import { type SlowCall, SlowCalls } from './local-calls.js';
import type { TreeFile } from './tree.js';

const fsyncAsync = promisify(fsync);
const { EINVAL, ENOSYS, ENXIO, EOPNOTSUPP, EXDEV } = constants.errno;

const isUnsupported = (result: number): boolean =>
  [EINVAL, ENOSYS, EOPNOTSUPP, EXDEV].some((errno) => result === -errno);

/** An open file of a local tree. It owns the descriptor. */
export class LocalFile implements TreeFile {
  readonly #fd: number;
  readonly #slowCalls: SlowCalls;
  /** Calls in other threads. The descriptor must stay open for them, since its number could be given to another file. */
  #running = 0;
  #isClosed = false;

  constructor(fd: number, slowCalls = new SlowCalls()) {
    this.#fd = fd;
    this.#slowCalls = slowCalls;
  }

  async read(offset: number, length: number): Promise<Buffer> {
    const data = Buffer.allocUnsafe(length);
    let filled = 0;
    while (filled < length) {
      const count = checked(
        await this.#make((calls) => calls.readAt(this.#fd, data.subarray(filled), offset + filled)),
      );
      if (count === 0) break;
      filled += count;
    }
    return data.subarray(0, filled);
  }

  async write(offset: number, data: Buffer): Promise<void> {
    for (let done = 0; done < data.length;)
      done += checked(await this.#make((calls) => calls.writeAt(this.#fd, data.subarray(done), offset + done)));
  }

  async truncate(size: number): Promise<void> {
    checked(await this.#make((calls) => calls.truncate(this.#fd, size)));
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
    const result = await this.#make((calls) => calls.punchHole(this.#fd, start, end - start));
    return !isUnsupported(result) && checked(result) === 0;
  }

  async copyFrom(source: TreeFile, { start, end }: Range, offset: number): Promise<number> {
    const result = await this.#make((calls) =>
      calls.copyRange((source as LocalFile).#fd, start, this.#fd, offset, end - start),
    );
    return isUnsupported(result) ? 0 : checked(result);
  }

  async cloneFrom(source: TreeFile, { start, end }: Range, offset: number): Promise<boolean> {
    // Whatever the error, the caller writes the bytes instead, and so meets it again if it matters.
    return (
      (await this.#make((calls) =>
        calls.cloneRange((source as LocalFile).#fd, start, this.#fd, offset, end - start),
      )) === 0
    );
  }

  sync(): Promise<void> {
    return this.#track(fsyncAsync(this.#fd));
  }

  close(): void {
    this.#isClosed = true;
    if (this.#running === 0) closeSync(this.#fd);
  }

  #make(call: SlowCall): Promise<number> {
    if (this.#isClosed) throw new FsError('EBADF');
    return this.#track(this.#slowCalls.make(call));
  }

  async #track<T>(call: Promise<T>): Promise<T> {
    this.#running++;
    try {
      return await call;
    } finally {
      if (--this.#running === 0 && this.#isClosed) closeSync(this.#fd);
    }
  }
}
