/**
 * Encodes shipments as delta writes (journal/delta-writes.ts), where the cache knows a file on the server with the same
 * bytes.
 *
 * - The oplog is never changed, so conflicts and recovery see only plain writes.
 * - After a mismatch, the file's writes are shipped whole.
 * - Searches that find nothing take a bounded share of the time.
 */
import { LRUCache } from 'lru-cache';
import { isAllZeros, KiB, MiB, type Range } from '../../../base/bytes.js';
import { Debouncer } from '../../../base/clock.js';
import {
  type Copy,
  copiedBytes,
  KEEP_UNUSED_BASIS_MS,
  NO_DELTA,
  type WriteDelta,
} from '../../../journal/delta-writes.js';
import { hashOf } from '../../../journal/deltas.js';
import type { OperationOf } from '../../../journal/operations.js';
import { basisOf } from '../../../store/owners.js';
import { sizeOf } from '../../../store/nodes.js';
import type { OplogRow } from '../../../store/oplog.js';
import type { Context } from '../../cache/context.js';
import { type DeltaSources, MIN_FILE_BYTES, type Source } from './delta-sources.js';
import { findCopies, type Run } from './find-copies.js';

const MIN_WRITE_BYTES = 512;
/** A source must supply this share of a write to be used. */
const MIN_SHARE = 1 / 8;
/** How far to search on each side of where bytes were expected. */
const REACH = { likely: MiB, possible: 128 * KiB };
/** A source that has matched is tried for this many further bytes, whatever that costs. */
const PATIENCE_BYTES = MiB;
/** The sample by which a source is found again. The bytes just after the last match may have been replaced. */
const RESUMING = { skippedBytes: 4 * KiB, sampleBytes: 256 };
/** How many bytes of sources may be read in vain in a second, and at once. */
const SEARCH_BYTES_PER_SECOND = 16 * MiB;
/** Listing a folder's large files is charged like reading this much. */
const LISTING_BYTES = 256 * KiB;
/** The cache's later operations wait while the controller copies a basis, and no write may ever use it. */
const MAX_BASIS_BYTES = 2048 * MiB;

/** What is known of a file that is being shipped. */
interface Target {
  /** The last source that matched, and the offset in it at which that match ended. */
  source: (Source & { end: number }) | undefined;
  /** The bytes shipped whole since the last match, and the count at which other sources are next tried. */
  missedBytes: number;
  nextGuessAt: number;
  hasMismatched: boolean;
}

interface Write {
  id: number;
  operation: OperationOf<'write'>;
  data: Buffer;
}

interface Match {
  ino: number;
  copies: Copy[];
}

const newTarget = (): Target => ({ source: undefined, missedBytes: 0, nextGuessAt: 0, hasMismatched: false });

export class DeltaWrites {
  readonly #context: Context;
  readonly #sources: DeltaSources;
  readonly #targets = new LRUCache<number, Target>({ max: 256 });
  /** The files whose basis the controller has been asked to keep in this session. */
  readonly #kept = new Set<number>();
  readonly #expiring: Debouncer;
  #budget = { bytes: SEARCH_BYTES_PER_SECOND, atMs: 0 };

  constructor(context: Context, sources: DeltaSources) {
    this.#context = context;
    this.#sources = sources;
    this.#expiring = new Debouncer(context.clock, () => this.#dropUnusedBases());
  }

  connected(): void {
    this.#kept.clear();
  }

  stop(): void {
    this.#expiring.cancel();
  }

  /** The controller could not rebuild a write to the file. */
  noteMismatch(ino: number): void {
    this.#targets.set(ino, { ...newTarget(), hasMismatched: true });
  }

  /** Call it for each operation as it is shipped, within the transaction. `data` is all the bytes of a write. */
  deltaFor(row: OplogRow, data: Buffer): WriteDelta {
    const { id, operation } = row;
    const { header, nodes } = this.#context.store;
    if (!header.can('deltas')) return NO_DELTA;
    this.#sources.noteShipped(row);
    if (operation.kind === 'change' && operation.changes.size === 0) return this.#beginRewrite(operation.node);
    if (operation.kind !== 'write' || data.length < MIN_WRITE_BYTES) return NO_DELTA;
    if (header.can('holes') && isAllZeros(data)) return { kind: 'zeros', isHole: row.isHole === true };
    const match = sizeOf(nodes.get(operation.node)) < MIN_FILE_BYTES ? undefined : this.#match({ id, operation, data });
    if (!match) return NO_DELTA;
    const recipe = { copies: match.copies, hash: hashOf(data) };
    if (match.ino !== operation.node)
      return { kind: 'fromFile', node: match.ino, id: nodes.get(match.ino).id, ...recipe };
    this.#postponeExpiry();
    return { kind: 'fromBasis', ...recipe };
  }

