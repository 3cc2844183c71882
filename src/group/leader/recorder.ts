/**
 * Turns what the leader's controller does into entries of the log.
 *
 * An entry is *cut* in a job of its own, at a moment when no operation is half done. It has the statements since the last
 * cut, and the bytes that those tell of. The bytes of a large outside edit are only *owed*: followers fetch them while
 * clients go on.
 */
import { MiB } from '../../base/bytes.js';
import { type Clock, Debouncer, MS_IN_NS, sleep } from '../../base/clock.js';
import { FsError } from '../../base/errors.js';
import type { Context } from '../../controller/context.js';
import type { CatalogObserver } from '../../controller/state/catalog.js';
import type { FrameOf } from '../state/entries.js';
import type { Position, Term } from '../state/history.js';
import type { MemberState } from '../state/member-state.js';
import { Changes, type Edits, joinRanges } from './changes.js';
import { contentsOf, openForCopying } from './contents.js';

/** Changes that no reply waits for gather for this long. */
const GATHER_MS = 10;
const RUNS_PER_FRAME = 256;
const BYTES_PER_TURN = 8 * MiB;
/** The limits of the outside edits whose bytes go into an entry. */
export const INLINE_BYTES = { file: 2 * MiB, entry: 32 * MiB };
/** How often the bytes of files are read again, if programs keep changing them during a cut. */
const ROUNDS = 3;

export interface RecorderListener {
  /** Whether an outside edit of this size goes into the log. False while nobody would read it, or has room for it. */
  mayInline(bytes: number): boolean;
  /** The last entry that every in-sync member has received, and the last of which none is owed anything. */
  settled(): { received: number; whole: number };
  onCut(index: number, owed: ReadonlySet<number>): void;
  onFailure(error: unknown): void;
}

export class Recorder implements CatalogObserver {
  /** The files whose outside edits must go into the next entry, whatever else it holds. */
  readonly urgentFiles = new Set<number>();

  readonly #state: MemberState;
  readonly #term: Term;
  readonly #clock: Clock;
  readonly #listener: RecorderListener;
  readonly #timer: Debouncer;
  #context: Context | undefined;
  #changes = new Changes();
  #statements: Omit<FrameOf<'statements'>, 'kind'> = { texts: [], runs: [] };
  #hasStatements = false;
  #nextCut: Promise<number> | undefined;
  /** An entry and the time of its cut, to tell from when on the folder may hold what no follower has. */
  #milestone = { index: Infinity, atMs: 0 };
  #unpacedBytes = 0;
  #isStopped = false;

