/**
 * The journal as one cache reads it: the terms and the welcome, then pages, durable marks and heartbeats.
 *
 * - Each read continues from the last message sent, not from its own offset, so a cache can keep several in flight.
 * - A page is built between jobs, from a trusted catalog. It has the records in which the cache has an interest, and
 *   describes each object as it is at that moment.
 * - An operation's outcome is sent no later than the records that reflect it.
 * - A new durable mark is sent ahead of the next page.
 * - A read that has waited for `HEARTBEAT_MS` gets a heartbeat, even while a long job is running.
 */
import { isFolder, MAX_XATTR_BYTES } from '../../base/attributes.js';
import { FsError, toFsError } from '../../base/errors.js';
import { MAX_PAYLOAD_BYTES, HEARTBEAT_MS } from '../../journal/control-tree.js';
import { boundOnBytes, type ObjectRecord } from '../../journal/records.js';
import type { DurableMark, JournalMessage, Page, Terms, Welcome } from '../../journal/messages.js';
import { type Context, sessionEnded } from '../context.js';
import { RecordBuilder } from './record-builder.js';
import { CROSSED } from '../state/crossings.js';
import type { Change } from '../state/state.js';

const MAX_CHANGES_PER_PAGE = 2048;
const MAX_OUTCOMES_PER_PAGE = 4096;
const OUTCOME_BYTES = 26;

export class Feed {
  readonly #context: Context;
  readonly #cache: number;
  readonly #recordBuilder: RecordBuilder;
  #blockedRead: { deliver(message: Page | DurableMark): void; fail(error: FsError): void } | undefined;
  readonly #handshakeMessages: JournalMessage[];
  /** The last durable mark sent. Undefined for a cache that sent no preamble, and so gets no marks. */
  #sentMark: DurableMark | undefined;
  #position: number;
  /** The offset up to which the journal has been searched for this cache's records. */
  #cursor: number;
  #sentOffset = -1;
  #sentApplied: number;
  /** Whether the next page must be sent even if it is empty. */
  #owesPage = true;
  #isStopped = false;

  constructor(
    context: Context,
    cache: number,
    { welcome, terms }: { welcome: Welcome; terms?: Terms },
    acknowledged: number,
  ) {
    this.#context = context;
    this.#cache = cache;
    this.#recordBuilder = new RecordBuilder(context, cache);
    this.#handshakeMessages = terms ? [terms, welcome] : [welcome];
    this.#sentMark = terms && { kind: 'durable', sequence: terms.durable, flushedAt: 0n };
    this.#position = this.#cursor = welcome.offset;
    this.#sentApplied = acknowledged;
  }

  /** The journal offset that the cache has reported as stored. */
  get position(): number {
    return this.#position;
  }

  stop(): void {
    this.#isStopped = true;
    this.#blockedRead?.fail(sessionEnded());
  }

  /** Sends the next page even if it carries only an offset. */
  sendPosition(): void {
    this.#owesPage = true;
    this.offerPage();
  }

