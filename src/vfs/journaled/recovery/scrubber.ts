/**
 * Compares every cached byte with the server's by hash, after the server has crashed. A program there can overwrite
 * bytes that reach the disk while the file's new times do not, and then nothing else shows that the file has changed.
 *
 * - A file stays readable while it waits, and costs only its hashes if it is unchanged.
 * - A file that differs becomes suspect, so that its bytes are confirmed or fetched before they are used again.
 * - A file that the server cannot read keeps its bytes, which may be the last good copy, and waits for the next pass.
 * - Unsent work must have the base of its file checked before it is applied (../settling).
 * - Progress is stored, so a scrub goes on after a lost link or a remount.
 */
import { isFile } from '../../../base/attributes.js';
import { GiB, MiB, type Range } from '../../../base/bytes.js';
import { messageOf } from '../../../base/errors.js';
import { changesContent, type Operation, subjectsOf } from '../../../journal/operations.js';
import type { Session } from '../../../remote/session.js';
import { WHOLE_FILE } from '../../../store/extents.js';
import { lacksBackingId, modeOf, UNKNOWN_VERSION } from '../../../store/nodes.js';
import type { UnscrubbedFile } from '../../../store/unscrubbed.js';
import { type Context, Offline } from '../../cache/context.js';
import type { Merger } from '../../cache/merger.js';
import { type Comparison, compareWithServer } from '../read/comparison.js';
import type { FetchScheduler, FetchSource } from '../read/fetch-scheduler.js';

const QUERY_BYTES = MiB;
/** The hashes are small, so the download window does not limit how much the controller is asked to read. */
const MAX_BYTES_IN_FLIGHT = 8 * MiB;
/** A longer run of zeros is taken for a hole. Filling a hole allocates blocks, which reach the disk with the times. */
const HOLE_BYTES = GiB;

interface Scrub {
  ino: number;
  /** The ranges that have yet to be asked about. */
  ranges: Iterator<Range, undefined>;
  /** Resolves, once the ranges asked about so far are dealt with, to whether they were all the same. */
  isSame: Promise<boolean>;
  hasEnded: boolean;
}

/** One round over the waiting files, within one session. */
interface Pass {
  session: Session;
  /** The file that was begun last, or Infinity once there is none left to begin. */
  lastIno: number;
  current: Scrub | undefined;
  unfinishedFiles: number;
  bytesInFlight: number;
  hasWarned: boolean;
}

function fileDestroyedBy(operation: Operation): number | undefined {
  if (operation.kind === 'rename') return operation.replaced;
  return 'node' in operation && (operation.kind === 'remove' || changesContent(operation)) ? operation.node : undefined;
}

export class Scrubber implements FetchSource {
  readonly #context: Context;
  readonly #merger: Merger;
  readonly #scheduler: FetchScheduler;
  #pass: Pass | undefined;

  constructor(context: Context, merger: Merger, scheduler: FetchScheduler) {
    this.#context = context;
    this.#merger = merger;
    this.#scheduler = scheduler;
  }

  get isIdle(): boolean {
    const { store, link } = this.#context;
    const pass = this.#pass;
    const hasPassEnded = pass && pass.session === link.session && pass.lastIno === Infinity && !pass.unfinishedFiles;
    return hasPassEnded || store.unscrubbed.isEmpty;
  }

  /** Also has the base of all unsent work checked. Call it within a transaction. */
  start(): void {
    const { store, kernel } = this.#context;
    store.storeStaged();
    store.unscrubbed.addAll();
    // The kernel's pages are dropped outright, since it may hold bytes that the store has evicted.
    for (const ino of kernel.heldInos()) {
      const node = store.nodes.find(ino);
      if (node && isFile(modeOf(node))) kernel.nodeChanged(ino, WHOLE_FILE);
    }
    const rows = [...store.oplog.all()];
    // Recovery decides about the files of operations in doubt.
    const inDoubt = new Set(
      rows.flatMap(({ sequence, operation }) => (sequence === null ? [] : subjectsOf(operation))),
    );
    const changed = [...new Set(rows.flatMap(({ operation }) => fileDestroyedBy(operation) ?? []))]
      .map((ino) => store.nodes.get(ino))
      .filter((node) => isFile(modeOf(node)) && !lacksBackingId(node) && !inDoubt.has(node.ino));
    for (const { ino } of changed) store.nodes.update(ino, { dataVersion: UNKNOWN_VERSION });
  }

  /** Resolves once every waiting file has had a try. Rejects if the session ends first. */
  async settled(): Promise<void> {
    const { store, link } = this.#context;
    const { session } = link;
    if (store.unscrubbed.isEmpty) return;
    if (this.isIdle) this.#pass = undefined;
    this.#scheduler.wake();
    await link.changed.until(() => this.isIdle || !session || link.session !== session);
    if (!this.isIdle) throw new Offline(link);
  }

