import type { Duplex } from 'node:stream';
import { FsError } from '../base/errors.js';
import { HEADER_BYTES, MAX_MSIZE } from './constants.js';

/** Cuts a stream of bytes into 9P frames. */
export class Deframer {
  #limit = MAX_MSIZE;
  #chunks: Buffer[] = [];
  #buffered = 0;

  /** The size of the largest frame that is accepted. */
  get limit(): number {
    return this.#limit;
  }

  setLimit(msize: number): void {
    this.#limit = msize;
  }

  push(chunk: Buffer): void {
    const last = this.#chunks.at(-1);
    // Chunks that are neighbours in one buffer, as those of slab-socket.ts are, need no copying.
    if (last?.buffer === chunk.buffer && last.byteOffset + last.length === chunk.byteOffset)
      this.#chunks[this.#chunks.length - 1] = Buffer.from(last.buffer, last.byteOffset, last.length + chunk.length);
    else this.#chunks.push(chunk);
    this.#buffered += chunk.length;
  }

  /** Returns the next whole frame, if any. Throws on an invalid size, after which no frame boundary can be found. */
  next(): Buffer | undefined {
    if (this.#buffered < 4) return undefined;
    const size = this.#front(4).readUInt32LE(0);
    if (size < HEADER_BYTES || size > this.#limit) {
      throw new FsError('EMSGSIZE', `a 9P frame of ${size} bytes is outside ${HEADER_BYTES} to ${this.#limit}`);
    }
    if (this.#buffered < size) return undefined;
    const front = this.#front(size);
    if (front.length === size) this.#chunks.shift();
    else this.#chunks[0] = front.subarray(size);
    this.#buffered -= size;
    return front.subarray(0, size);
  }

  /** Returns the first chunk, after joining it with later chunks until it holds at least `count` bytes. */
  #front(count: number): Buffer {
    const first = this.#chunks[0] as Buffer;
    if (first.length >= count) return first;
    let taken = 0;
    for (let bytes = 0; bytes < count; taken++) bytes += (this.#chunks[taken] as Buffer).length;
    const joined = Buffer.concat(this.#chunks.splice(0, taken));
    this.#chunks.unshift(joined);
    return joined;
  }
}

/** Writes a frame. The stream is corked until the next tick, so that frames sent together share a packet. */
export function sendFrame(stream: Duplex, frame: Buffer): void {
  if (!stream.writable) return;
  if (stream.writableCorked === 0) {
    stream.cork();
    process.nextTick(() => stream.uncork());
  }
  stream.write(frame);
}
