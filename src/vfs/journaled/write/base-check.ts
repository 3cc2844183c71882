/**
 * Tells whether the server's file still has the content that a file's unsent work is based on, although its data
 * version has moved on, as after a `touch`, a new hard link or a restore from a backup.
 *
 * The sizes must be equal, and so must every byte of the base that the cache knows (store/originals.ts). If it knows
 * them all, that is proof. If not, the mtime must be the same too, and either the whole export must have been replaced
 * or renumbered, or the work must only append.
 */
import { isRenumbered } from '../../../base/backing-ids.js';
import { alignedPieces, MiB, type Range } from '../../../base/bytes.js';
import { MAX_PAYLOAD_BYTES } from '../../../journal/control-tree.js';
import { changesContent } from '../../../journal/operations.js';
import { looksLikeCopy, type ObjectState } from '../../../journal/records.js';
import type { Session } from '../../../remote/session.js';
import type { Extent } from '../../../store/extents.js';
import { type CachedNode, serverAttributesOf, serverSizeOf, UNKNOWN_VERSION } from '../../../store/nodes.js';
import { basisOf, originalsOf } from '../../../store/owners.js';
import type { Store } from '../../../store/store.js';
import { requiredServerSize } from '../../cache/required-size.js';
import { compareWithServer } from '../read/comparison.js';

const PIECES_AT_ONCE = 8;
/** A longer run of zeros counts as unknown, since hashing a huge hole would hold up all unsent work. */
const MAX_ZEROS_BYTES = 256 * MiB;

interface Run extends Range {
  owner: number;
}

export class BaseCheck {
  readonly #store: Store;
  readonly #session: Session;
  readonly #node: CachedNode;
  readonly #size: number;
  #knownBytes = 0;
  /** The file's own bytes from here on have been cut off since the base. It holds for one revision of the oplog. */
  #cut = { revision: -1, barrier: 0, size: 0 };

  constructor(store: Store, session: Session, ino: number) {
    this.#store = store;
    this.#session = session;
    this.#node = store.nodes.get(ino);
    this.#size = serverSizeOf(this.#node);
  }

  /** Resolves to the state of the server's file if it has the base. */
  async run(): Promise<ObjectState | undefined> {
    const { state } = (await this.#session.query({ kind: 'stat', id: this.#node.id }, 0)).record;
    if (state?.attributes.size !== this.#size) return undefined;
    if (this.#size < requiredServerSize(this.#store, this.#store.nodes.get(this.#node.ino))) return undefined;
    const pieces = this.#pieces();
    const compareRest = async (): Promise<boolean> => {
      for (const piece of pieces) if (!(await this.#compare(piece, state))) return false;
      return true;
    };
    const results = await Promise.all(Array.from({ length: PIECES_AT_ONCE }, compareRest));
    const isSame = results.every(Boolean) && (this.#knownBytes === this.#size || this.#mayTrustTimes(state));
    return isSame ? state : undefined;
  }

  #mayTrustTimes({ attributes, backingId }: ObjectState): boolean {
    const node = this.#node;
    if (!looksLikeCopy(serverAttributesOf(node), attributes)) return false;
    // A version is unknown after a crash of the server, with the old ctime, or after an acceptance, with a new backing id.
    const isExplained = attributes.ctime === node.serverCtime || backingId !== node.backingId;
    if ((node.dataVersion === UNKNOWN_VERSION && isExplained) || isRenumbered(node.backingId, backingId)) return true;
    const edits = this.#store.oplog.ofNode(node.ino).filter(({ operation }) => changesContent(operation));
    const onlyAppends = edits.every(({ operation }) => operation.kind === 'write' && operation.offset >= this.#size);
    return onlyAppends && this.#store.nodes.get(node.ino).liveness === 'alive';
  }

  /** The parts of the base of which something may be known. */
  *#pieces(): Generator<Range, undefined> {
    const { extents } = this.#store;
    for (let at = 0; ;) {
      const next = this.#owners().flatMap((owner) => extents.firstStoredAfter(owner, at) ?? []);
      const start = Math.max(at, Math.min(...next.map((extent) => (isHuge(extent) ? extent.end : extent.start))));
      if (start >= this.#size) return;
      const [piece] = alignedPieces({ start, end: this.#size }, MAX_PAYLOAD_BYTES);
      at = (piece as Range).end;
      yield piece as Range;
    }
  }

  /** The bytes are read before the first await, since programs may write on, which moves them to the originals. */
  async #compare(piece: Range, { dataVersion }: ObjectState): Promise<boolean> {
    const runs = this.#owners().flatMap((owner) => this.#runsOf(owner, piece));
    const comparisons = runs.map(async (run) => {
      const bytes = this.#store.extents.readWhole(run.owner, run);
      return bytes && compareWithServer(this.#session, this.#node.id, run.start, bytes);
    });
    let at = piece.start;
    for (const { start, end } of runs.toSorted((one, other) => one.start - other.start)) {
      this.#knownBytes += Math.max(0, end - Math.max(at, start));
      at = Math.max(at, end);
    }
    return (await Promise.all(comparisons)).every((each) => each?.isSame && each.dataVersion === dataVersion);
  }

  #owners(): number[] {
    const { ino, isBasisOriginal } = this.#store.nodes.get(this.#node.ino);
    return [ino, originalsOf(ino), ...(isBasisOriginal ? [basisOf(ino)] : [])];
  }

  #runsOf(owner: number, piece: Range): Run[] {
    const { extents, originals } = this.#store;
    const limit = owner === this.#node.ino ? Math.min(piece.end, this.#leastTruncation()) : piece.end;
    const runs: Run[] = [];
    for (const extent of extents.overlapping(owner, { start: piece.start, end: limit })) {
      const [start, end] = [Math.max(piece.start, extent.start), Math.min(limit, originals.sentPartOf(extent).end)];
      if (start >= end || isHuge(extent)) continue;
      const last = runs.at(-1);
      if (last?.end === start) last.end = end;
      else runs.push({ owner, start, end });
    }
    return runs;
  }

  #leastTruncation(): number {
    const { oplog } = this.#store;
    const { ino } = this.#node;
    const [barrier, { revision }] = [oplog.index.barrierOf(ino), oplog];
    if (this.#cut.revision === revision && this.#cut.barrier === barrier) return this.#cut.size;
    const sizes = oplog.ofNode(ino).map(({ operation }) => ('changes' in operation && operation.changes.size) ?? false);
    const size = sizes.reduce<number>((least, each) => (each === false ? least : Math.min(least, each)), Infinity);
    this.#cut = { revision, barrier, size };
    return size;
  }
}

const isHuge = ({ block, start, end }: Extent): boolean => block === null && end - start > MAX_ZEROS_BYTES;
