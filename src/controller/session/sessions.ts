import { FsError } from '../../base/errors.js';
import type { Batch } from '../../journal/operations.js';
import type { Hello, Preamble, Welcome } from '../../journal/messages.js';
import { Session } from './session.js';
import { type Context, rootOf, sessionEnded } from '../context.js';
import { Feed } from './feed.js';
import { confirm, resume } from '../durability/confirmation.js';
import { canContinue, checkNotDiverged, hostOf, mayDropUnflushed, offerTerms, startAfresh } from './handshake.js';
import { Leases } from '../strict/leases.js';
import type { Connection } from '../peer.js';
import { RecordBuilder } from './record-builder.js';
import type { ControllerState } from '../state/state.js';
import type { KnownCache } from '../state/caches.js';

const MAX_WATCH_ABSENCE_MS = 7 * 24 * 3600_000;

export interface CacheSummary {
  uuid: string;
  keyId: string;
  /** Empty if the cache has given none. A controller of an earlier jcfs leaves it out. */
  host?: string;
  lastSeenMs: number;
  isConnected: boolean;
  /** The cache is not connected, and the journal has records for it. */
  isBehind: boolean;
}

export function summarize(
  state: ControllerState,
  { uuid, keyId, host, lastSeenMs, number, position }: KnownCache,
  isConnected: boolean,
): CacheSummary {
  return {
    uuid,
    keyId,
    host,
    lastSeenMs,
    isConnected,
    isBehind: !isConnected && state.lastChangeFor(number, position) > position,
  };
}

/** The sessions of the connected caches. A cache has one session at a time: a new one ends the old. */
export class Sessions {
  readonly leases: Leases;

  readonly #context: Context;
  readonly #open = new Map<string, Session>();
  /** By UUID: the number of the connection that last opened a session. */
  readonly #lastConnections = new Map<string, number>();

