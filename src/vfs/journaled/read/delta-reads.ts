/**
 * Fetches a range of a file with the help of its basis (store/bases.ts), by the delta reads of journal/deltas.ts.
 *
 * - The result is what a plain read would have given. It comes from one answer, so it is of one version of the file.
 * - A guessed piece is used only if the controller has found the same hash for it. A wrong guess costs a round trip.
 * - A range takes two round trips at most, however fast the file changes.
 */
import { LRUCache } from 'lru-cache';
import { alignedPieces, malformed, MiB, type Range } from '../../../base/bytes.js';
import { decode } from '../../../base/layout.js';
import { Signal } from '../../../base/waiting.js';
import { type Delta, deltaLayout, type Description, hashOf, PIECE_BYTES } from '../../../journal/deltas.js';
import type { Answer } from '../../../journal/queries.js';
import { sizeOf } from '../../../store/nodes.js';
import type { Context } from '../../cache/context.js';
import type { Evictor } from '../../cache/evictor.js';
import { sentPieces } from './sent-pieces.js';
import type { Queries } from './queries.js';

/** How far to search on each side of where a piece was expected. */
const SEARCH_BYTES = MiB;
/** A search reads megabytes, so a range has only a few that find nothing. */
const MAX_FAILED_SEARCHES = 3;
/** An anchor can be common in a file, and each place where it occurs takes a hash to check. */
const MAX_PLACES_PER_SEARCH = 16;
/** After this many bytes in a row that the basis lacked, the file counts as rewritten. */
const MAX_MISSED_BYTES = 16 * MiB;

/** A shift is how far bytes have moved: their offset in the file, less their offset in the basis. */
interface Alignment {
  /** Where the basis ended when this version of the file was first read. */
  basisEnd: number;
  dataVersion: number;
  lastShift: number;
  missedBytes: number;
}

interface Piece extends Range {
  guess: { shift: number; bytes: Buffer } | undefined;
}

export class DeltaReads {
  readonly #context: Context;
  readonly #queries: Queries;
  readonly #evictor: Evictor;
  readonly #alignments = new LRUCache<number, Alignment>({ max: 64 });
  readonly #secondRoundEnded = new Signal();
  #secondRoundBytes = 0;

  constructor(context: Context, queries: Queries, evictor: Evictor) {
    this.#context = context;
    this.#queries = queries;
    this.#evictor = evictor;
  }

  /** Whether reads of the file go through here, and so are mostly cheap whatever their size. */
  hasBasis(ino: number): boolean {
    return this.#sourceFor(ino) !== undefined;
  }