  /** Answers one read, and blocks until there is a message. `storedOffset` is the cache's position. */
  async next(storedOffset: number, signal: AbortSignal): Promise<JournalMessage> {
    if (this.#isStopped) throw sessionEnded();
    if (storedOffset <= this.#sentOffset) this.#position = Math.max(this.#position, storedOffset);
    const message = this.#handshakeMessages.shift() ?? (await this.#nextPage(signal));
    if (message) return message;
    // An idle cache is sent the journal's latest offset too, so that its position advances and the journal can be
    // compacted.
    this.#owesPage ||= this.#cursor !== this.#sentOffset;
    return { kind: 'heartbeat', space: await this.#context.tree.diskSpace() };
  }

  /**
   * Answers the blocked read if there is something to send and no job is running. It never queues a job, so that
   * heartbeats go out however long a job takes.
   */
  offerPage(): void {
    const read = this.#blockedRead;
    // The cache must discard its flushed operations before a page reports later changes to the same objects.
    const mark = read && this.#newMark();
    if (mark) return read.deliver((this.#sentMark = mark));
    const { head, caches } = this.#context.state;
    const isQuiet = !this.#owesPage && this.#cursor === head && caches.get(this.#cache)?.applied === this.#sentApplied;
    if (!read || isQuiet) return;
    try {
      const page = this.#context.jobs.runIfIdle(() => this.#buildPage());
      if (!page) return;
      this.#cursor = page.offset;
      if (!this.#owesPage && page.records.length === 0 && page.applied === this.#sentApplied) return;
      this.#owesPage = page.more;
      this.#sentOffset = page.offset;
      this.#sentApplied = page.applied;
      read.deliver(page);
    } catch (error) {
      read.fail(toFsError(error));
    }
  }

  #newMark(): DurableMark | undefined {
    const { state, durability } = this.#context;
    const [sent, sequence, { flushedAt }] = [this.#sentMark, state.caches.get(this.#cache)?.durable ?? 0, durability];
    const isNew = sent && (sequence > sent.sequence || flushedAt !== sent.flushedAt);
    return isNew ? { kind: 'durable', sequence, flushedAt } : undefined;
  }

  /** Resolves to undefined when a heartbeat is due. */
  #nextPage(signal: AbortSignal): Promise<Page | DurableMark | undefined> {
    return new Promise((resolve, reject) => {
      const withCleanup =
        <T>(settle: (outcome: T) => void) =>
        (outcome: T): void => {
          this.#blockedRead = undefined;
          cancelHeartbeat();
          signal.removeEventListener('abort', interrupt);
          settle(outcome);
        };
      const read = {
        deliver: withCleanup<Page | DurableMark | undefined>(resolve),
        fail: withCleanup<FsError>(reject),
      };
      const interrupt = (): void => read.fail(new FsError('EINTR'));
      const cancelHeartbeat = this.#context.clock.after(HEARTBEAT_MS, () => read.deliver(undefined));
      signal.addEventListener('abort', interrupt);
      this.#blockedRead = read;
      this.offerPage();
    });
  }

  #buildPage(): Page {
    const { state, scope } = this.#context;
    scope?.checkInPlace();
    const outcomes = state.caches.outcomes(this.#cache, this.#sentApplied, MAX_OUTCOMES_PER_PAGE);
    const last = outcomes[MAX_OUTCOMES_PER_PAGE - 1];
    // Records may name objects that later operations created, so they are held back until all outcomes have been sent.
    if (last)
      return {
        kind: 'page',
        offset: this.#cursor,
        head: state.head,
        applied: last.sequence,
        more: true,
        outcomes,
        records: [],
      };

    const changes = state.changesFor(this.#cache, this.#cursor, MAX_CHANGES_PER_PAGE);
    const { records, through } = this.#recordsOf(
      changes,
      MAX_PAYLOAD_BYTES - MAX_XATTR_BYTES - outcomes.length * OUTCOME_BYTES,
    );
    const more = changes.length === MAX_CHANGES_PER_PAGE || through !== changes.at(-1)?.offset;
    const { applied = this.#sentApplied, host } = state.caches.get(this.#cache) ?? {};
    return {
      kind: 'page',
      offset: more && through ? through : state.head,
      head: state.head,
      applied,
      more,
      outcomes,
      records,
      unscanned: (host && this.#context.jobs.trust.unscanned) || undefined,
    };
  }

  /** Builds records until `roomBytes` is used up. `through` is the offset of the last change that they cover. */
  #recordsOf(changes: Change[], roomBytes: number): { records: ObjectRecord[]; through: number | undefined } {
    const { catalog } = this.#context.state;
    const records = new Map<number, ObjectRecord>();
    const inEntries = new Set<number>();
    let room = roomBytes;
    let through: number | undefined;
    for (const { offset, id, name } of changes) {
      if (room <= 0) break;
      through = offset;
      if (name === CROSSED ? !this.#context.scope : name === '' && inEntries.has(id)) continue;
      let record = records.get(id);
      if (!record) {
        records.set(id, (record = this.#recordBuilder.reportId(id)));
        room -= boundOnBytes(record);
      }
      // The cache has missed the names that a folder gained or lost while it was outside the scope.
      if (name === CROSSED && isFolder(record.state?.attributes.mode ?? 0) && catalog.isNamed(id))
        record.unknownField = true;
      // The names in a folder that has left the scope are no longer the cache's to know.
      if (name === '' || name === CROSSED || (record.gone && this.#context.scope)) continue;
      const child = record.gone ? undefined : catalog.get(catalog.entry(id, name) ?? 0);
      const object = child && this.#recordBuilder.report(child);
      if (child) inEntries.add(child.id);
      (record.entries ??= []).push({ name, object });
      room -= boundOnBytes(object, name);
    }
    return { records: [...records.values()], through };
  }
}
