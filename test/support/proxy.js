import { once } from 'node:events';
import { connect, createServer } from 'node:net';

/** How much the proxy buffers in one direction before it stops reading, as routers and TCP's window would. */
const MAX_HELD_BYTES = 64 << 20;

/** A link on loopback that can be slow, silent or cut. */
export class LinkProxy {
  roundTripMs = 0;
  bitsPerSecond = Infinity;
  bytes = { up: 0, down: 0 };
  connections = 0;
  /** Called with each chunk, its direction and the client's socket. Returning false swallows the chunk. */
  filter = () => true;

  /** 'up', 'cut', 'stalled', or 'stalled up' or 'stalled down' for one direction. */
  #state = 'up';
  #sockets = new Set();
  #lanes = new Set();
  /** When each direction is next free. All connections share the link, so they queue behind each other. */
  #freeAt = { up: 0, down: 0 };
  #server = createServer({ noDelay: true, allowHalfOpen: true }, (client) => this.#accept(client));

  static async start(targetPort) {
    const proxy = new LinkProxy();
    proxy.targetPort = targetPort;
    await once(proxy.#server.listen(0, '127.0.0.1'), 'listening');
    proxy.port = proxy.#server.address().port;
    return proxy;
  }

  get totalBytes() {
    return this.bytes.up + this.bytes.down;
  }

  /** Breaks every connection, and refuses new ones. */
  cut() {
    this.#state = 'cut';
    for (const socket of this.#sockets) socket.destroy();
  }

  /** Connections stay open, and nothing gets through, or nothing in the given direction. */
  stall(direction) {
    this.#state = direction ? `stalled ${direction}` : 'stalled';
    for (const deliver of this.#lanes) deliver();
  }

  up() {
    this.#state = 'up';
    for (const deliver of this.#lanes) deliver();
  }

  close() {
    this.cut();
    this.#server.close();
  }

  #accept(client) {
    if (this.#state === 'cut' || this.targetPort === undefined) return client.destroy();
    this.connections++;
    const server = connect({ port: this.targetPort, host: '127.0.0.1', noDelay: true, allowHalfOpen: true });
    this.#carry(client, server, 'up');
    this.#carry(server, client, 'down');
  }

  #carry(from, to, direction) {
    const queue = [];
    let [held, timer] = [0, undefined];
    const isOpen = () => !['cut', 'stalled', `stalled ${direction}`].includes(this.#state);
    const deliver = () => {
      clearTimeout(timer);
      timer = undefined;
      while (isOpen() && queue[0]?.dueAt <= performance.now() && !to.writableNeedDrain) {
        const { chunk } = queue.shift();
        held -= chunk?.length ?? 0;
        if (chunk) to.write(chunk);
        else to.end(() => to.destroy());
      }
      if (held < MAX_HELD_BYTES) from.resume();
      if (isOpen() && queue.length > 0 && !to.writableNeedDrain)
        timer = setTimeout(deliver, queue[0].dueAt - performance.now());
    };
    const enqueue = (chunk) => {
      const length = chunk?.length ?? 0;
      this.#freeAt[direction] =
        Math.max(this.#freeAt[direction], performance.now()) + (length * 8000) / this.bitsPerSecond;
      queue.push({ chunk, dueAt: this.#freeAt[direction] + this.roundTripMs / 2 });
      this.bytes[direction] += length;
      if ((held += length) >= MAX_HELD_BYTES) from.pause();
      if (!timer) deliver();
    };
    this.#sockets.add(from);
    this.#lanes.add(deliver);
    from.on('data', (chunk) => this.filter(chunk, direction, direction === 'up' ? from : to) && enqueue(chunk));
    from.on('end', () => enqueue(undefined));
    from.on('error', () => enqueue(undefined));
    to.on('drain', deliver);
    to.on('close', () => {
      clearTimeout(timer);
      queue.length = 0;
      this.#sockets.delete(to);
      this.#lanes.delete(deliver);
    });
  }
}
