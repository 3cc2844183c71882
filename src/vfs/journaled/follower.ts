/**
 * Follows the controller's journal: checks each new session against the cache, and stores the pages that it brings.
 *
 * - A page's outcomes, records and position commit in one transaction, so after a crash the journal resumes exactly
 *   where the cache is.
 * - Nothing is stored from a session that export-guard.ts refuses.
 * - If the controller cannot continue from the cache's position, a resync starts, and all unsent work is kept.
 * - A cache that turns out to be a copy takes a new UUID before it stores or ships anything more.
 */
import { v4 as randomUuid } from 'uuid';
import type { DiskSpace } from '../../base/attributes.js';
import { malformed } from '../../base/bytes.js';
import { decode, encode } from '../../base/layout.js';
import { nameFromText } from '../../base/names.js';
import { type Identity, parseIdentity } from '../../journal/identity.js';
import { changesNothing, UNKNOWN_STAMP } from '../../journal/operations.js';
import {
  diskSpaceLayout,
  type DurableMark,
  type Hello,
  type Page,
  type Preamble,
  type Terms,
  type Welcome,
} from '../../journal/messages.js';
import type { ClockSample } from '../../remote/clock.js';
import type { Follower } from '../../remote/link.js';
import type { Session } from '../../remote/session.js';
import { ROOT_INO } from '../../store/nodes.js';
import type { Context } from '../cache/context.js';
import type { Merger } from '../cache/merger.js';
import { ExportGuard } from './export-guard.js';
import { restampUnsent } from './write/restamping.js';

export interface JournalListener {
  /** A resync starts: the controller does not know what became of shipped operations. Called within the transaction. */
  resyncStarted(): void;
  /** The server has crashed since the last session, or may have. Called within the transaction. */
  serverCrashed(): void;
  /** Takes a page's outcomes. Called within the transaction, before the page's records are merged. */
  acknowledge(page: Page): void;
  welcomed(welcome: Welcome, terms: Terms | undefined): void;
  /** The server has reported more operations as durable. */
  flushed(): void;
  beforePage: Follower['beforePage'];
  pageStored(page: Page): void;
  offline(): void;
}

export class JournalFollower implements Follower {
  readonly guard: ExportGuard;

  readonly #context: Context;
  readonly #merger: Merger;
  readonly #listener: JournalListener;
  readonly #host: string;
  #isCaughtUp = false;
  #hasHadPage = false;
  #hasCheckedTimes = false;
  #lag = 0;
  #unscanned = 0;
  #identity: Identity | undefined;
  #space: DiskSpace | undefined;

  constructor(context: Context, merger: Merger, host: string, listener: JournalListener) {
    this.#host = nameFromText(host);
    this.#context = context;
    this.#merger = merger;
    this.guard = new ExportGuard(context.store);
    this.#listener = listener;
    const { identity, space } = context.store.header.fields;
    this.#identity = identity ? parseIdentity(identity) : undefined;
    this.#space = space ? decode(diskSpaceLayout, space) : undefined;
  }

  /** Whether the journal had nothing more to send when the latest page of this session was built. */
  get isCaughtUp(): boolean {
    return this.#isCaughtUp;
  }

  /**
   * Whether the session has yet to bring a page, as while a restarted controller scans, and the cache has no work of its
   * own that a page could bear on.
   */
  get mayReadAheadOfJournal(): boolean {
    const { oplog, unflushed, header } = this.#context.store;
    return !this.#hasHadPage && !oplog.index.isAhead && unflushed.count === 0 && !header.fields.resyncing;
  }

  /** How far the journal's head was beyond the latest page, in journal offsets. */
  get lag(): number {
    return this.#lag;
  }

  /** How many parts of the export the controller had failed to scan, as of the latest page. */
  get unscanned(): number {
    return this.#unscanned;
  }

  /** Undefined if this cache has never been connected. */
  get identity(): Identity | undefined {
    return this.#identity;
  }

