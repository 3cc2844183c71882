import { encode, u53 } from '../../base/layout.js';
import type { Batch } from '../../journal/operations.js';
import type { Answer, Query } from '../../journal/queries.js';
import { RangeCopier } from '../apply/range-copier.js';
import { type BatchTerms, Sequencer } from '../apply/sequencer.js';
import type { Context } from '../context.js';
import { Warmer } from '../jobs/warmer.js';
import type { Peer } from '../peer.js';
import type { StrictSession } from '../strict/strict-session.js';
import type { Feed } from './feed.js';
import { QueryHandler } from './query-handler.js';
import { RetainHandler } from './retain-handler.js';
import { SearchHandler } from './search-handler.js';
import { listSubtree } from './subtree-listing.js';
import { WatchHandler } from './watch-handler.js';

/** One connection of a cache: its journal feed, its queries and its operations. */
export class Session implements StrictSession {
  readonly sequencer: Sequencer;
  readonly watchHandler: WatchHandler;
  readonly retainHandler: RetainHandler;
  readonly #queryHandler: QueryHandler;
  readonly #searchHandler: SearchHandler;
  readonly #copier: RangeCopier;
  readonly #warmer: Warmer;
  #isOver = false;

  /** Call it within a job. */
  constructor(
    readonly context: Context,
    readonly uuid: string,
    readonly cache: number,
    readonly peer: Peer,
    readonly feed: Feed,
    readonly continues: boolean,
    mayAnswerEarly: boolean,
  ) {
    const warmer = (this.#warmer = new Warmer(context, context.jobs, context.isShared));
    this.#queryHandler = new QueryHandler(context, cache, warmer, mayAnswerEarly);
    this.#searchHandler = new SearchHandler(context, cache);
    this.#copier = new RangeCopier(context, cache, peer);
    this.sequencer = new Sequencer(context, cache, peer);
    this.watchHandler = new WatchHandler(context);
    this.retainHandler = new RetainHandler(context, cache);
    context.retained.noteSessionBegan(cache);
  }

  get isOver(): boolean {
    return this.#isOver;
  }

  async answer(query: Query): Promise<Answer> {
    if (query.kind === 'search') return this.#searchHandler.answer(query);
    if (query.kind === 'subtree') return listSubtree(query, (part) => this.#queryHandler.answer(part));
    if (query.kind !== 'copy') return this.#queryHandler.answer(query);
    const count = await this.#copier.copy(query);
    return { ...(await this.#queryHandler.answer({ kind: 'stat', id: query.id })), data: encode(u53, count) };
  }

  async accept(batch: Batch, stamp: number, terms: () => BatchTerms): Promise<void> {
    const bindings = this.#warmer.isWanted ? batch.shipments.flatMap((shipment) => shipment.bindings) : [];
    for (const id of new Set(bindings.map(({ id }) => id))) await this.#warmer.warmUp(id);
    return this.sequencer.accept(batch, stamp, terms());
  }

  sendPosition(): void {
    this.feed.sendPosition();
  }

  end(): void {
    this.#isOver = true;
    this.feed.stop();
    this.sequencer.stop();
    this.#searchHandler.stop();
    this.#copier.stop();
    this.retainHandler.stop();
    this.context.retained.noteSessionEnded(this.cache);
  }
}
