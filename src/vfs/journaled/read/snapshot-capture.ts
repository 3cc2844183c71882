/**
 * Fetches a snapshot of a file that changes too often for any one version to be fetched whole, such as a log.
 *
 * Pieces are fetched whatever their version. The last request returns the end of the file, and so marks a moment. A
 * further pass then compares every piece by hash. If none has changed, the file held exactly those bytes at that moment.
 */
import { alignedPieces, malformed, MiB, type Range } from '../../../base/bytes.js';
import { FsError } from '../../../base/errors.js';
import { decode } from '../../../base/layout.js';
import { forEachAtOnce } from '../../../base/waiting.js';
import { MAX_PAYLOAD_BYTES } from '../../../journal/control-tree.js';
import { deltaLayout, hashOf, PIECE_BYTES } from '../../../journal/deltas.js';
import type { Session } from '../../../remote/session.js';
import { type CachedNode, sizeOf } from '../../../store/nodes.js';
import type { Snapshot } from '../../../store/snapshots.js';
import type { Context } from '../../cache/context.js';
import type { Evictor } from '../../cache/evictor.js';
import { sentPieces } from './sent-pieces.js';

const MAX_PASSES = 3;
const MAX_TAIL_REQUESTS = 16;
const REQUESTS_AT_ONCE = 4;

/** Holes would be compared like other bytes, which for a large disk image would never end. */
const isMostlyHoles = ({ size, blocks }: Snapshot): boolean => size > 16 * MiB + 10 * 512 * blocks;

const alignDown = (offset: number): number => offset - (offset % PIECE_BYTES);

export class SnapshotCapture {
  readonly #context: Context;
  readonly #evictor: Evictor;
  readonly #session: Session;
  readonly #node: CachedNode;
  /** By offset: the pieces of the draft. */
  readonly #drafted = new Map<number, { end: number; hash: Buffer }>();
  #changedPieces = 0;

  constructor(context: Context, evictor: Evictor, session: Session, node: CachedNode) {
    this.#context = context;
    this.#evictor = evictor;
    this.#session = session;
    this.#node = node;
  }

  /** Leaves the file's snapshot as it is if no pass finds the file still. `requestBytes` is for the first pass. */
  async run(requestBytes: number): Promise<void> {
    const { store } = this.#context;
    const { ino, id } = this.#node;
    if (isMostlyHoles(this.#node.metadata.attributes)) return;
    try {
      await this.#fetchAll(sizeOf(this.#node), alignDown(requestBytes));
      for (let [pass, size] = [1, sizeOf(this.#node)]; pass < MAX_PASSES; pass++) {
        const moment = await this.#fetchTail(size);
        if (!moment) return;
        this.#changedPieces = 0;
        await this.#fetchAll((size = moment.size), MAX_PAYLOAD_BYTES);
        if (this.#changedPieces > 0) continue;
        const node = store.nodes.find(ino);
        if (node?.pinned && node.id === id && !store.oplog.index.countOnNode(ino))
          store.transaction(() => store.snapshots.finishDraft(ino, moment));
        return;
      }
    } finally {
      store.transaction(() => store.snapshots.dropDraft(ino));
    }
  }

  async #fetchAll(size: number, requestBytes: number): Promise<void> {
    const ranges = alignedPieces({ start: 0, end: size }, requestBytes);
    await forEachAtOnce(ranges, REQUESTS_AT_ONCE, (range) => this.#fetch(range));
  }

  async #fetchTail(from: number): Promise<Snapshot | undefined> {
    for (let [count, start] = [0, alignDown(from)]; count < MAX_TAIL_REQUESTS; count++, start += MAX_PAYLOAD_BYTES) {
      const attributes = await this.#fetch({ start, end: start + MAX_PAYLOAD_BYTES });
      if (attributes.size <= start + MAX_PAYLOAD_BYTES) return attributes;
    }
    return undefined;
  }

  async #fetch(range: Range): Promise<Snapshot> {
    const { store } = this.#context;
    const { ino, id } = this.#node;
    const pieces = [...alignedPieces(range, PIECE_BYTES)].map((piece) => ({ ...piece, ...this.#guess(piece) }));
    const guesses = pieces.map(({ start, end, hash }) => ({ length: end - start, hash }));
    const query = { kind: 'delta', id, offset: range.start, guesses, mayDescribe: false } as const;
    const unguessedBytes = guesses.reduce((sum, { length, hash }) => sum + (hash ? 0 : length), 0);
    const { record, data } = await this.#session.query(query, unguessedBytes);
    if (!record.state || !store.nodes.find(ino)) throw new FsError('ESTALE');
    const delta = decode(deltaLayout, data);
    if (delta.kind !== 'bytes') throw malformed('an answer lacks the bytes that were asked for');
    const sent = sentPieces(pieces, delta, ({ hash }) => hash !== undefined);
    const fetched = pieces.flatMap(({ start, bytes: guessed }, index) => {
      const bytes = sent[index] ?? guessed;
      return bytes ? { start, bytes } : [];
    });
    this.#changedPieces += fetched.length;
    const fetchedBytes = fetched.reduce((sum, { bytes }) => sum + bytes.length, 0);
    this.#evictor.withRoomFor(fetchedBytes, () => {
      for (const { start, bytes } of fetched) store.snapshots.addToDraft(ino, start, bytes);
    });
    for (const { start, bytes } of fetched)
      this.#drafted.set(start, { end: start + bytes.length, hash: hashOf(bytes) });
    return record.state.attributes;
  }

  /** A piece that the draft has already needs no bytes. */
  #guess(piece: Range): { hash?: Buffer; bytes?: Buffer } {
    const { bases, extents } = this.#context.store;
    const { ino } = this.#node;
    const drafted = this.#drafted.get(piece.start);
    if (drafted?.end === piece.end) return { hash: drafted.hash };
    const source = bases.sourceFor(ino);
    const bytes = extents.readWhole(ino, piece) ?? (source === undefined ? undefined : bases.read(source, piece));
    return bytes ? { hash: hashOf(bytes), bytes } : {};
  }
}
