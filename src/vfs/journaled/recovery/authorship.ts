/**
 * Tells whether a file on the server is one that only this cache's operations have changed, whichever of them a power
 * cut has left. Only such a file may be written over. When in doubt the answer is no, which keeps both versions.
 */
import type { Attributes } from '../../../base/attributes.js';
import type { Range } from '../../../base/bytes.js';
import { changesContent, type Operation, timeOf } from '../../../journal/operations.js';
import { isMarkedBy } from '../../../journal/progress-mark.js';
import { idOf } from '../../../journal/records.js';
import { type CachedNode, sizeOf } from '../../../store/nodes.js';
import type { OplogRow } from '../../../store/oplog.js';
import type { Store } from '../../../store/store.js';
import type { Found, ServerView } from './server-view.js';

function endOf(operation: Operation): number {
  if (operation.kind === 'change') return operation.changes.size ?? 0;
  return operation.kind === 'write' ? operation.offset + operation.length : 0;
}

const rangesOf = (operations: OplogRow[]): Range[] =>
  operations.flatMap(({ operation }) =>
    operation.kind === 'write' ? { start: operation.offset, end: endOf(operation) } : [],
  );

export class Authorship {
  readonly #store: Store;
  readonly #view: ServerView;
  readonly #node: CachedNode;
  /** The node's operations that are in doubt, and those of them that were never reported as applied. */
  readonly #inDoubt: OplogRow[];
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

  /** Each operation gives its object a time of the cache's choosing, in nanoseconds. */
  bearsOurTime(attributes: Attributes): boolean {
    return (
      this.#inDoubt.some(({ operation }) => timeOf(operation) === attributes.mtime) || this.#bearsOurMark(attributes)
    );
  }

  async isOurs(found: Found): Promise<boolean> {
    const { attributes } = found.state;
    const { mtime, size } = attributes;
    if (attributes.ctime <= this.#node.serverCtime) return true;
    const operations = this.#inDoubt.map(({ operation }) => operation);
    const isOurCreation = operations[0]?.kind === 'create';
    // A change of times alone is applied even to a file that someone else has edited.
    if (operations.some((each) => timeOf(each) === mtime && (isOurCreation || changesContent(each)))) return true;
    if (this.#unacknowledged.length === 0) return false;
    const onlyCtimeMoved = this.#unacknowledged.some(({ operation }) => !changesContent(operation));
    if (onlyCtimeMoved && mtime === this.#node.serverMtime) return true;
    if (isOurCreation && size === 0) return true;
    if (size > operations.reduce((most, each) => Math.max(most, endOf(each)), sizeOf(this.#node))) return false;
    // The cache's bytes of a removed file tell nothing, since its last writes were never sent.
    if (this.#bearsOurMark(attributes))
      return this.#node.liveness === 'unlinked' || this.#matchesCache(found, () => true);
    if (this.bearsOurTime(attributes)) return this.#matchesCache(found, (byte) => byte === 0);
    // A server that does not own the file cannot set its times, so only the bytes can tell.
    const [firstWrite] = rangesOf(this.#unacknowledged);
    if (size > sizeOf(this.#node) || !firstWrite || firstWrite.start >= size) return false;
    const begun = { start: firstWrite.start, end: Math.min(firstWrite.end, size) };
    return (await this.#holds(found, begun)) && this.#matchesCache(found, (byte) => byte === 0);
  }

  /** For a file that someone else has changed: whether they did so after all our writes had arrived. */
  async holdsOurWrites(found: Found): Promise<boolean> {
    const ranges = rangesOf(this.#inDoubt).map(({ start, end }) => ({ start, end: Math.min(end, sizeOf(this.#node)) }));
    for (const range of ranges) if (!(await this.#holds(found, range))) return false;
    return ranges.some(({ start, end }) => start < end);
  }

  #bearsOurMark(attributes: Attributes): boolean {
    const { mtime, ctime } = attributes;
    const times = this.#inDoubt.flatMap(({ operation }) => timeOf(operation) ?? []);
    const isUnfinished = [ctime, this.#node.serverMtime, ...times].includes(mtime);
    return isUnfinished && times.some((time) => isMarkedBy(time, attributes));
  }

  #holds(found: Found, range: Range): Promise<boolean> {
    return this.#view.everyPiece(idOf(found), range, (piece, data) => this.#cached(piece)?.equals(data) === true);
  }

  /** Compares all that is cached. Within the writes in doubt, a byte that differs passes if it `mayBeLost`. */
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

  /** The parts that are not cached, or are newer than anything that the server was sent. */
  #notComparable(range: Range): Range[] {
    const { extents, oplog } = this.#store;
    const held = extents.overlapping(this.#node.ino, range);
    const unsent = held.filter(({ operation }) => operation !== null && oplog.get(operation)?.sequence === null);
    return [...extents.gaps(this.#node.ino, range, held), ...unsent].sort((one, other) => one.start - other.start);
  }

  #cached(range: Range): Buffer | undefined {
    const { extents } = this.#store;
    const { ino } = this.#node;
    const held = extents.overlapping(ino, range);
    const isSound = extents.gaps(ino, range, held).length === 0 && held.every((extent) => extents.isIntact(extent));
    return isSound ? extents.read(ino, range, held) : undefined;
  }
}
