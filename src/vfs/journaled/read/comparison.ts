/** Compares bytes with the server's by hash. Equal bytes do not cross the link. */
import { alignedPieces } from '../../../base/bytes.js';
import { decode } from '../../../base/layout.js';
import { deltaLayout, hashOf, PIECE_BYTES } from '../../../journal/deltas.js';
import type { Session } from '../../../remote/session.js';

export interface Comparison {
  isSame: boolean;
  /** The version that was compared. Undefined if the file is gone. */
  dataVersion?: number;
}

/** `bytes` must fit one query. */
export async function compareWithServer(
  session: Session,
  id: number,
  offset: number,
  bytes: Buffer,
): Promise<Comparison> {
  const guesses = [...alignedPieces({ start: offset, end: offset + bytes.length }, PIECE_BYTES)].map(
    ({ start, end }) => ({ length: end - start, hash: hashOf(bytes.subarray(start - offset, end - offset)) }),
  );
  const { record, data } = await session.query({ kind: 'delta', id, offset, guesses, mayDescribe: true }, 0);
  const delta = record.gone ? undefined : decode(deltaLayout, data);
  return {
    isSame: delta?.kind === 'bytes' && delta.isAsGuessed.every(Boolean),
    dataVersion: record.state?.dataVersion,
  };
}
