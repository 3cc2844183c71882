import { FsError } from '../../base/errors.js';
import type { Batch } from '../../journal/operations.js';
import type { Hello, Preamble, Welcome } from '../../journal/messages.js';
import { QueryHandler } from './query-handler.js';
import { type Core, sessionEnded } from '../jobs/job-runner.js';
import { Feed } from './feed.js';
import { canContinue, checkNotDiverged, confirm, offerTerms, resume, startAfresh } from './handshake.js';
import { Sequencer } from '../apply/sequencer.js';
import { Leases } from '../strict/leases.js';
import type { Peer } from '../peer.js';
import { WatchHandler } from './watch-handler.js';
import { RecordBuilder } from './record-builder.js';
import type { ControllerState } from '../state/state.js';
import type { KnownCache } from '../state/caches.js';
import { ROOT_ID } from '../state/catalog.js';

const MAX_WATCH_ABSENCE_MS = 7 * 24 * 3600_000;

/** A cache while it is connected. */
export interface Session {
  uuid: string;
  cache: number;
  peer: Peer;
  isOver: boolean;
  feed: Feed;
  queryHandler: QueryHandler;
  sequencer: Sequencer;
}

export interface CacheSummary {
  uuid: string;
  keyId: string;
  lastSeenMs: number;
  isConnected: boolean;
  /** It is away, and the journal holds news for it. */
  isBehind: boolean;
}

export function summarize(
  state: ControllerState,
  { uuid, keyId, lastSeenMs, number, position }: KnownCache,
  isConnected: boolean,
): CacheSummary {
  return {
    uuid,
    keyId,
    lastSeenMs,
    isConnected,
    isBehind: !isConnected && state.lastChangeFor(number, position) > position,
  };
}

/** The caches that are connected. A cache has one session at a time: a new one ends the old. */
export class Sessions {
  readonly leases: Leases;
  readonly watchHandler: WatchHandler;

  readonly #core: Core;
  readonly #open = new Map<string, Session>();

  constructor(core: Core) {
    this.#core = core;
    this.leases = new Leases(core, (session) => this.#stop(session));
    this.watchHandler = new WatchHandler(core);
    core.onIdle(() => {
      for (const { feed } of this.#open.values()) feed.offerPage();
    });
  }

  async open(uuid: string, peer: Peer, hello: Hello, preamble?: Preamble): Promise<Session> {
    const core = this.#core;
    core.checkAvailable();
    const space = await core.tree.diskSpace();
    // Even while the first scan runs, so that the cache hears pulses and does not give up.
    return core.runUntrusted(() => {
      const { state } = core;
      core.checkAvailable();
      const known = state.caches.withUuid(uuid);
      const greeting = { uuid, keyId: peer.keyId, hello, preamble };
      if (known && known.keyId !== peer.keyId) throw new FsError('EACCES');
      if (known) checkNotDiverged(core, known, greeting);
      this.#stop(this.#open.get(uuid));
      const continues = known !== undefined && canContinue(core, known, greeting);
      if (known && !continues) this.#forget(known);
      const followed = continues ? resume(core, known) : startAfresh(core, known, greeting);
      const [cache, terms] = offerTerms(core, known, followed, greeting);
      // Were a power cut to take the token back, the cache would pass for a copy.
      core.durability.flushSoon();
      state.caches.save({ ...cache, lastSeenMs: core.clock.now() });
      const welcome: Welcome = {
        kind: 'welcome',
        journal: state.journal,
        offset: continues ? hello.offset : cache.since,
        continues,
        applied: cache.applied,
        root: new RecordBuilder(core, cache.number).reportId(ROOT_ID),
        space,
      };
      const session: Session = {
        uuid,
        cache: cache.number,
        peer,
        isOver: false,
        feed: new Feed(core, cache.number, { welcome, terms }, continues ? hello.acknowledged : cache.applied),
        queryHandler: new QueryHandler(core, cache.number),
        sequencer: new Sequencer(core, cache.number, peer),
      };
      this.#open.set(uuid, session);
      return session;
    });
  }

  async close(session: Session): Promise<void> {
    if (this.#open.get(session.uuid) !== session) return;
    this.#stop(session);
    if (!this.#core.isClosed) await this.#core.runUntrusted(() => this.#saveProgress(session));
  }

  /** Other strict caches must never read a write that a power cut could take back. */
  accept(session: Session, batch: Batch, stamp: number): Promise<void> {
    return session.sequencer.accept(batch, stamp, this.leases.isSharing(session));
  }

  /** At once, even in the middle of a job. */
  stopAll(): void {
    for (const session of this.#open.values()) this.#stop(session);
  }

  drop(session: Session, ids: number[]): Promise<void> {
    return this.#core.run(() => {
      if (this.#open.get(session.uuid) !== session) throw sessionEnded();
      confirm(this.#core, this.#core.state.caches.get(session.cache) as KnownCache);
      for (const id of ids) {
        this.#core.state.caches.dropInterest(session.cache, id);
        this.#core.release(id, session.cache);
      }
    });
  }

  list(): CacheSummary[] {
    const { state } = this.#core;
    return state.caches.all().map((cache) => summarize(state, cache, this.#open.has(cache.uuid)));
  }

  /** Resolves to how many there were. One that comes back revalidates, and keeps its unsent work. */
  forget(matches: (cache: KnownCache) => boolean): Promise<number> {
    return this.#core.runUntrusted(() => {
      const caches = this.#core.state.caches.all().filter(matches);
      for (const cache of caches) {
        this.#stop(this.#open.get(cache.uuid));
        this.#forget(cache);
      }
      return caches.length;
    });
  }

  /** Forgets caches that have been away too long, and discards what the others have stored. */
  compact(maxAbsenceMs: number, maxJournalBytes: number): Promise<void> {
    const { state, clock, log } = this.#core;
    return this.#core.run(() => {
      for (const session of this.#open.values()) this.#saveProgress(session);
      state.watches.expire(clock.now() - Math.min(maxAbsenceMs, MAX_WATCH_ABSENCE_MS));
      if (state.journalExceeds(maxJournalBytes, state.watches.oldestOffset ?? state.head))
        state.watches.advance(state.head);
      state.compact();
      const absent = state.caches.all().filter(({ uuid }) => !this.#open.has(uuid));
      for (const cache of absent.sort((one, other) => one.position - other.position)) {
        const isExpired = clock.now() - cache.lastSeenMs > maxAbsenceMs;
        if (!isExpired && !state.journalExceeds(maxJournalBytes, cache.position)) continue;
        log.info(
          { cache: cache.uuid },
          `forgot a cache that has ${isExpired ? 'been away too long' : 'fallen too far behind'}`,
        );
        this.#forget(cache);
        state.compact();
      }
    });
  }

  #forget({ number }: KnownCache): void {
    for (const id of this.#core.openObjects.idsOf(number)) this.#core.release(id, number);
    this.#core.state.caches.forget(number);
  }

  #saveProgress({ cache: number, feed }: Session): void {
    const { state, clock } = this.#core;
    const cache = state.caches.get(number);
    if (cache)
      state.caches.save({ ...cache, position: Math.max(cache.position, feed.position), lastSeenMs: clock.now() });
  }

  #stop(session: Session | undefined): void {
    if (!session || session.isOver) return;
    session.isOver = true;
    this.leases.sessionClosed(session);
    session.feed.stop();
    session.sequencer.stop();
    this.#open.delete(session.uuid);
  }
}