  constructor(state: MemberState, term: Term, clock: Clock, listener: RecorderListener) {
    [this.#state, this.#term, this.#clock, this.#listener] = [state, term, clock, listener];
    this.#timer = new Debouncer(clock, () => void (this.#context && this.cut().catch(() => undefined)));
    state.database.observe((sql, values) => this.#noteStatement(sql, values));
    state.database.onRollback(() => this.#fail(new FsError('EIO', 'a change of the state was rolled back')));
  }

  attach(context: Context): void {
    this.#context = context;
  }

  object(...change: Parameters<CatalogObserver['object']>): void {
    this.#changes.object(...change);
  }

  entry(...change: Parameters<CatalogObserver['entry']>): void {
    this.#changes.entry(...change);
  }

  noteKeys(): void {
    this.#changes.noteKeys();
  }

  hasOutsideEdit(id: number): boolean {
    return this.#changes.edits.get(id)?.isUnexplained === true;
  }

  /** Resolves to the index of an entry that has everything up to now, with the outside edits that have been reported. */
  cut(): Promise<number> {
    return (this.#nextCut ??= this.cutAnd(
      () => undefined,
      () => (this.#nextCut = undefined),
    ));
  }

  /** The same, and runs `work` while the state is exactly that of the entry, with no transaction open. */
  async cutAnd(work: () => Promise<void> | undefined, onBegin?: () => void): Promise<number> {
    const { jobs, claims, state } = this.#context as Context;
    const job = async (): Promise<number | undefined> => {
      claims.checkEmpty();
      onBegin?.();
      onBegin = undefined;
      if (!(await this.#writeEntry())) return undefined;
      state.commit();
      try {
        await work();
      } finally {
        state.begin();
      }
      return this.#state.log.head;
    };
    try {
      for (;;) {
        const index = await jobs.withoutSuspending(() => jobs.run(job));
        if (index !== undefined) return index;
      }
    } catch (error) {
      onBegin?.();
      if (!jobs.isClosed) this.#fail(error);
      throw error;
    }
  }

  /** Cuts the last entry, once the controller runs no more jobs. Resolves to false if changes are left out. */
  async cutLast(): Promise<boolean> {
    const { state, jobs, outside, locator } = this.#context as Context;
    this.#timer.cancel();
    if (this.#isStopped || !jobs.trust.isTrusted) return false;
    state.begin();
    try {
      await outside.settle();
      return await this.#writeEntry();
    } finally {
      locator.closeAll();
      if (this.#state.database.inTransaction) state.commit();
      this.#timer.cancel();
    }
  }

  /** Notes in the member's row how far the followers have come. Call it while no job can roll back. */
  saveProgress(hasUnlogged: boolean, applied?: Position): void {
    const { membership } = this.#state;
    const { received, whole } = this.#listener.settled();
    const head = applied?.index ?? membership.applied.index;
    const nowMs = Number(this.#clock.stamp() / MS_IN_NS);
    let settledMs = membership.led?.settledMs ?? 0;
    if (whole >= this.#milestone.index) settledMs = this.#milestone.atMs;
    if (whole >= this.#milestone.index || this.#milestone.index === Infinity)
      this.#milestone = { index: head, atMs: nowMs };
    const settled = received >= this.#term.first ? { term: this.#term.id, index: received } : membership.settled;
    const mayHaveOwn = hasUnlogged || whole < head;
    this.#state.update({
      ...(applied && { applied }),
      settled,
      checkpoint: head,
      led: { hasUnlogged, mayHaveOwn, settledMs },
    });
  }

  stop(): void {
    this.#isStopped = true;
    this.#timer.cancel();
  }

  #fail(error: unknown): void {
    if (this.#isStopped) return;
    this.stop();
    this.#listener.onFailure(error);
  }

  #noteStatement(sql: string, values: unknown[]): void {
    if (this.#isStopped) return;
    const { texts, runs } = this.#statements;
    runs.push({ sql: texts.includes(sql) ? texts.indexOf(sql) : texts.push(sql) - 1, values });
    this.#hasStatements = true;
    this.#timer.request(GATHER_MS);
    try {
      if (runs.length >= RUNS_PER_FRAME) this.#logStatements();
    } catch (error) {
      this.#fail(error);
    }
  }

  #logStatements(): void {
    this.#state.log.append({ kind: 'statements', ...this.#statements });
    this.#statements = { texts: [], runs: [] };
  }

  /** Resolves to false if events were lost. The entry then stays open until a scan has caught up. */
  async #writeEntry(): Promise<boolean> {
    const { state, outside, reconciler } = this.#context as Context;
    const { log } = this.#state;
    if (this.#isStopped) throw new FsError('ENOTCONN', 'the member has stopped leading');
    const budget = { bytes: INLINE_BYTES.entry };
    for (let round = 0; round < ROUNDS && this.#changes.edits.size > 0; round++) {
      for (const [id, edit] of this.#changes.takeEdits()) await this.#logContents(id, edit, budget);
      // A program may have changed the bytes before they were read, and a follower must not take those for this version's.
      await outside.settle();
    }
    if (outside.hasLostEvents) return false;
    reconciler.removeNameless();
    state.commit();
    state.begin();
    if (state.isDeferring) throw new FsError('ENOSPC', "the disk of the member's state is full");
    if (!this.#hasStatements) return true;
    const changes = this.#changes;
    for (const id of changes.edits.keys()) changes.owed.add(id);
    this.#logStatements();
    for (const frame of changes.frames(state.catalog)) log.append(frame);
    const position = { term: this.#term.id, index: log.head + 1 };
    // The row goes first: a log that lacks the entry is noticed at the next start, and one that is ahead would be sent on.
    this.saveProgress(true, position);
    state.commit();
    state.begin();
    log.append({ kind: 'end', ...position });
    [this.#changes, this.#hasStatements] = [new Changes(), false];
    this.urgentFiles.clear();
    this.#timer.cancel();
    this.#listener.onCut(position.index, changes.owed);
    return true;
  }

  async #logContents(id: number, { ranges, isUnexplained }: Edits, budget: { bytes: number }): Promise<void> {
    const context = this.#context as Context;
    const size = context.state.catalog.get(id)?.metadata.attributes.size ?? 0;
    const hasRoom = (): boolean => this.urgentFiles.has(id) || (size <= budget.bytes && this.#listener.mayInline(size));
    const isWhole = isUnexplained && size <= INLINE_BYTES.file && hasRoom();
    if (isUnexplained && !isWhole) this.#changes.owed.add(id);
    if (!isWhole && ranges.length === 0) return;
    const opened = await openForCopying(context, id);
    if (opened === 'unreadable') this.#changes.owed.add(id);
    if (opened === 'gone' && context.state.catalog.isNamed(id)) {
      // The file is being moved, and the next round finds it.
      const edits = this.#changes.editsOf(id);
      edits.ranges = edits.ranges.concat(ranges);
      edits.isUnexplained ||= isUnexplained;
    }
    if (typeof opened === 'string') return;
    if (isWhole) budget.bytes -= size;
    try {
      this.#state.log.append({ kind: 'size', id, size });
      for (const { start, end } of isWhole ? [{ start: 0, end: size }] : joinRanges(ranges))
        for await (const content of contentsOf(id, opened.file, { start, end: Math.min(end, size) })) {
          this.#state.log.append(content);
          await this.#pace(content.kind === 'bytes' ? content.data.length : 0);
        }
    } finally {
      opened.file.close();
      context.locator.closeUnwatched([]);
    }
  }

  /** A large copy must not keep the member from renewing its lease. */
  async #pace(bytes: number): Promise<void> {
    if ((this.#unpacedBytes += bytes) < BYTES_PER_TURN) return;
    this.#unpacedBytes = 0;
    await sleep(this.#clock, 0);
  }
}
