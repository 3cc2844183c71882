import type { Clock } from '../../base/clock.js';
import { Unreachable } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import type { Link } from '../../remote/link.js';
import type { Store } from '../../store/store.js';
import type { FileUses } from './file-uses.js';
import type { KernelCache } from './kernel-cache.js';
import type { ServerClock } from './server-clock.js';

/** The services that every part of a cached filesystem is given. */
export interface Context {
  store: Store;
  link: Link;
  kernel: KernelCache;
  uses: FileUses;
  /** Its `stamp` gives the server's time, as all file times in the store are. */
  clock: Clock;
  serverClock: ServerClock;
  log: Log;
  isOnline(): boolean;
  /** Reports a failure in background work, which has no caller to throw to. */
  report(error: unknown): void;
}

/** A call needs the server, and the link has no session. */
export class Offline extends Unreachable {
  constructor(link: Link) {
    super(link.failure);
  }
}