  /** The export's disk space, as last reported. */
  get space(): DiskSpace | undefined {
    return this.#space;
  }

  get uuid(): string {
    return this.#context.store.header.fields.uuid;
  }

  get storedOffset(): number {
    return this.#context.store.header.fields.offset;
  }

  hello(): Hello & Omit<Preamble, 'guard'> {
    const { header, oplog, unflushed } = this.#context.store;
    const { durable, lastSent } = header.fields;
    const hasNothingInDoubt =
      unflushed.count === 0 && oplog.shipped(0, Infinity).every(({ operation }) => changesNothing(operation));
    this.#isCaughtUp = this.#hasHadPage = false;
    return { ...header.fields, durable: hasNothingInDoubt ? lastSent : durable, host: this.#host, wantsAcls: true };
  }

  /** Whether the controller has applied another copy's operation under a sequence number that this cache has used. */
  hasDiverged({ continues, applied }: Welcome, { stamp }: Terms): boolean {
    const { oplog, header } = this.#context.store;
    const own = continues && applied > header.fields.acknowledged ? oplog.stampOf(applied) : UNKNOWN_STAMP;
    return own !== UNKNOWN_STAMP && stamp !== UNKNOWN_STAMP && own !== stamp;
  }

  /** Continues as a new cache, because this one is a copy. */
  takeNewUuid(durable: number): void {
    this.#becomeNewCache(durable);
    this.#context.log.warn({ uuid: this.uuid }, 'this cache was copied or restored, and goes on as a cache of its own');
  }

  /** Continues as a new cache, because its journal belongs to another key. It may be a copy too: nothing tells. */
  leaveJournal(): void {
    this.#becomeNewCache(0);
    this.#context.log.info({ uuid: this.uuid }, 'this cache connects with another key now, and gets a new journal');
  }

  measureClock(session: Session): Promise<ClockSample | undefined> {
    return this.#context.serverClock.measure(() => session.readClock(), session.firstClockSample);
  }

  welcome(identity: Identity, welcome: Welcome, terms: Terms | undefined, sample: ClockSample | undefined): void {
    const { store, kernel, clock, serverClock } = this.#context;
    const text = JSON.stringify(identity);
    const { root, isReplaced } = this.guard.check(this.#identity ?? identity, identity, welcome, terms);
    // On a full disk the times stay as they are, since only sending the work can make room.
    store.unlessFull(() =>
      store.transaction(() => {
        const riseMs = serverClock.adopt(sample);
        // Steps of this machine's clock are followed only from the first sample on.
        const isFirst = !this.#hasCheckedTimes && sample !== undefined && !serverClock.contradicts(sample);
        if (riseMs !== 0 || isFirst) restampUnsent(store, riseMs, clock.stamp());
        this.#hasCheckedTimes ||= isFirst;
      }),
    );
    this.#commit(() => {
      const before = store.header.fields;
      const { token = '', verifier = before.verifier, crashes = before.crashes } = terms ?? {};
      const mayHaveLostWrites = before.verifier !== '' && verifier !== before.verifier;
      store.markDurable(Math.min(terms?.durable ?? 0, welcome.continues ? welcome.applied : before.acknowledged));
      if (!welcome.continues && isReplaced) store.header.update({ matchesByName: 1 });
      // Answers can come long before the first page, and the heads that they tell of belong to this journal.
      if (welcome.continues) store.header.update({ journal: welcome.journal });
      else this.#startResync(welcome, mayHaveLostWrites || terms?.wentBack !== false);
      if (mayHaveLostWrites) this.#merger.suspects.addChangedSince(before.flushedMs);
      // A controller that has lost its state, or has forgotten this cache, may not know of a crash.
      if (mayHaveLostWrites && (crashes !== before.crashes || !welcome.continues)) this.#listener.serverCrashed();
      const isLossRuledOut = terms?.verifier === before.verifier && !(before.resyncing && before.mayHaveLostWrites);
      store.header.update({ crashes, mayHaveLostWrites: isLossRuledOut ? 0 : 1 });
      store.header.update({ ...root, token, verifier, identity: text, space: encode(diskSpaceLayout, welcome.space) });
    });
    // The identity decides how owners are mapped, so any inode's owner may have changed.
    if (JSON.stringify(this.#identity ?? identity) !== text)
      for (const ino of [ROOT_INO, ...kernel.heldInos()]) kernel.nodeChanged(ino);
    this.#identity = identity;
    this.#space = welcome.space;
    this.#listener.welcomed(welcome, terms);
  }

  beforePage(page: Page, session: Session): Promise<void> | undefined {
    return this.#listener.beforePage(page, session);
  }

  page(page: Page): void {
    const { header } = this.#context.store;
    const { acknowledged, lastSent, maxSeenHead } = header.fields;
    if (page.applied < acknowledged || page.applied > lastSent)
      throw malformed('a page tells of operations out of turn');
    this.#commit(() => {
      this.#listener.acknowledge(page);
      for (const record of page.records) this.#merger.journalRecord(record);
      header.update({
        offset: page.offset,
        maxSeenHead: Math.max(maxSeenHead, page.head),
        acknowledged: page.applied,
      });
    });
    this.#isCaughtUp = !page.more;
    this.#hasHadPage = true;
    this.#lag = page.head - page.offset;
    this.#unscanned = page.unscanned ?? 0;
    this.#listener.pageStored(page);
  }

