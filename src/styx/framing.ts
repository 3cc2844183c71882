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
    this.#chunks.push(chunk);
    this.#buffered += chunk.length;
  }

  /** Throws on an impossible size, after which the stream cannot be followed any further. */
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

  /** The first chunk, joined with those behind it until it holds the count. */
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

/** Frames written in one turn of the event loop leave in one packet. */
export function sendFrame(stream: Duplex, frame: Buffer): void {
  if (!stream.writable) return;
  if (stream.writableCorked === 0) {
    stream.cork();
    process.nextTick(() => stream.uncork());
  }
  stream.write(frame);
}
