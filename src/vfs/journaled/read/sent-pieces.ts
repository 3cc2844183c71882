import { malformed, type Range } from '../../../base/bytes.js';
import type { Delta } from '../../../journal/deltas.js';

/**
 * Splits the answer to a delta read. Gives, for each piece that was asked for, the bytes that were sent, or undefined
 * if the guess was right. Pieces beyond the file's end are empty. Throws if the answer does not fit the query.
 */
export function sentPieces<Piece extends Range>(
  pieces: Piece[],
  { isAsGuessed, data }: Extract<Delta, { kind: 'bytes' }>,
  wasGuessed: (piece: Piece) => boolean,
): (Buffer | undefined)[] {
  let [taken, hasEnded, fits] = [0, false, isAsGuessed.length === pieces.length];
  const sent = pieces.map((piece, index) => {
    const length = piece.end - piece.start;
    const bytes = isAsGuessed[index] ? undefined : data.subarray(taken, (taken += length));
    fits &&= bytes !== undefined || (wasGuessed(piece) && !hasEnded);
    hasEnded ||= bytes !== undefined && bytes.length < length;
    return bytes;
  });
  if (!fits || taken < data.length) throw malformed('a delta does not fit its query');
  return sent;
}
