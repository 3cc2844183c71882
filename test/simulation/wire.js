import { Duplex } from 'node:stream';

/** One cache's network link to the server, in simulated time. */
export class Wire {
  state = 'up';
  bytes = 0;
  /** The one-way delay. It may be random, and bytes still arrive in order. */
  delayMs = () => 1;
  bytesPerMs = Infinity;
  /** The directions ('up' to the server, 'down' from it) in which all bytes are silently lost. */
  losing = new Set();

  /** Called with each buffer that is sent, which it may change in place, and with its direction. */
  tamper = () => {};

  #time;
  #accept;
  #ends = new Set();
  #lost = [];

  /** `accept` takes the server's end, and returns false if no server is there. */
  constructor(time, accept) {
    this.#time = time;
    this.#accept = accept;
  }

  dial() {
    const client = this.#end('up', () => server);
    const server = this.#end('down', () => client);
    if (this.state === 'cut' || (this.state === 'up' && !this.#accept(server))) server.destroy();
    return client;
  }

  /** Closes every connection. Bytes in flight are lost. */
  breakConnections() {
    for (const end of this.#ends) end.destroy();
  }

  cut() {
    this.state = 'cut';
    this.breakConnections();
  }

  silence() {
    this.state = 'silent';
  }

  up() {
    this.state = 'up';
    this.losing.clear();
  }

  /** Delivers what has been lost after all, as TCP does once a link is back. */
  retransmit() {
    if (this.state === 'up' && this.losing.size === 0) for (const deliver of this.#lost.splice(0)) deliver();
  }

  #end(direction, other) {
    let [lastAt, hasLost] = [0, false];
    const later = (run, bytes = 0) => {
      lastAt = Math.max(lastAt, this.#time.now + this.delayMs()) + bytes / this.bytesPerMs;
      this.#time.after(lastAt - this.#time.now, () => {
        // TCP never delivers what comes after a hole.
        hasLost ||= this.state === 'silent' || this.losing.has(direction);
        const deliver = () => other().destroyed || run();
        if (hasLost) this.#lost.push(() => ((hasLost = false), deliver()));
        else deliver();
      });
    };
    const end = new Duplex({
      read() {},
      writev: (chunks, done) => {
        const bytes = Buffer.concat(chunks.map(({ chunk }) => chunk));
        this.bytes += bytes.length;
        this.tamper(bytes, direction);
        later(() => other().push(bytes), bytes.length);
        done();
      },
      destroy: (error, done) => {
        this.#ends.delete(end);
        later(() => other().destroy());
        done(error);
      },
    });
    this.#ends.add(end);
    return end;
  }
}