  constructor(context: Context) {
    this.#context = context;
    this.leases = new Leases(
      context,
      (session) => this.#open.get(session.uuid) === session && this.#stop(session.uuid),
    );
    context.jobs.onIdle(() => {
      for (const { feed } of this.#open.values()) feed.offerPage();
    });
  }

  /** `context` is the connection's own, which may have a scope. */
  async open(
    context: Context,
    uuid: string,
    { peer, number }: Connection,
    hello: Hello,
    preamble?: Preamble,
  ): Promise<Session> {
    context.jobs.trust.checkAvailable();
    const space = await context.tree.diskSpace();
    await this.#open.get(uuid)?.sequencer.applyingChain;
    // The session opens even during the first scan, so that the cache gets heartbeats and does not time out.
    return context.jobs.runUntrusted(() => {
      const { state } = context;
      context.jobs.trust.checkAvailable();
      context.scope?.checkInPlace();
      const known = state.caches.withUuid(uuid);
      const greeting = { uuid, keyId: peer.keyId, hello, preamble };
      if (known && known.keyId !== peer.keyId) throw new FsError('EACCES');
      // The hello of an attempt that the cache has given up can be overtaken. It would void the newer session's token.
      if (known && number < (this.#lastConnections.get(uuid) ?? 0)) throw sessionEnded();
      // The welcome must count the operation that the cache's last session is still applying.
      if (known) context.claims.waitFor(context.claims.heldFor(known.number));
      if (known) checkNotDiverged(context, known, greeting);
      this.#stop(uuid);
      if (known && hello.journal !== '' && !state.hasReached(hello.journal, hello.maxSeenHead))
        this.leases.noteStateWentBack();
      const continues = known !== undefined && canContinue(context, known, greeting);
      if (!continues && mayDropUnflushed(context, known, greeting)) context.durability.flushAllBeforeReply();
      if (known && !continues) this.#forget(known);
      const followed = continues ? resume(context, known) : startAfresh(context, known, greeting);
      const [cache, terms] = offerTerms(context, known, followed, greeting);
      // If a power cut undid the new token, the cache would be mistaken for a copy.
      context.durability.flushSoon();
      const wantsAcls = Number(preamble?.wantsAcls === true);
      state.caches.save({ ...cache, lastSeenMs: context.clock.now(), host: hostOf(greeting), wantsAcls });
      // The cache was filled by a release that was told of no ACLs.
      if (continues && wantsAcls > known.wantsAcls)
        for (const id of state.catalog.idsWithAcls()) state.journalChange(id);
      const welcome: Welcome = {
        kind: 'welcome',
        journal: state.journal,
        offset: continues ? hello.offset : cache.since,
        continues,
        applied: cache.applied,
        root: new RecordBuilder(context, cache.number).reportId(rootOf(context)),
        space,
      };
      const feed = new Feed(context, cache.number, { welcome, terms }, continues ? hello.acknowledged : cache.applied);
      const session = new Session(
        context,
        uuid,
        cache.number,
        peer,
        feed,
        continues,
        continues || hello.journal === '',
      );
      this.#open.set(uuid, session);
      this.#lastConnections.set(uuid, number);
      return session;
    });
  }

  async close(session: Session): Promise<void> {
    if (this.#open.get(session.uuid) !== session) return;
    this.#stop(session.uuid);
    if (!this.#context.jobs.isClosed) await this.#context.jobs.runUntrusted(() => this.#saveProgress(session));
  }

  accept(session: Session, batch: Batch, stamp: number): Promise<void> {
    const { leases } = this;
    return session.accept(batch, stamp, () => ({
      mustFlush: leases.isSharing(session),
      maySuspend: !leases.isStrict(session),
    }));
  }

  /** Ends every session at once, even in the middle of a job. */
  stopAll(): void {
    for (const uuid of this.#open.keys()) this.#stop(uuid);
  }

  /** Ends the cache's interest in objects that it no longer holds. */
  drop(session: Session, ids: number[]): Promise<void> {
    return this.#context.jobs.run(() => {
      if (this.#open.get(session.uuid) !== session) throw sessionEnded();
      confirm(this.#context, this.#context.state.caches.get(session.cache) as KnownCache);
      for (const id of ids) {
        this.#context.state.caches.dropInterest(session.cache, id);
        this.#context.reconciler.release(id, session.cache);
      }
    });
  }

  list(): CacheSummary[] {
    const { state } = this.#context;
    return state.caches.all().map((cache) => summarize(state, cache, this.#open.has(cache.uuid)));
  }

  /**
   * Resolves to the number of caches forgotten. A forgotten cache resyncs when it returns, and keeps its unsent
   * operations.
   */
  forget(matches: (cache: KnownCache) => boolean): Promise<number> {
    return this.#context.jobs.runUntrusted(() => {
      const caches = this.#context.state.caches.all().filter(matches);
      const { claims } = this.#context;
      for (const { number } of caches) claims.waitFor(claims.heldFor(number));
      for (const cache of caches) {
        this.#stop(cache.uuid);
        this.#forget(cache);
      }
      return caches.length;
    });
  }

  /**
   * Discards the part of the journal that every cache has stored, and forgets the absent caches that have been away too
   * long or are too far behind.
   */
  compact(maxAbsenceMs: number, maxJournalBytes: number): Promise<void> {
    const { state, claims, clock, log } = this.#context;
    return this.#context.jobs.run(() => {
      for (const session of this.#open.values()) this.#saveProgress(session);
      state.watches.expire(clock.now() - Math.min(maxAbsenceMs, MAX_WATCH_ABSENCE_MS));
      if (state.journalExceeds(maxJournalBytes, state.watches.oldestOffset ?? state.head))
        state.watches.advance(state.head);
      state.compact();
      const absent = state.caches.all().filter(({ uuid, number }) => !this.#open.has(uuid) && !claims.heldFor(number));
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

  #forget({ number, uuid }: KnownCache): void {
    this.#lastConnections.delete(uuid);
    this.#context.retained.releaseAll(number);
    for (const id of this.#context.openObjects.idsOf(number)) this.#context.reconciler.release(id, number);
    this.#context.state.caches.forget(number);
  }

  #saveProgress({ cache: number, feed }: Session): void {
    const { state, clock } = this.#context;
    const cache = state.caches.get(number);
    if (cache)
      state.caches.save({ ...cache, position: Math.max(cache.position, feed.position), lastSeenMs: clock.now() });
  }

  #stop(uuid: string): void {
    const session = this.#open.get(uuid);
    if (!session) return;
    session.end();
    this.leases.sessionClosed(session);
    this.#open.delete(session.uuid);
  }
}