  /**
   * Like a `read` query through `Queries.ask`. Returns undefined, and asks nothing, if there is nothing to guess from or
   * the controller takes no guesses. `take` says whether it has stored the bytes.
   */
  tryRead(ino: number, range: Range, take: (answer: Answer) => boolean): Promise<boolean> | undefined {
    const source = this.#sourceFor(ino);
    if (source === undefined) return undefined;
    const alignment = this.#alignmentOf(ino, source);
    const pieces = this.#divide(ino, range, alignment).map((piece) => ({
      ...piece,
      guess: this.#guessAt(source, piece, this.#shiftsFor(ino, alignment), () => true),
    }));
    if (pieces.every(({ guess }) => !guess)) return undefined;

    const ask = (asked: Piece[], mayDescribe: boolean): Promise<boolean | Piece[]> => {
      const guesses = asked.map(({ start, end, guess }) => ({
        length: end - start,
        hash: guess && hashOf(guess.bytes),
      }));
      const query = { kind: 'delta', offset: range.start, guesses, mayDescribe } as const;
      // The first round may also bring one piece that was guessed wrongly.
      return this.#queries.ask(ino, query, unguessedBytes(asked) + (mayDescribe ? PIECE_BYTES : 0), (answer) => {
        const delta = decode(deltaLayout, answer.data);
        if (delta.kind === 'descriptions' && !mayDescribe)
          throw malformed('an answer lacks the bytes that were asked for');
        if (delta.kind === 'descriptions') return this.#guessAgain(ino, asked, delta.pieces, alignment);
        const isStored = take({ ...answer, data: assemble(asked, delta) });
        if (isStored) this.#noteUsed(ino, asked, delta.isAsGuessed, alignment);
        return isStored;
      });
    };
    return ask(pieces, true).then(async (first) =>
      Array.isArray(first) ? (await this.#inTurn(unguessedBytes(first), () => ask(first, false))) === true : first,
    );
  }

  #sourceFor(ino: number): number | undefined {
    const { store, link } = this.#context;
    const source = link.session && store.header.can('deltas') ? store.bases.sourceFor(ino) : undefined;
    return source !== undefined && this.#alignmentOf(ino, source).missedBytes <= MAX_MISSED_BYTES ? source : undefined;
  }

  /** Many first rounds fit the window at once. If their second rounds bring much, those must go a few at a time. */
  async #inTurn<T>(bytes: number, secondRound: () => Promise<T>): Promise<T> {
    const downloads = this.#context.link.session?.downloads;
    const free = downloads?.reserve(bytes);
    const mustWait = (): boolean =>
      this.#secondRoundBytes > 0 && this.#secondRoundBytes + bytes > (downloads?.bytes ?? 0);
    while (bytes > 2 * PIECE_BYTES && mustWait()) await this.#secondRoundEnded.next();
    this.#secondRoundBytes += bytes;
    const asking = secondRound();
    free?.();
    return asking.finally(() => {
      this.#secondRoundBytes -= bytes;
      this.#secondRoundEnded.notify();
    });
  }

  #alignmentOf(ino: number, source: number): Alignment {
    const { nodes, extents } = this.#context.store;
    const { dataVersion } = nodes.get(ino);
    let alignment = this.#alignments.get(ino);
    if (alignment?.dataVersion !== dataVersion) {
      alignment = { basisEnd: extents.endOf(source), dataVersion, lastShift: 0, missedBytes: 0 };
      this.#alignments.set(ino, alignment);
    }
    return alignment;
  }

  /** The shift of the bytes last found, that of bytes before a single change, and that of bytes behind it. */
  #shiftsFor(ino: number, { lastShift, basisEnd }: Alignment): number[] {
    return [...new Set([lastShift, 0, sizeOf(this.#context.store.nodes.get(ino)) - basisEnd])];
  }

  /** Pieces also end where the basis and the file do, so that an append or a truncation leaves a piece to confirm. */
  #divide(ino: number, range: Range, { basisEnd }: Alignment): Range[] {
    const ends = [basisEnd, sizeOf(this.#context.store.nodes.get(ino))].filter(
      (end) => range.start < end && end < range.end,
    );
    const bounds = [range.start, ...ends.sort((one, other) => one - other), range.end];
    return bounds
      .slice(1)
      .flatMap((end, index) => [...alignedPieces({ start: bounds[index] as number, end }, PIECE_BYTES)]);
  }

  #guessAt(
    source: number,
    { start, end }: Range,
    shifts: number[],
    accept: (bytes: Buffer) => boolean,
  ): Piece['guess'] {
    for (const shift of shifts) {
      const bytes = this.#context.store.bases.read(source, { start: start - shift, end: end - shift });
      if (bytes && accept(bytes)) return { shift, bytes };
    }
    return undefined;
  }

  /** Replaces each wrong guess with the described bytes, if the basis has them. */
  #guessAgain(ino: number, pieces: Piece[], descriptions: (Description | undefined)[], alignment: Alignment): Piece[] {
    const source = this.#context.store.bases.sourceFor(ino);
    let failedSearches = 0;
    return pieces.map((piece, index) => {
      const description = descriptions[index];
      if (!description) return piece;
      if (source === undefined || description.length !== piece.end - piece.start) return { ...piece, guess: undefined };
      const matches = (bytes: Buffer): boolean => hashOf(bytes).equals(description.hash);
      let guess = this.#guessAt(source, piece, this.#shiftsFor(ino, alignment), matches);
      // The last piece is always searched for, so that the next range starts with the right shift.
      if (!guess && (failedSearches < MAX_FAILED_SEARCHES || index === pieces.length - 1)) {
        guess = this.#guessAt(source, piece, this.#search(source, piece, description.anchor, alignment), matches);
        if (!guess) failedSearches++;
      }
      if (guess) alignment.lastShift = guess.shift;
      return { ...piece, guess };
    });
  }

  /** The shifts at which the basis has the anchor, nearest to the last shift first. */
  #search(source: number, { start }: Range, anchor: Buffer, { lastShift }: Alignment): number[] {
    const { extents } = this.#context.store;
    const expected = start - lastShift;
    const span = { start: Math.max(0, expected - SEARCH_BYTES), end: Math.max(0, expected + SEARCH_BYTES) };
    const held = extents.overlapping(source, span).filter((extent) => extents.isIntact(extent));
    const bytes = extents.read(source, span, held);
    const middle = expected - span.start;
    const places: number[] = [];
    for (
      let at = middle - 1;
      places.length < MAX_PLACES_PER_SEARCH / 2 && (at = bytes.indexOf(anchor, Math.max(0, at + 1))) >= 0;
    )
      places.push(at);
    for (
      let at = middle;
      places.length < MAX_PLACES_PER_SEARCH && at > 0 && (at = bytes.lastIndexOf(anchor, at - 1)) >= 0;
    )
      places.push(at);
    return places
      .sort((one, other) => Math.abs(one - middle) - Math.abs(other - middle))
      .map((at) => start - span.start - at);
  }

  /** Frees the parts of the basis that are now in the file, and all of it once it is of no more use. */
  #noteUsed(ino: number, pieces: Piece[], isAsGuessed: boolean[], alignment: Alignment): void {
    const { store } = this.#context;
    const used: Range[] = [];
    for (const [index, { start, end, guess }] of pieces.entries()) {
      alignment.missedBytes = isAsGuessed[index] ? 0 : alignment.missedBytes + end - start;
      if (!guess || !isAsGuessed[index]) continue;
      alignment.lastShift = guess.shift;
      const last = used.at(-1);
      if (last?.end === start - guess.shift) last.end = end - guess.shift;
      else used.push({ start: start - guess.shift, end: end - guess.shift });
    }
    const size = sizeOf(store.nodes.get(ino));
    const isComplete =
      (pieces.at(-1)?.end ?? 0) >= size && store.extents.gaps(ino, { start: 0, end: size }).length === 0;
    this.#evictor.despiteFullDisk(() => {
      if (isComplete || alignment.missedBytes > MAX_MISSED_BYTES) store.bases.drop(ino);
      else for (const range of used) store.bases.drop(ino, range);
    });
  }
}

const unguessedBytes = (pieces: Piece[]): number =>
  pieces.reduce((sum, { start, end, guess }) => sum + (guess ? 0 : end - start), 0);

/** The bytes of the range, from the confirmed guesses and from what was sent. */
function assemble(pieces: Piece[], delta: Extract<Delta, { kind: 'bytes' }>): Buffer {
  const sent = sentPieces(pieces, delta, ({ guess }) => guess !== undefined);
  return Buffer.concat(pieces.flatMap(({ guess }, index) => sent[index] ?? guess?.bytes ?? []));
}
