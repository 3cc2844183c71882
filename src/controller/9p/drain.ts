import { type Clock, sleep } from '../../base/clock.js';
import { FsError } from '../../base/errors.js';
import { Signal, within } from '../../base/waiting.js';
import type { ServedNode } from '../../styx/server/service.js';
import type { GroupFile } from './group-file.js';
import { SyntheticNode } from './synthetic-node.js';

/** A request that takes longer is left in doubt, as if the leader had been killed. */
const FINISH_MS = 5000;
/** How long clients get to learn of the handover and hang up. Stock clients never do. */
const HANG_UP_MS = 250;

/**
 * Ends the plain 9P traffic of a leader that is about to hand over, so that no request is left in doubt. The control tree
 * is served to the end, since a cache's journal settles what becomes of its operations.
 */
export class Drain {
  readonly #clock: Clock;
  readonly #groupFile: GroupFile;
  readonly #changed = new Signal();
  /** The connections that have made requests of the export. */
  readonly #users = new Set<object>();
  #running = 0;
  #hasBegun = false;

  constructor(clock: Clock, groupFile: GroupFile) {
    this.#clock = clock;
    this.#groupFile = groupFile;
  }

  get hasBegun(): boolean {
    return this.#hasBegun;
  }

  /** See `Service.guard`. `user` stands for the connection. */
  async guard<T>(user: object, node: ServedNode | undefined, handle: () => Promise<T>): Promise<T> {
    if (node instanceof SyntheticNode) return handle();
    if (this.#hasBegun) throw new FsError('EREMCHG', 'not carried out: ask the next leader');
    if (node) this.#users.add(user);
    this.#running++;
    try {
      return await handle();
    } finally {
      this.#running--;
      this.#changed.notify();
    }
  }

  noteEnded(user: object): void {
    this.#users.delete(user);
    this.#changed.notify();
  }

  async run(): Promise<void> {
    this.#hasBegun = true;
    if (!(await this.#within(FINISH_MS, () => this.#running === 0))) return;
    // The last replies must be on their way before the news that no others will follow.
    await sleep(this.#clock, 0);
    this.#groupFile.end();
    await this.#within(HANG_UP_MS, () => this.#users.size === 0);
  }

  async #within(limitMs: number, holds: () => boolean): Promise<boolean> {
    await within(this.#clock, limitMs, this.#changed.until(holds));
    return holds();
  }
}
