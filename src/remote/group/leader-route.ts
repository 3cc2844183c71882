import { type Clock, Debouncer } from '../../base/clock.js';
import { hasCode, isConnectionRejected, toFsError, Unreachable } from '../../base/errors.js';
import { Signal } from '../../base/waiting.js';
import type { GroupDescription } from '../../journal/group.js';
import type { StyxClient } from '../../styx/client.js';
import type { Route } from '../../tree/foreign/route.js';
import { openGroupFile } from './group-file.js';
import { type LeaderFinder, MOVE_MS, MOVE_RETRY_MS } from './leader-finder.js';

/** Follows a group's leader for a cache without a journal, as Link does for one with. */
export class LeaderRoute implements Route {
  readonly #finder: LeaderFinder;
  readonly #clock: Clock;
  readonly #retry = new Signal();
  readonly #moveTimer: Debouncer;
  /** The connection to a leader, until the search for the next one begins. */
  #client: StyxClient | undefined;

  constructor(finder: LeaderFinder, clock: Clock) {
    this.#finder = finder;
    this.#clock = clock;
    this.#moveTimer = new Debouncer(clock, () => this.#retry.notify());
    finder.onFound(() => this.#retry.notify());
  }

  get isMoving(): boolean {
    return this.#client?.isOpen === false || this.#moveTimer.isPending;
  }

  async connect<T>(attach: () => Promise<T>): Promise<T> {
    if (this.#client) this.#moveTimer.request(MOVE_MS);
    this.#client = undefined;
    try {
      for (;;) {
        try {
          await this.#finder.seek();
          return await attach();
        } catch (error) {
          if (!this.isMoving || isConnectionRejected(error instanceof Unreachable ? error.cause : error)) throw error;
          if (!this.#finder.hasFound) await this.#retry.nextWithin(this.#clock, MOVE_RETRY_MS);
        }
      }
    } finally {
      this.#endMove();
    }
  }

  async check(client: StyxClient, isController: boolean): ReturnType<Route['check']> {
    const next = isController || this.#finder.hasDialledLeader ? openGroupFile(client) : undefined;
    const group = await next?.().catch((error: unknown) => {
      // A lone controller has no such file.
      if (client.isOpen && hasCode(error, 'ENOENT', 'ENOTDIR', 'EISDIR')) return undefined;
      throw error;
    });
    this.#finder.check(group);
    const follow = (): void => {
      this.#finder.check(group);
      this.#finder.follow(group);
      if (next && group) void this.#follow((this.#client = client), next);
    };
    return { isLeader: group !== undefined, follow };
  }

  stop(): void {
    this.#client = undefined;
    this.#finder.stop();
    this.#endMove();
  }

  async #follow(client: StyxClient, next: () => Promise<GroupDescription>): Promise<void> {
    try {
      for (;;) this.#finder.follow(await next());
    } catch (error) {
      // With EREMCHG, this is also what tells each unanswered request that it was not carried out.
      client.close(toFsError(error));
    }
  }

  #endMove(): void {
    this.#moveTimer.cancel();
    this.#retry.notify();
  }
}
