/**
 * Tells whether a file on the server has been changed only by this cache's operations, whichever of them a power cut
 * has left. Only such a file may be written over. When the evidence is weak the answer is no, which keeps both versions.
 */
import { type Attributes, isFile, splitTime } from '../../../base/attributes.js';
import { alignedPieces, type Range } from '../../../base/bytes.js';
import { changesContent, mayHaveChosenTime, type Operation, timeOf } from '../../../journal/operations.js';
import { isMarkedBy } from '../../../journal/progress-mark.js';
import { idOf } from '../../../journal/records.js';
import { type CachedNode, isCtimeKnown, lastToldCtimeOf, sizeOf } from '../../../store/nodes.js';
import type { OplogRow } from '../../../store/oplog.js';
import type { Store } from '../../../store/store.js';
import { KnownBytes } from './known-bytes.js';
import type { Found, ServerView } from './server-view.js';

/** A write that is interrupted by a kill stops at a page boundary. */
const PAGE_BYTES = 4096;

function endOf(operation: Operation): number {
  if (operation.kind === 'change') return operation.changes.size ?? 0;
  return operation.kind === 'write' ? operation.offset + operation.length : 0;
}

const isTruncation = (operation: Operation): boolean => operation.kind === 'change' && changesContent(operation);

/**
 * Whether the cache's clock gave the operation its mtime, which is then as good as unique. A time that a program has
 * set proves little, since archives give one time to many files. A `touch` gives both times one value, later than the
 * file's last change.
 */
function hasOwnTime(operation: Operation, node: CachedNode): boolean {
  if (operation.kind !== 'change') return true;
  const { atime, mtime = 0n } = operation.changes;
  const isTouch = atime === mtime && isCtimeKnown(node) && mtime > node.serverCtime;
  return (isTruncation(operation) || isTouch) && splitTime(mtime)[1] !== 0;
}

/**
 * Whether the file still has the atime of our creation, which is as good as unique, with the size and the chosen mtime
 * that our operations ended with. Whoever else unpacked or wrote it would have changed one of these.
 */
function isAsWeUnpackedIt([first, ...later]: Operation[], { atime, mtime, size }: Attributes): boolean {
  const timed = later.findLast((each) => timeOf(each) !== undefined);
  if (first?.kind !== 'create' || first.time !== atime || !timed || timeOf(timed) !== mtime) return false;
  return !later.some(isTruncation) && size === later.reduce((most, each) => Math.max(most, endOf(each)), 0);
}

const rangesOf = (operations: OplogRow[]): Range[] =>
  operations.flatMap(({ operation }) =>
    operation.kind === 'write' ? { start: operation.offset, end: endOf(operation) } : [],
  );

export class Authorship {
  readonly #store: Store;
  readonly #view: ServerView;
  readonly #node: CachedNode;
  readonly #inDoubt: OplogRow[];
  /** The operations in doubt that the controller never reported as applied. */
  readonly #unacknowledged: OplogRow[];