  /** Makes all waiting files suspect instead, for a mode that may not serve a byte that could be stale. */
  suspectAll(): void {
    const { store } = this.#context;
    // Recovery needs the cached bytes.
    if (store.header.fields.resyncing) return;
    for (let file = store.unscrubbed.after(0); file; file = store.unscrubbed.after(file.ino)) this.#suspect(file.ino);
  }

  next(session: Session): Promise<unknown> | undefined {
    const { store, link } = this.#context;
    // Until a resync has ended, files may lack their ids.
    if (store.header.fields.resyncing) return undefined;
    if (this.#pass?.session !== session)
      this.#pass = { session, lastIno: 0, current: undefined, unfinishedFiles: 0, bytesInFlight: 0, hasWarned: false };
    const pass = this.#pass;
    if (pass.bytesInFlight >= MAX_BYTES_IN_FLIGHT || pass.lastIno === Infinity) return undefined;
    const scrub = (pass.current ??= this.#begin(pass));
    if (!scrub) return void link.changed.notify();
    const range = scrub.hasEnded ? undefined : scrub.ranges.next().value;
    if (range) return (scrub.isSame = this.#compare(pass, scrub, range));
    pass.current = undefined;
    return this.#finish(pass, scrub);
  }

  #begin(pass: Pass): Scrub | undefined {
    const file = this.#context.store.unscrubbed.after(pass.lastIno);
    pass.lastIno = file?.ino ?? Infinity;
    if (!file) return undefined;
    pass.unfinishedFiles++;
    return { ino: file.ino, ranges: this.#cachedRanges(file), isSame: Promise.resolve(true), hasEnded: false };
  }

  async #finish(pass: Pass, { ino, isSame }: Scrub): Promise<void> {
    const { store, link } = this.#context;
    try {
      // A later session may have started the scrub afresh.
      if ((await isSame) && pass.session.isOpen) store.unscrubbed.remove(ino);
    } finally {
      pass.unfinishedFiles--;
      link.changed.notify();
    }
  }

  /** Asks at once, and acts on the answer after those for the file's earlier ranges. */
  async #compare(pass: Pass, scrub: Scrub, range: Range): Promise<boolean> {
    const { store, log } = this.#context;
    const { ino } = scrub;
    pass.bytesInFlight += range.end - range.start;
    try {
      const [wasSame, { isSame, dataVersion }] = await Promise.all([scrub.isSame, this.#ask(pass.session, ino, range)]);
      scrub.hasEnded ||= !isSame;
      if (!pass.session.isOpen) return false;
      if (!isSame) this.#suspect(ino, dataVersion);
      else if (wasSame) store.unscrubbed.advance({ ino, start: range.end });
      return wasSame && isSame;
    } catch (error) {
      scrub.hasEnded = true;
      if (pass.session.isOpen && !pass.hasWarned)
        log.warn({ reason: messageOf(error), path: store.pathOf(ino) }, 'a file could not be scrubbed');
      pass.hasWarned = true;
      return false;
    } finally {
      pass.bytesInFlight -= range.end - range.start;
    }
  }

  /** A suspect file keeps its bytes while operations need it, unless `dataVersion` shows that they meet no conflict. */
  #suspect(ino: number, dataVersion?: number): void {
    const { store } = this.#context;
    store.transaction(() => {
      store.unscrubbed.remove(ino);
      this.#merger.suspects.add(ino);
      const node = store.nodes.find(ino);
      if (node && store.isNeeded(ino) && node.dataVersion === dataVersion) this.#merger.suspects.dropSent(node);
    });
  }

  /** The runs of cached bytes that the server should have too. Each is looked up only when its turn comes. */
  *#cachedRanges({ ino, start }: UnscrubbedFile): Generator<Range, undefined> {
    const { store } = this.#context;
    const { nodes, extents } = store;
    for (let at = start; ;) {
      const node = nodes.find(ino);
      const first = node?.liveness === 'alive' && node.id !== 0 ? extents.firstStoredAfter(ino, at) : undefined;
      if (!first) return;
      const run = { start: Math.max(at, first.start), end: Math.max(at, first.start) };
      const limit = run.start + QUERY_BYTES;
      for (const extent of extents.overlapping(ino, { start: run.start, end: limit })) {
        const isHole = extent.block === null && extent.end - extent.start > HOLE_BYTES;
        if (extent.start > run.end || isHole || !extents.isIntact(extent)) break;
        run.end = Math.max(run.end, Math.min(store.originals.sentPartOf(extent).end, limit));
      }
      at = run.end > run.start ? run.end : first.end;
      if (run.end > run.start) yield run;
    }
  }

  /** A change on either side while the query is under way can give a false no, which costs only a second look. */
  async #ask(session: Session, ino: number, range: Range): Promise<Comparison> {
    const { nodes, extents, header } = this.#context.store;
    const bytes = extents.readWhole(ino, range);
    if (!bytes || !header.can('deltas')) return { isSame: false };
    return compareWithServer(session, nodes.get(ino).id, range.start, bytes);
  }
}
