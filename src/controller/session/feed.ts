import { MAX_XATTR_BYTES } from '../../base/attributes.js';
import { FsError, toFsError } from '../../base/errors.js';
import { MAX_PAYLOAD_BYTES, HEARTBEAT_MS } from '../../journal/control-tree.js';
import { boundOnBytes, type ObjectRecord } from '../../journal/records.js';
import type { DurableMark, JournalMessage, Page, Terms, Welcome } from '../../journal/messages.js';
import { type Context, sessionEnded } from '../context.js';
import { RecordBuilder } from './record-builder.js';
import type { Change } from '../state/state.js';

const MAX_CHANGES_PER_PAGE = 2048;
const MAX_OUTCOMES_PER_PAGE = 4096;
const OUTCOME_BYTES = 26;

/** The journal as one cache reads it. Each read goes on from the last, so that several can wait at once. */
export class Feed {
  readonly #context: Context;
  readonly #cache: number;
  readonly #recordBuilder: RecordBuilder;
  #blockedRead: { deliver(message: Page | DurableMark): void; fail(error: FsError): void } | undefined;
  readonly #handshakeMessages: JournalMessage[];
  /** Absent for a cache that takes none. */
  #sentMark: DurableMark | undefined;
  #position: number;
  #cursor: number;
  #sentOffset = -1;
  #sentApplied: number;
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

  /** The offset that the cache says it has stored. */
  get position(): number {
    return this.#position;
  }

  stop(): void {
    this.#isStopped = true;
    this.#blockedRead?.fail(sessionEnded());
  }

  /** The next page goes out even if it has nothing but its offset to tell. */
  sendPosition(): void {
    this.#owesPage = true;
    this.offerPage();
  }

  /** Blocks until there is something to say. */
  async next(storedOffset: number, signal: AbortSignal): Promise<JournalMessage> {
    if (this.#isStopped) throw sessionEnded();
    if (storedOffset <= this.#sentOffset) this.#position = Math.max(this.#position, storedOffset);
    const message = this.#handshakeMessages.shift() ?? (await this.#nextPage(signal));
    if (message) return message;
    // Telling an idle cache how far the journal has come lets it be compacted.
    this.#owesPage ||= this.#cursor !== this.#sentOffset;
    return { kind: 'heartbeat', space: await this.#context.tree.diskSpace() };
  }

  /** Pages are built between jobs and never wait in line, so that pulses go out however long a job takes. */
  offerPage(): void {
    const read = this.#blockedRead;
    // A cache must let go of flushed operations before a page tells it of later changes to the same things.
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

  /** Resolves to nothing when it is time for a pulse. */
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
    const { state } = this.#context;
    const outcomes = state.caches.outcomes(this.#cache, this.#sentApplied, MAX_OUTCOMES_PER_PAGE);
    const last = outcomes[MAX_OUTCOMES_PER_PAGE - 1];
    // Records may mention what these operations created, so they wait until all outcomes are out.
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
    const applied = state.caches.get(this.#cache)?.applied ?? this.#sentApplied;
    return {
      kind: 'page',
      offset: more && through ? through : state.head,
      head: state.head,
      applied,
      more,
      outcomes,
      records,
    };
  }

  #recordsOf(changes: Change[], roomBytes: number): { records: ObjectRecord[]; through: number | undefined } {
    const { catalog } = this.#context.state;
    const records = new Map<number, ObjectRecord>();
    const inEntries = new Set<number>();
    let room = roomBytes;
    let through: number | undefined;
    for (const { offset, id, name } of changes) {
      if (room <= 0) break;
      through = offset;
      if (name === '' && inEntries.has(id)) continue;
      let record = records.get(id);
      if (!record) {
        records.set(id, (record = this.#recordBuilder.reportId(id)));
        room -= boundOnBytes(record);
      }
      if (name === '') continue;
      const child = record.gone ? undefined : catalog.get(catalog.entry(id, name) ?? 0);
      const object = child && this.#recordBuilder.report(child);
      if (child) inEntries.add(child.id);
      (record.entries ??= []).push({ name, object });
      room -= boundOnBytes(object, name);
    }
    return { records: [...records.values()], through };
  }
}