  constructor(store: Store, view: ServerView, ino: number) {
    this.#store = store;
    this.#view = view;
    this.#node = store.nodes.get(ino);
    this.#inDoubt = store.oplog.ofNode(ino).filter(({ sequence }) => sequence !== null);
    this.#unacknowledged = this.#inDoubt.filter(
      ({ sequence }) => (sequence as number) > store.header.fields.acknowledgedBeforeResync,
    );
  }

  /** Whether the object has the mtime, or the progress mark, of an operation in doubt. */
  bearsOurTime(attributes: Attributes): boolean {
    return (
      this.#inDoubt.some(({ operation }) => timeOf(operation) === attributes.mtime) || this.#bearsOurMark(attributes)
    );
  }

  /** The same, but a time that a program has chosen does not count. */
  bearsUniqueTime(attributes: Attributes): boolean {
    const isIts = ({ operation }: OplogRow): boolean =>
      timeOf(operation) === attributes.mtime && hasOwnTime(operation, this.#node);
    return this.#inDoubt.some(isIts) || this.#bearsOurMark(attributes);
  }

  /**
   * Whether the file has bytes, and the time of our creation. A new file has that time only while it is empty. A file
   * that is created anew after a conflict keeps its earlier mtime throughout, which the server's version may have too.
   */
  mayHaveBorrowedTime({ mode, mtime, size }: Attributes): boolean {
    const first = this.#inDoubt[0]?.operation;
    return first?.kind === 'create' && first.time === mtime && isFile(mode) && size > 0;
  }

  /**
   * Whether the cut took back a change by someone else on which the operations were based. The controller flushes
   * such a change before it applies an operation to the file, so this can only be so if none was acknowledged.
   */
  predatesBase({ state }: Found): boolean {
    return state.attributes.ctime < this.#node.serverCtime && this.#unacknowledged.length === this.#inDoubt.length;
  }

  async isOurs(found: Found): Promise<boolean> {
    return (await this.#isOursAsCached(found)) || this.#hasOurTimeAndBytes(found);
  }

  /**
   * For a file with a time that a program chose here. That time proves nothing, so the file must also hold nothing but
   * bytes that this cache has had there. If the time was acknowledged, a record has told the ctime that goes with it,
   * unless the file was removed in the same go.
   */
  async #hasOurTimeAndBytes(found: Found): Promise<boolean> {
    const candidates = this.#node.liveness === 'unlinked' ? this.#inDoubt : this.#unacknowledged;
    const isIts = ({ operation }: OplogRow): boolean =>
      mayHaveChosenTime(operation) && timeOf(operation) === found.state.attributes.mtime;
    return candidates.some(isIts) && this.#knownBytes().makeUp(this.#view, found);
  }

  #knownBytes(): KnownBytes {
    const hasBase = this.#inDoubt[0]?.operation.kind !== 'create';
    return new KnownBytes(this.#store, this.#node, rangesOf(this.#inDoubt), hasBase);
  }

  /** Decides by the file's times, and by the bytes that the file has in the cache now. */
  async #isOursAsCached(found: Found): Promise<boolean> {
    const { attributes } = found.state;
    const { mtime, size } = attributes;
    if (attributes.ctime <= lastToldCtimeOf(this.#node)) return true;
    const operations = this.#inDoubt.map(({ operation }) => operation);
    const isOurCreation = operations[0]?.kind === 'create';
    const isTooLong = size > operations.reduce((most, each) => Math.max(most, endOf(each)), sizeOf(this.#node));
    if (
      !this.mayHaveBorrowedTime(attributes) &&
      operations.some((each) => timeOf(each) === mtime && hasOwnTime(each, this.#node))
    )
      return !isTooLong || (!isOurCreation && this.#mayPrecedeTruncation(mtime));
    if (isAsWeUnpackedIt(operations, attributes)) return true;
    const looksUnwritten = mtime === this.#node.serverMtime && (!isTooLong || this.#mayPrecedeTruncation(mtime));
    const hasKnownSize = !isTooLong || size === this.#node.serverSize;
    const isKnownByMtimeAlone = !isCtimeKnown(this.#node) && mtime !== 0n;
    if (looksUnwritten && hasKnownSize && (isKnownByMtimeAlone || this.#mayHaveMovedCtime())) return true;
    // A cut can go back to the middle of an acknowledged operation, and no record tells the ctime of a removed file.
    const mayBeUnfinished = isOurCreation
      ? this.bearsOurTime(attributes) || this.#mayBeHalfMade(attributes)
      : this.#bearsOurMark(attributes);
    if (this.#unacknowledged.length === 0 && !mayBeUnfinished) return false;
    if (isOurCreation && size === 0) return true;
    // Only the mark has been set, so the file still has the length that our truncation was to change.
    if (isTooLong && looksUnwritten && this.#bearsOurMark(attributes)) return true;
    if (isTooLong) return false;
    // The cached bytes of an unlinked file prove nothing, since its last writes were never shipped.
    if (this.#bearsOurMark(attributes))
      return (
        this.#node.liveness === 'unlinked' ||
        ((await this.#holdsMarkedWrite(found)) && this.#matchesCache(found, () => true))
      );
    if (
      isOurCreation &&
      (await this.#view.everyPiece(idOf(found), { start: 0, end: size }, (_, data) => data.every((byte) => byte === 0)))
    )
      return true;
    // Only the bytes are left to tell, and another writer's may lie where later work has replaced or cut the cached ones.
    const whole = { start: 0, end: size };
    const unknown = this.#node.liveness === 'unlinked' ? this.#notComparable(whole) : this.#unshipped(whole);
    if (size > sizeOf(this.#node) || unknown.length > 0) return false;
    if (this.bearsOurTime(attributes)) return this.#matchesCache(found, (byte) => byte === 0);
    // A server that does not own the file cannot set its times, so only the bytes can tell.
    const [firstWrite] = rangesOf(this.#unacknowledged);
    if (!firstWrite || firstWrite.start >= size) return false;
    const begun = { start: firstWrite.start, end: Math.min(firstWrite.end, size) };
    return (await this.#holds(found, begun)) && this.#matchesCache(found, (byte) => byte === 0);
  }

  /** For a file that someone else has changed: whether all our changes to its bytes had arrived before theirs. */
  async holdsOurWrites(found: Found): Promise<boolean> {
    const size = sizeOf(this.#node);
    // Bytes beyond our end may be theirs, or the ones that a lost truncation was to cut off.
    if (this.#inDoubt.some(({ operation }) => isTruncation(operation)))
      return found.state.attributes.size === size && this.#holds(found, { start: 0, end: size });
    const ranges = rangesOf(this.#inDoubt).map(({ start, end }) => ({ start, end: Math.min(end, size) }));
    for (const range of ranges) if (!(await this.#holds(found, range))) return false;
    return ranges.some(({ start, end }) => start < end);
  }

  /**
   * Whether the file may be our creation before it got its time. If no record has told of the file, one of the folder that
   * outlasted it shows that it is from before the cut.
   */
  #mayBeHalfMade({ size, ctime }: Attributes): boolean {
    const { nodes } = this.#store;
    const first = this.#inDoubt[0]?.operation;
    if (first?.kind !== 'create' || size > 0 || isCtimeKnown(this.#node)) return false;
    let folder = nodes.find(first.folder);
    for (const seen = new Set<number>(); folder?.liveness === 'unlinked' && !seen.has(folder.ino);) {
      seen.add(folder.ino);
      folder = nodes.find(folder.lastEntry.folder);
    }
    return folder !== undefined && ctime <= folder.serverCtime;
  }

  /** Whether an operation whose outcome never came would change the ctime alone. A rename over one hard link does. */
  #mayHaveMovedCtime(): boolean {
    const { oplog, header } = this.#store;
    if (this.#unacknowledged.some(({ operation }) => !changesContent(operation))) return true;
    return oplog
      .shipped(header.fields.acknowledgedBeforeResync, Infinity)
      .some(({ operation }) => operation.kind === 'rename' && operation.replaced === this.#node.ino);
  }

  /** Whether the file was cut short here after the operation with that time, and so may be longer on the server. */
  #mayPrecedeTruncation(time: bigint): boolean {
    const operations = this.#store.oplog.ofNode(this.#node.ino).map(({ operation }) => operation);
    const later = operations.slice(operations.findIndex((each) => timeOf(each) === time) + 1);
    return this.#node.liveness === 'unlinked' || later.some(isTruncation);
  }

  #bearsOurMark(attributes: Attributes): boolean {
    const { mtime, ctime } = attributes;
    const times = this.#inDoubt.flatMap(({ operation }) => timeOf(operation) ?? []);
    const isUnfinished = [ctime, this.#node.serverMtime, ...times].includes(mtime);
    return isUnfinished && times.some((time) => isMarkedBy(time, attributes));
  }

  /**
   * The controller may have died between the mark and its write, and a program on the server may have written instead.
   * A write under the mark has left at least its first page. A power cut can undo that, but brings back only older bytes.
   */
  async #holdsMarkedWrite(found: Found): Promise<boolean> {
    const { attributes } = found.state;
    const operations = this.#store.oplog.ofNode(this.#node.ino).map(({ operation }) => operation);
    const isUnwritten = [this.#node.serverMtime, ...operations.map(timeOf)].includes(attributes.mtime);
    const index = operations.findIndex((each) => each.kind === 'write' && isMarkedBy(each.time, attributes));
    const [marked, ...later] = index < 0 ? [] : operations.slice(index);
    if (isUnwritten || marked?.kind !== 'write') return true;
    const [page] = alignedPieces({ start: marked.offset, end: endOf(marked) }, PAGE_BYTES);
    const overwrites = (each: Operation, { start, end }: Range): boolean =>
      each.kind === 'write' ? each.offset < end && endOf(each) > start : isTruncation(each) && endOf(each) < end;
    if (!page) return true;
    if (this.#store.header.fields.mayHaveLostWrites) {
      const hasMoreVersions = operations.some(
        (each) => each !== marked && (each.kind === 'copy' || overwrites(each, page)),
      );
      return hasMoreVersions || !(await this.#knownBytes().areReplacedIn(this.#view, found, page));
    }
    // Once the cache has other bytes there, nothing tells whose the server's are, and both versions are kept.
    return !later.some((each) => overwrites(each, page)) && this.#holds(found, page);
  }

  #holds(found: Found, range: Range): Promise<boolean> {
    return this.#view.everyPiece(idOf(found), range, (piece, data) => this.#cached(piece)?.equals(data) === true);
  }

  /** Compares the server's file with every cached byte. Within the writes in doubt, `mayBeLost` can excuse a byte. */
  async #matchesCache(found: Found, mayBeLost: (serversByte: number) => boolean): Promise<boolean> {
    const written = rangesOf(this.#inDoubt);
    const matches = (piece: Range, data: Buffer): boolean => {
      const cached = this.#cached(piece);
      if (!cached || cached.equals(data)) return cached !== undefined;
      const isWritten = new Uint8Array(data.length);
      for (const { start, end } of written)
        isWritten.fill(1, Math.max(0, start - piece.start), Math.max(0, end - piece.start));
      return data.every((byte, index) => byte === cached[index] || (isWritten[index] === 1 && mayBeLost(byte)));
    };
    const end = Math.min(found.state.attributes.size, sizeOf(this.#node));
    let start = 0;
    for (const gap of [...this.#notComparable({ start, end }), { start: end, end }]) {
      if (!(await this.#view.everyPiece(idOf(found), { start, end: gap.start }, matches))) return false;
      start = gap.end;
    }
    return true;
  }

  /** The parts of the range that are not cached, or that were written after the last shipped operation. */
  #notComparable(range: Range): Range[] {
    const gaps = this.#store.extents.gaps(this.#node.ino, range);
    return [...gaps, ...this.#unshipped(range)].sort((one, other) => one.start - other.start);
  }

  #unshipped(range: Range): Range[] {
    const { extents, oplog } = this.#store;
    const held = extents.overlapping(this.#node.ino, range);
    return held.filter(({ operation }) => operation !== null && oplog.get(operation)?.sequence === null);
  }

  #cached(range: Range): Buffer | undefined {
    return this.#store.extents.readWhole(this.#node.ino, range);
  }
}
