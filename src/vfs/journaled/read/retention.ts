/**
 * Has the controller retain the files that are in use here, so that they stay readable when someone else removes or
 * replaces them (journal/retention.ts).
 *
 * The kernel sends no opens. So a file is retained on suspicion, when it is looked up or read while it is not wholly
 * cached. A survey of the processes follows, which keeps the files that are in use and releases the others. The name of a
 * released file is expired in the kernel, so that its next open raises the suspicion again. No call waits for any of this.
 */
import { LRUCache } from 'lru-cache';
import { isFile } from '../../../base/attributes.js';
import { KiB } from '../../../base/bytes.js';
import { Debouncer } from '../../../base/clock.js';
import { isExpected } from '../../../base/errors.js';
import { Mutex, Signal } from '../../../base/waiting.js';
import { MAX_RETAINED_FILES } from '../../../journal/retention.js';
import type { Session } from '../../../remote/session.js';
import { type CachedNode, modeOf, sizeOf } from '../../../store/nodes.js';
import type { Context } from '../../cache/context.js';
import type { Uses } from '../../cache/file-uses.js';
import type { Rescuer } from './rescuer.js';

/** A file up to this size mostly comes with its name, and a tree can hold too many to suspect each. */
const SMALL_FILE_BYTES = 32 * KiB;
const MAX_SUSPECTS = 128;
/** Suspicions from lookups and evictions come in crowds, and are gathered for this long. */
const GATHER_MS = 5;
const SURVEY_DELAY_MS = 2000;
const FAREWELL_MS = 200;
const RESURVEY_MS = 30_000;
/** A survey is followed by a pause of this many times its length. */
const SURVEY_REST_FACTOR = 20;

export class Retention {
  readonly #context: Context;
  readonly #rescuer: Rescuer;
  readonly #sending: Debouncer;
  readonly #surveySoon: Debouncer;
  readonly #surveyLater: Debouncer;
  readonly #surveying = new Mutex();
  /** Oldest first, each with the number of surveys that had begun when it was last suspected. */
  readonly #suspects = new Map<number, number>();
  /** The data versions of files that were found to be wholly cached, since finding that out reads all their extents. */
  readonly #whole = new LRUCache<number, number>({ max: 4096 });
  #inUse = new Set<number>();
  #sent: { session: Session | undefined; ids: Set<number> } = { session: undefined, ids: new Set() };
  #surveys = 0;
  #restMs = 0;
  #isStopped = false;

  constructor(context: Context, rescuer: Rescuer) {
    this.#context = context;
    this.#rescuer = rescuer;
    const survey = (): void => void this.survey().catch((error: unknown) => context.report(error));
    this.#sending = new Debouncer(context.clock, () => this.#send());
    this.#surveySoon = new Debouncer(context.clock, survey);
    this.#surveyLater = new Debouncer(context.clock, survey);
  }

  /** Whether the kernel should look the file's name up before it opens the file. */
  wantsLookup(ino: number): boolean {
    const node = this.#isOn ? this.#context.store.nodes.find(ino) : undefined;
    return node !== undefined && this.#isAtRisk(node);
  }

