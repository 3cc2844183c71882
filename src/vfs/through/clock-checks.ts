import type { Clock } from '../../base/clock.js';
import { Signal } from '../../base/waiting.js';
import { readClock } from '../../remote/clock.js';
import type { ForeignServer, ForeignStat } from '../../remote/foreign.js';
import type { Context } from '../cache/context.js';
import { CHECK_CLOCK_MS } from '../cache/server-clock.js';

const WAIT_MS = 2000;
const SECOND = 1_000_000_000n;
/** A synthetic filesystem may give its objects any time. */
const MAX_BELIEVED_OFFSET = 2n * 24n * 3600n * SECOND;

/** Compares the clocks while the mount is in use. Where the server's cannot be read, the times of new objects show it. */
export class ClockChecks {
  #lastMs = -Infinity;

  /** `local` is this machine's clock. */
  constructor(
    private readonly context: Context,
    private readonly server: ForeignServer,
    private readonly hasClockFile: boolean,
    private readonly local: Clock,
  ) {
    context.serverClock.onStep(() => void this.check());
  }

  checkIfDue(): void {
    if (Math.abs(this.local.now() - this.#lastMs) >= CHECK_CLOCK_MS) void this.check();
  }

  /** Does not wait long, since nothing ends this request if the link has gone silent. */
  async check(): Promise<void> {
    const { client } = this.server;
    const { serverClock } = this.context;
    if (!client || !this.hasClockFile) return;
    this.#lastMs = this.local.now();
    const ended = new Signal();
    void serverClock
      .measure(() => readClock(client, this.local))
      .then((sample) => client.isOpen && serverClock.adopt(sample))
      .catch((error: unknown) => this.context.report(error))
      .finally(() => ended.notify());
    await ended.nextWithin(this.local, WAIT_MS);
  }

  /** Call it before an object is created, and pass the object's stat to the result. */
  beginCreation(): (stat: ForeignStat) => void {
    const { serverClock } = this.context;
    const askedAt = this.local.stamp();
    return ({ attributes: { mtime, ctime } }) => {
      const sample = { askedAt, time: ctime, answeredAt: this.local.stamp() };
      const isBelievable = ctime - askedAt < MAX_BELIEVED_OFFSET && askedAt - ctime < MAX_BELIEVED_OFFSET;
      // With times in whole seconds, a time that a program has chosen could not be known again.
      if (mtime !== ctime || ctime % SECOND === 0n || !isBelievable) return;
      if (!this.hasClockFile) serverClock.adoptFromCreation(sample);
      else if (serverClock.contradicts(sample)) void this.check();
    };
  }
}
