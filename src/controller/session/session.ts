import { Sequencer } from '../apply/sequencer.js';
import type { Context } from '../context.js';
import type { Peer } from '../peer.js';
import type { StrictSession } from '../strict/strict-session.js';
import type { Feed } from './feed.js';
import { QueryHandler } from './query-handler.js';

/** One connection of a cache: its journal feed, its queries and its operations. */
export class Session implements StrictSession {
  readonly queryHandler: QueryHandler;
  readonly sequencer: Sequencer;
  #isOver = false;

  /** Call it within a job. */
  constructor(
    context: Context,
    readonly uuid: string,
    readonly cache: number,
    readonly peer: Peer,
    readonly feed: Feed,
  ) {
    this.queryHandler = new QueryHandler(context, cache);
    this.sequencer = new Sequencer(context, cache, peer);
  }

  get isOver(): boolean {
    return this.#isOver;
  }

  sendPosition(): void {
    this.feed.sendPosition();
  }

  end(): void {
    this.#isOver = true;
    this.feed.stop();
    this.sequencer.stop();
  }
}
