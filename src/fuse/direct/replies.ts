import { writev } from 'node:fs';
import { KiB } from '../../base/bytes.js';
import type { Log } from '../../base/log.js';
import { native } from '../../base/native.js';
import { Signal } from '../../base/waiting.js';
import { type KernelRequest, Opcode, OUT_HEADER_BYTES } from './protocol.js';

/**
 * A READ reply of this size or more is written from the thread pool. That needs more than two threads, since two may be
 * blocked in invalidations that are waiting for this very reply.
 */
const LARGE_BYTES = Number(process.env.UV_THREADPOOL_SIZE ?? 4) > 2 ? 512 * KiB : Infinity;

function writeHeader(header: Buffer, { unique }: KernelRequest, errno: number, body: Buffer): Buffer {
  header.writeUInt32LE(OUT_HEADER_BYTES + body.length, 0);
  header.writeInt32LE(-errno, 4);
  header.writeBigUInt64LE(unique, 8);
  return header;
}

/** Writes replies to the kernel. */
export class Replies {
  readonly #fd: number;
  readonly #log: Log;
  readonly #header = Buffer.alloc(OUT_HEADER_BYTES);
  readonly #written = new Signal();
  #writing = 0;

  constructor(fd: number, log: Log) {
    this.#fd = fd;
    this.#log = log;
  }

  send(request: KernelRequest, errno: number, body: Buffer): void {
    const isLarge = request.opcode === Opcode.READ && body.length >= LARGE_BYTES;
    if (isLarge && !request.needsInlineReply) return this.#sendFromPool(request, body);
    const result = native().writePair(this.#fd, writeHeader(this.#header, request, errno, body), body);
    if (result < 0) this.#noteRejected(request, -result);
  }

  /** Waits for the replies that the thread pool is writing. Afterwards the descriptor may be closed. */
  finished(): Promise<void> {
    return this.#written.until(() => this.#writing === 0);
  }

  /** No invalidation can overtake the reply, since the kernel keeps the pages locked until it has their bytes. */
  #sendFromPool(request: KernelRequest, body: Buffer): void {
    this.#writing++;
    writev(this.#fd, [writeHeader(Buffer.allocUnsafe(OUT_HEADER_BYTES), request, 0, body), body], (error) => {
      if (error) this.#noteRejected(request, -(error.errno ?? 0));
      if (--this.#writing === 0) this.#written.notify();
    });
  }

  #noteRejected({ opcode }: KernelRequest, errno: number): void {
    this.#log.debug({ opcode, errno }, 'the kernel did not take a reply');
  }
}
