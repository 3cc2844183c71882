/**
 * Compares every cached byte with the server's by hash, after the server has crashed. A program there can overwrite
 * bytes that reach the disk while the file's new times do not, and then nothing else shows that the file has changed.
 *
 * - A file stays readable while it waits, and costs only its hashes if it is unchanged.
 * - A file that differs, or cannot be compared, becomes suspect, so that its bytes are confirmed or fetched before use.
 * - The list of waiting files is stored, so a scrub goes on after a lost link or a remount.
 */
import { alignedPieces, MiB, type Range } from '../../../base/bytes.js';
import { isDefinitive } from '../../../base/errors.js';
import { decode } from '../../../base/layout.js';
import { deltaLayout, hashOf, PIECE_BYTES } from '../../../journal/deltas.js';
import type { Session } from '../../../remote/session.js';
import { sizeOf } from '../../../store/nodes.js';
import type { Context } from '../../cache/context.js';
import type { Merger } from '../../cache/merger.js';
import type { FetchSource } from '../read/fetch-scheduler.js';

const QUERY_BYTES = MiB;
/** The hashes are small, so the download window does not limit how much the controller is asked to read. */
const MAX_BYTES_IN_FLIGHT = 8 * MiB;

interface Scrub {
  ino: number;
  /** The ranges that have yet to be asked about. */
  ranges: Iterator<Range, void>;
  /** The queries in flight, and one more until the ranges have run out. */
  unfinished: number;
  differs: boolean;
}

/** What is known within one session. A new session starts the unfinished files again. */
interface Pass {
  session: Session;
  lastIno: number;
  current: Scrub | undefined;
  bytesInFlight: number;
}

export class Scrubber implements FetchSource {
  readonly #context: Context;
  readonly #merger: Merger;
  #pass: Pass | undefined;

  constructor(context: Context, merger: Merger) {
    this.#context = context;
    this.#merger = merger;
  }

  get isIdle(): boolean {
    return this.#context.store.unscrubbed.isEmpty;
  }

  next(session: Session): Promise<void> | undefined {
    const { header, unscrubbed } = this.#context.store;
    // Until a resync has ended, files may lack their ids.
    if (header.fields.resyncing) return undefined;
    if (this.#pass?.session !== session) this.#pass = { session, lastIno: 0, current: undefined, bytesInFlight: 0 };
    const pass = this.#pass;
    if (pass.bytesInFlight >= MAX_BYTES_IN_FLIGHT || pass.lastIno === Infinity) return undefined;
    if (!pass.current) {
      const ino = (pass.lastIno = unscrubbed.after(pass.lastIno) ?? Infinity);
      if (ino === Infinity) return undefined;
      pass.current = { ino, ranges: this.#cachedRanges(ino), unfinished: 1, differs: false };
    }
    const scrub = pass.current;
    const range = scrub.differs ? undefined : scrub.ranges.next().value;
    if (range) scrub.unfinished++;
    else pass.current = undefined;
    return this.#step(pass, scrub, range || undefined);
  }

  async #step(pass: Pass, scrub: Scrub, range: Range | undefined): Promise<void> {
    const { store, link } = this.#context;
    const bytes = range ? range.end - range.start : 0;
    pass.bytesInFlight += bytes;
    try {
      if (range && !(await this.#isSameOnServer(pass.session, scrub.ino, range))) scrub.differs = true;
      if (--scrub.unfinished > 0 || !pass.session.isOpen) return;
      store.transaction(() => {
        store.unscrubbed.remove(scrub.ino);
        if (scrub.differs) this.#merger.suspectContent(scrub.ino);
      });
    } catch (error) {
      // The file is still on the list, and only a new session would come back to it.
      pass.session.close();
      throw error;
    } finally {
      pass.bytesInFlight -= bytes;
    }
    link.changed.notify();
  }

  /** The runs of cached bytes that the server should have too. Each is looked up only when its turn comes. */
  *#cachedRanges(ino: number): Generator<Range, void> {
    const { nodes, extents } = this.#context.store;
    for (let start = 0; ; start += QUERY_BYTES) {
      const node = nodes.find(ino);
      if (node?.liveness !== 'alive' || node.id === 0 || start >= Math.min(sizeOf(node), extents.endOf(ino))) return;
      const window = { start, end: start + QUERY_BYTES };
      const runs: Range[] = [];
      for (const extent of extents.overlapping(ino, window)) {
        if (extents.isUnsent(extent) || !extents.isIntact(extent)) continue;
        const [last, end] = [runs.at(-1), Math.min(extent.end, window.end)];
        if (last?.end === extent.start) last.end = end;
        else runs.push({ start: Math.max(extent.start, start), end });
      }
      yield* runs;
    }
  }

  /** A change on either side while the query is under way can give a false no, which costs only a second look. */
  async #isSameOnServer(session: Session, ino: number, range: Range): Promise<boolean> {
    const { nodes, extents, header } = this.#context.store;
    const [id, bytes] = [nodes.find(ino)?.id, extents.readWhole(ino, range)];
    if (!id || !bytes || !header.hasDeltas) return false;
    const guesses = [...alignedPieces(range, PIECE_BYTES)].map(({ start, end }) => ({
      length: end - start,
      hash: hashOf(bytes.subarray(start - range.start, end - range.start)),
    }));
    try {
      const { record, data } = await session.query(
        { kind: 'delta', id, offset: range.start, guesses, mayDescribe: true },
        0,
      );
      const delta = record.gone ? undefined : decode(deltaLayout, data);
      return delta?.kind === 'bytes' && delta.isAsGuessed.every(Boolean);
    } catch (error) {
      if (session.isOpen && !isDefinitive(error)) throw error;
      return false;
    }
  }
}
