import { Duplex } from 'node:stream';
import type { Clock } from '../../base/clock.js';
import { MiB, NO_BYTES } from '../../base/bytes.js';

/** How long a connection that is closed gently may take to deliver what it has been given. */
const LINGER_MS = 1000;

/** A client's connection, as the leader's controller sees it. What is written leaves only once `mayPass` has resolved. */
export class GatedStream extends Duplex {
  #lingers = false;

  constructor(
    private readonly socket: Duplex,
    private readonly clock: Clock,
    private readonly mayPass: () => Promise<void>,
  ) {
    super({ writableHighWaterMark: MiB });
    socket.on('data', (chunk: Buffer) => this.destroyed || this.push(chunk) || socket.pause());
    socket.on('error', (error) => this.destroy(error));
    for (const event of ['end', 'close']) socket.on(event, () => this.destroy());
  }

  /** Resolves once all that has been written so far has passed, or never will. The client may read that even after `destroy`. */
  windDown(): Promise<unknown> {
    this.#lingers = true;
    return new Promise((resolve) => this.once('close', resolve).write(NO_BYTES, resolve));
  }

  override _read(): void {
    this.socket.resume();
  }

  override _writev(chunks: { chunk: Buffer }[], done: (error?: Error) => void): void {
    const { socket } = this;
    this.mayPass().then(() => {
      if (this.destroyed) return done();
      socket.cork();
      for (const { chunk } of chunks) socket.write(chunk);
      socket.uncork();
      if (socket.writableNeedDrain) socket.once('drain', done);
      else done();
    }, done);
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    const { socket } = this;
    if (this.#lingers && !socket.destroyed) {
      socket.resume().end();
      socket.once(
        'close',
        this.clock.after(LINGER_MS, () => socket.destroy()),
      );
    } else socket.destroy();
    done(error);
  }
}
