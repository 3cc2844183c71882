import type { Clock } from '../../base/clock.js';
import { Unreachable } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import type { Link } from '../../remote/link.js';
import type { Store } from '../../store/store.js';
import type { KernelCache } from './kernel-cache.js';

/** What every part of the filesystem works with. */
export interface Context {
  store: Store;
  link: Link;
  kernel: KernelCache;
  clock: Clock;
  log: Log;
  isOnline(): boolean;
  /** For a failure in the background, which has no caller to go to. */
  report(error: unknown): void;
}

export class Offline extends Unreachable {
  constructor(link: Link) {
    super(link.failure);
  }
}