  heartbeat(space: DiskSpace): void {
    this.#space = space;
  }

  offline(): void {
    try {
      this.#listener.offline();
    } catch (error) {
      this.#context.report(error);
    }
  }

  durable({ sequence, flushedAt }: DurableMark): void {
    const { store } = this.#context;
    if (sequence > store.header.fields.lastSent) throw malformed('an operation is durable that was never sent');
    this.#commit(() => {
      store.markDurable(sequence);
      if (flushedAt > 0n) store.header.update({ flushedMs: Number(flushedAt / 1_000_000n) });
    });
    this.#listener.flushed();
  }

  /**
   * Starts a resync. Operations keep their sequence numbers, which mark them as in doubt until recovery has examined
   * the server.
   */
  #startResync({ journal, offset, applied, root }: Welcome, areUnflushedInDoubt: boolean): void {
    const { store } = this.#context;
    const { header, nodes, unflushed, eviction } = store;
    const resyncing = nodes.find(ROOT_INO) ? 1 : 0;
    nodes.forgetIds();
    eviction.clearDropped(eviction.dropped(-1));
    if (areUnflushedInDoubt) store.restoreUnflushed();
    else unflushed.takeAll();
    if (!header.fields.resyncing) header.update({ acknowledgedBeforeResync: header.fields.acknowledged });
    header.update({
      journal,
      offset,
      maxSeenHead: offset,
      acknowledged: applied,
      lastSent: applied,
      durable: applied,
      resyncing,
    });
    this.#listener.resyncStarted();
    this.#merger.root(root);
  }

  /**
   * Another copy may have shipped any of the operations that the two had in common, so all of them get a sequence number,
   * which marks them as in doubt.
   */
  #becomeNewCache(durable: number): void {
    const { store } = this.#context;
    const { header, oplog } = store;
    const sequence = header.fields.lastSent + 1;
    this.#commit(() => {
      store.markDurable(Math.min(durable, header.fields.acknowledged));
      for (const row of oplog.all()) if (row.sequence === null) oplog.setSequence(row.id, sequence);
      header.update({ uuid: randomUuid(), token: '', lastSent: sequence });
    });
  }

  #commit(work: () => void): void {
    try {
      this.#context.store.transaction(work);
    } catch (error) {
      this.#context.report(error);
      throw error;
    }
  }
}
