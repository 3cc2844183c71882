/** Compares the server's files, by hash, with the cache's versions and with their bases. */
import { isFile, isSymlink } from '../../../base/attributes.js';
import { isRenumbered } from '../../../base/backing-ids.js';
import { alignedPieces, MiB, type Range } from '../../../base/bytes.js';
import { isDefinitive } from '../../../base/errors.js';
import { forEachAtOnce, Signal } from '../../../base/waiting.js';
import { MAX_PAYLOAD_BYTES } from '../../../journal/control-tree.js';
import { idOf, looksLikeCopy } from '../../../journal/records.js';
import type { Session } from '../../../remote/session.js';
import { WHOLE_FILE } from '../../../store/extents.js';
import { type CachedNode, modeOf, serverAttributesOf, sizeOf, UNKNOWN_VERSION } from '../../../store/nodes.js';
import type { Store } from '../../../store/store.js';
import { requiredServerSize } from '../../cache/required-size.js';
import { compareWithServer } from '../read/comparison.js';
import { Base, bytesCovered, isHugeHole, type Run } from '../write/base.js';
import type { Found } from './survey.js';

const PIECES_AT_ONCE = 8;
const MAX_BYTES_IN_FLIGHT = 16 * MiB;

const keyOf = ({ ino }: CachedNode, found: Found): string => `${ino}/${idOf(found)}/${found.state.dataVersion}`;

/** Whether the server's file is the node's own, and nobody else has written to it. */
const isUntouched = (node: CachedNode, found: Found): boolean =>
  idOf(found) === node.id && found.state.dataVersion === node.dataVersion;

export class Comparer {
  readonly #store: Store;
  readonly #session: Session;
  readonly #withBase = new Set<string>();
  /** With the node's ctime at the start of the comparison, since a later write outdates the result. */
  readonly #equal = new Map<string, bigint>();
  readonly #pieceEnded = new Signal();
  #bytesInFlight = 0;

  constructor(store: Store, session: Session) {
    this.#store = store;
    this.#session = session;
  }

  hasBase(node: CachedNode, found: Found): boolean {
    return isUntouched(node, found) || this.#withBase.has(keyOf(node, found));
  }

  isEqual(node: CachedNode, found: Found): boolean {
    if (isSymlink(modeOf(node))) return node.metadata.target === found.state.target;
    return this.#equal.get(keyOf(node, found)) === this.#store.nodes.get(node.ino).metadata.attributes.ctime;
  }

  /**
   * The sizes must be equal, and so must every byte of the base that the cache knows. If it knows them all, that is proof.
   * If not, the mtime must be the same too, and something other than a write must account for the new version.
   * `isExcused` says that the file has been moved there, or that the work only appends.
   */
  async learnBase(node: CachedNode, found: Found, isExcused: boolean): Promise<void> {
    const store = this.#store;
    const base = new Base(store, node.ino);
    if (isUntouched(node, found) || found.state.attributes.size !== base.size) return;
    if (base.size < requiredServerSize(store, store.nodes.get(node.ino))) return;
    let knownBytes = 0;
    const isSame = await this.#holdsAll(found, base.pieces(), (piece) => {
      const runs = base.runsIn(piece);
      knownBytes += bytesCovered(runs);
      return runs;
    });
    if (isSame && (knownBytes === base.size || mayTrustTimes(node, found, isExcused)))
      this.#withBase.add(keyOf(node, found));
  }

  async learnEqual({ ino }: CachedNode, found: Found): Promise<void> {
    const store = this.#store;
    const node = store.nodes.find(ino);
    const { mode, size } = found.state.attributes;
    if (!node || !isFile(modeOf(node)) || !isFile(mode) || size !== sizeOf(node) || !store.isWhole(node)) return;
    if (store.extents.overlapping(ino, WHOLE_FILE).some(isHugeHole)) return;
    const pieces = alignedPieces({ start: 0, end: size }, MAX_PAYLOAD_BYTES);
    if (await this.#holdsAll(found, pieces, (piece) => [{ ...piece, bytes: store.extents.readWhole(ino, piece) }]))
      this.#equal.set(keyOf(node, found), node.metadata.attributes.ctime);
  }

  async #holdsAll(found: Found, pieces: Iterable<Range>, runsIn: (piece: Range) => Run[]): Promise<boolean> {
    let isSame = true;
    function* untilDifferent(): Generator<Range> {
      for (const piece of pieces) {
        if (!isSame) return;
        yield piece;
      }
    }
    await forEachAtOnce(untilDifferent(), PIECES_AT_ONCE, async (piece) => {
      while (this.#bytesInFlight >= MAX_BYTES_IN_FLIGHT) await this.#pieceEnded.next();
      this.#bytesInFlight += piece.end - piece.start;
      try {
        const results = await Promise.all(runsIn(piece).map((run) => this.#holds(found, run)));
        isSame &&= results.every(Boolean);
      } finally {
        this.#bytesInFlight -= piece.end - piece.start;
        this.#pieceEnded.notify();
      }
    });
    return isSame;
  }

  /** False too if the file has changed again, or cannot be read. A controller without hashes sends the bytes. */
  async #holds(found: Found, { start, bytes }: Run): Promise<boolean> {
    const [session, id] = [this.#session, idOf(found)];
    if (!bytes) return false;
    try {
      if (this.#store.header.can('deltas')) {
        const { isSame, dataVersion } = await compareWithServer(session, id, start, bytes);
        return isSame && dataVersion === found.state.dataVersion;
      }
      const { record, data } = await session.query(
        { kind: 'read', id, offset: start, length: bytes.length },
        bytes.length,
      );
      return data.equals(bytes) && record.state?.dataVersion === found.state.dataVersion;
    } catch (error) {
      if (!session.isOpen || !isDefinitive(error)) throw error;
      return false;
    }
  }
}

function mayTrustTimes(node: CachedNode, found: Found, isExcused: boolean): boolean {
  const { attributes, backingId } = found.state;
  if (idOf(found) !== node.id || !looksLikeCopy(serverAttributesOf(node), attributes)) return false;
  // A version is unknown after a crash of the server, with the old ctime, or after an acceptance, with a new backing id.
  const isExplained = attributes.ctime === node.serverCtime || backingId !== node.backingId;
  return (node.dataVersion === UNKNOWN_VERSION && isExplained) || isRenumbered(node.backingId, backingId) || isExcused;
}