  #beginRewrite(ino: number): WriteDelta {
    const length = this.#context.store.extents.endOf(basisOf(ino));
    this.#targets.delete(ino);
    if (length === 0 || length > MAX_BASIS_BYTES) return NO_DELTA;
    this.#kept.add(ino);
    this.#postponeExpiry();
    return { kind: 'keepBasis', length };
  }

  #match(write: Write): Match | undefined {
    const { node, offset } = write.operation;
    const target = this.#targets.get(node) ?? newTarget();
    this.#targets.set(node, target);
    if (target.hasMismatched) return undefined;
    const match = this.#follow(write, target) ?? this.#guess(write, target);
    const last = match?.copies.at(-1);
    if (match && last) {
      const source = { ino: match.ino, shift: offset + last.at - last.offset, end: last.offset + last.length };
      this.#targets.set(node, { ...newTarget(), source });
    } else target.missedBytes += write.data.length;
    return match;
  }

  /** Tries the source that matched last. */
  #follow(write: Write, { source, missedBytes }: Target): Match | undefined {
    if (!source) return undefined;
    const maySearch = missedBytes <= PATIENCE_BYTES || this.#hasBudget();
    return (maySearch ? this.#try(write, source, REACH.likely) : undefined) ?? this.#tryResuming(write, source);
  }

  /** After a long insertion, the source goes on where it left off. Looking for that one place costs next to nothing. */
  #tryResuming(write: Write, { ino, end }: NonNullable<Target['source']>): Match | undefined {
    const { id, operation, data } = write;
    if (!this.#canUse(ino, write)) return undefined;
    const sample = { start: end + RESUMING.skippedBytes, end: end + RESUMING.skippedBytes + RESUMING.sampleBytes };
    const [run] = this.#sources.read(this.#sources.ownerOf(ino, operation.node), sample, id);
    const at = run?.bytes.length === RESUMING.sampleBytes ? data.indexOf(run.bytes) : -1;
    return at < 0 ? undefined : this.#try(write, { ino, shift: operation.offset + at - sample.start }, 0);
  }

  /** Tries other sources, each time that the bytes shipped whole have doubled. */
  #guess(write: Write, target: Target): Match | undefined {
    const { node } = write.operation;
    const missedBytes = target.missedBytes + write.data.length;
    const isFirst = target.nextGuessAt === 0;
    if (missedBytes < target.nextGuessAt || (!isFirst && !this.#hasBudget())) return undefined;
    target.nextGuessAt = Math.max(MIN_FILE_BYTES, 2 * missedBytes);
    for (const source of [{ ino: node, shift: 0 }, ...this.#sources.likely(node)]) {
      const match = this.#try(write, source, REACH.likely) ?? this.#tryFromEnd(write, source.ino);
      if (match) return match;
    }
    if (missedBytes < MIN_FILE_BYTES || !this.#hasBudget()) return undefined;
    this.#budget.bytes -= LISTING_BYTES;
    for (const source of this.#sources.possible(node)) {
      const match = this.#try(write, source, REACH.possible);
      if (match) return match;
    }
    return undefined;
  }

  /** After a long deletion, bytes are as far from the end as they were, once the whole file has been written. */
  #tryFromEnd(write: Write, ino: number): Match | undefined {
    const { nodes, extents } = this.#context.store;
    const { node } = write.operation;
    if (!this.#canUse(ino, write)) return undefined;
    const shift = sizeOf(nodes.get(node)) - extents.endOf(this.#sources.ownerOf(ino, node));
    return Math.abs(shift) > REACH.likely ? this.#try(write, { ino, shift }, REACH.possible) : undefined;
  }

  #try(write: Write, { ino, shift }: Source, reach: number): Match | undefined {
    const { id, operation, data } = write;
    if (!this.#canUse(ino, write)) return undefined;
    const owner = this.#sources.ownerOf(ino, operation.node);
    const start = operation.offset - shift;
    const around = (margin: number): Range => ({ start: start - margin, end: start + data.length + margin });
    const read = (margin: number): Run[] => this.#sources.read(owner, around(margin), id);
    if (read(0)[0]?.bytes.equals(data)) return { ino, copies: [{ at: 0, offset: start, length: data.length }] };
    const runs = read(reach);
    const copies = findCopies(data, runs, start);
    if (copiedBytes(copies) >= MIN_SHARE * data.length) return { ino, copies };
    for (const { bytes } of runs) this.#budget.bytes -= bytes.length;
    return undefined;
  }

  #canUse(ino: number, { id, operation }: Write): boolean {
    return ino === operation.node ? this.#kept.has(ino) : this.#sources.isOnServer(ino, id);
  }

  #hasBudget(): boolean {
    const atMs = this.#context.clock.now();
    const earned = (Math.max(0, atMs - this.#budget.atMs) * SEARCH_BYTES_PER_SECOND) / 1000;
    this.#budget = { bytes: Math.min(SEARCH_BYTES_PER_SECOND, this.#budget.bytes + earned), atMs };
    return this.#budget.bytes > 0;
  }

  #postponeExpiry(): void {
    this.#expiring.cancel();
    this.#expiring.request(KEEP_UNUSED_BASIS_MS);
  }

  /** The controller has dropped its side of these by now. A file with unsent work may have a newer basis. */
  #dropUnusedBases(): void {
    const { store } = this.#context;
    const unused = [...this.#kept].filter((ino) => !store.oplog.index.countOnNode(ino));
    this.#kept.clear();
    try {
      store.transaction(() => unused.forEach((ino) => store.bases.drop(ino)));
    } catch (error) {
      this.#context.report(error);
    }
  }
}