  noteLookup(ino: number): void {
    if (this.#suspects.has(ino) || (!this.#inUse.has(ino) && this.wantsLookup(ino))) this.#suspect(ino);
  }

  /** Call it before a read fetches a part of a file, so that both requests go in one flight. */
  noteFetch(ino: number): void {
    if (!this.#isOn || this.#inUse.has(ino)) return;
    this.#suspect(ino);
    const { link, store } = this.#context;
    if (link.session !== this.#sent.session || !this.#sent.ids.has(store.nodes.get(ino).id)) this.#send();
  }

  /** Some of the file's bytes have left the cache. It is safe within a transaction. */
  noteBytesDropped(ino: number): void {
    const { kernel, store } = this.#context;
    this.#whole.delete(ino);
    if (!this.#isOn || ino < 0 || !kernel.holds(ino) || this.#inUse.has(ino)) return;
    if (sizeOf(store.nodes.get(ino)) > SMALL_FILE_BYTES) this.#suspect(ino);
    else this.requestSurvey();
  }

  noteForgotten(ino: number): void {
    this.#rescuer.forget(ino);
    const wasSuspect = this.#suspects.delete(ino);
    if ((this.#inUse.delete(ino) || wasSuspect) && !this.#isStopped) this.#sending.request(GATHER_MS);
  }

  /** A new session, or a resync, may need the files to be asked for again. A file that is gone may need rescuing. */
  noteJournalNews(): void {
    if (this.#suspects.size + this.#inUse.size === 0 || this.#isStopped) return;
    this.#sending.request(GATHER_MS);
    const { nodes } = this.#context.store;
    const isNewlyLost = (ino: number): boolean => nodes.find(ino)?.liveness === 'lost' && !this.#rescuer.has(ino);
    if ([...this.#inUse].some(isNewlyLost)) this.requestSurvey();
  }

  requestSurvey(): void {
    if (!this.#isStopped) this.#surveySoon.request(Math.max(SURVEY_DELAY_MS, this.#restMs));
  }

  /** Resolves once the controller retains only files that are in use, and those that can be rescued have been. */
  async settle(): Promise<void> {
    if (this.#suspects.size + this.#inUse.size > 0 || this.#surveySoon.isPending) await this.survey();
    await this.#rescuer.settled();
    this.#send();
    await this.#sent.session?.retentionSettled();
  }

  /** Finds out which files are in use. */
  survey(): Promise<void> {
    return this.#surveying.run(async () => {
      const { uses, clock } = this.#context;
      this.#surveySoon.cancel();
      this.#surveyLater.cancel();
      const [number, startMs] = [this.#surveys++, clock.now()];
      const candidates = new Set([...this.#inUse, ...this.#suspects.keys()]);
      // Without processes to look at, as in a relay, every file that is held counts as open.
      const found = (await uses.find(candidates)) ?? new Map([...candidates].map((ino) => [ino, 'open' as const]));
      this.#restMs = Math.min(RESURVEY_MS, SURVEY_REST_FACTOR * (clock.now() - startMs));
      if (!this.#isStopped) this.#takeSurvey(number, candidates, found);
    });
  }

  /** Releases every file, and gives the controller a moment to hear of it. */
  async stop(): Promise<void> {
    const hadAny = this.#sent.ids.size > 0;
    this.#suspects.clear();
    this.#inUse.clear();
    this.#send();
    this.#isStopped = true;
    this.#rescuer.stop();
    for (const timer of [this.#sending, this.#surveySoon, this.#surveyLater]) timer.cancel();
    const heard = new Signal();
    void this.#sent.session?.retentionSettled().then(() => heard.notify());
    if (hadAny) await heard.nextWithin(this.#context.clock, FAREWELL_MS);
  }

  get #isOn(): boolean {
    return !this.#isStopped && this.#context.store.header.can('retention');
  }

  #takeSurvey(number: number, candidates: Set<number>, found: Uses): void {
    const { kernel, store } = this.#context;
    const isHeldFile = (ino: number): boolean => kernel.holds(ino) && isFile(modeOf(store.nodes.get(ino)));
    // A file without a name is held only while it is in use, even by a process that the survey cannot see.
    const nameless = [...candidates].filter((ino) => store.nodes.find(ino)?.liveness === 'lost');
    const running = [...found.keys()].filter((ino) => found.get(ino) === 'running' && isHeldFile(ino));
    const inUse = [...new Set([...nameless, ...running, ...found.keys()])].filter(isHeldFile);
    this.#inUse = new Set(inUse.slice(0, MAX_RETAINED_FILES - MAX_SUSPECTS));
    for (const ino of candidates) {
      if ((this.#suspects.get(ino) ?? 0) > number) continue;
      this.#suspects.delete(ino);
      if (!this.#inUse.has(ino)) this.#awaitNextOpen(ino);
    }
    this.#send();
    this.#rescuer.rescue([...nameless.filter(isHeldFile), ...running]);
    if (this.#suspects.size > 0) this.requestSurvey();
    else if (this.#inUse.size > 0) this.#surveyLater.request(RESURVEY_MS);
  }

  #isAtRisk(node: CachedNode): boolean {
    const { store } = this.#context;
    if (!isFile(modeOf(node)) || sizeOf(node) <= SMALL_FILE_BYTES || node.id === 0) return false;
    if (this.#whole.get(node.ino) === node.dataVersion) return false;
    if (!store.isWhole(node)) return true;
    this.#whole.set(node.ino, node.dataVersion);
    return false;
  }

  #suspect(ino: number): void {
    this.#sending.request(GATHER_MS);
    this.#suspects.delete(ino);
    this.#suspects.set(ino, this.#surveys);
    const [oldest = 0] = this.#suspects.keys();
    if (this.#suspects.size > MAX_SUSPECTS) this.#suspects.delete(oldest);
    this.requestSurvey();
  }

  #awaitNextOpen(ino: number): void {
    const { kernel, store } = this.#context;
    if (kernel.isAttached && kernel.holds(ino) && this.wantsLookup(ino))
      for (const entry of store.entries.entriesOf(ino)) kernel.invalidateName(entry, false);
  }

  /** Tells the controller what has changed since the last call in this session. */
  #send(): void {
    const { link, store, kernel } = this.#context;
    const { session } = link;
    this.#sending.cancel();
    if (!session?.isOpen || !this.#isOn) return;
    const before = session === this.#sent.session ? this.#sent.ids : new Set<number>();
    const held = [...this.#inUse, ...this.#suspects.keys()].filter((ino) => kernel.holds(ino));
    const nodes = held.flatMap((ino) => store.nodes.find(ino) ?? []);
    const isWanted = (node: CachedNode): boolean => node.id !== 0 && (node.liveness !== 'lost' || !store.isWhole(node));
    const wanted = new Set(nodes.filter(isWanted).map(({ id }) => id));
    const [ids, released] = [[...wanted].filter((id) => !before.has(id)), [...before].filter((id) => !wanted.has(id))];
    this.#sent = { session, ids: wanted };
    // If this fails with the session, the next one asks again.
    if (ids.length + released.length > 0)
      session.retain({ ids, released }).catch((error: unknown) => isExpected(error) || this.#context.report(error));
  }
}
