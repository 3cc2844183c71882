/**
 * Delta reads, by which a cache that has an older version of a file fetches only what differs.
 *
 * The cache divides a range into pieces, and sends the hash of the bytes that it expects for each. The controller sends
 * the bytes of the pieces where that guess was wrong. If many were, the bytes may only have moved, so it describes the
 * pieces instead. The cache then looks for them in its old version, and asks again with better guesses.
 */
import { createHash, subtle } from 'node:crypto';
import { KiB } from '../base/bytes.js';
import { blob, flag, type Layout, list, optional, struct, u16, u32, union, type ValueOf } from '../base/layout.js';

/** The size of a piece at most. One small change costs about this much, and each piece about 40 bytes. */
export const PIECE_BYTES = 64 * KiB;
const HASH_BYTES = 32;
const ANCHOR_BYTES = 48;

export const hashLayout: Layout<Buffer> = { read: (r) => r.bytes(HASH_BYTES), write: (w, value) => w.bytes(value) };

/** The pieces follow each other without gaps. */
export const guessesLayout = list(u16, struct({ length: u32, hash: optional(hashLayout) }));
export type Guess = ValueOf<typeof guessesLayout>[number];

/** `anchor` is the first bytes of the piece, by which the cache can search for it. */
const descriptionLayout = struct({ length: u32, anchor: blob, hash: hashLayout });
export type Description = ValueOf<typeof descriptionLayout>;

/** The `data` of the answer. Each list has an item for every piece. Pieces end where the file does. */
export const deltaLayout = union({
  /** `data` holds, in order, the pieces that are not as guessed. */
  bytes: { isAsGuessed: list(u16, flag), data: blob },
  /** A piece that is as guessed has no description. */
  descriptions: { pieces: list(u16, optional(descriptionLayout)) },
});
export type Delta = ValueOf<typeof deltaLayout>;

export const hashOf = (bytes: Buffer): Buffer => createHash('sha256').update(bytes).digest();

export type Hasher = (bytes: Buffer) => Buffer | Promise<Buffer>;

export const hashInThread: Hasher = async (bytes) => Buffer.from(await subtle.digest('SHA-256', bytes));

/** The controller's side. `data` is what the file holds from the first piece on. */
export async function makeDelta(
  data: Buffer,
  guesses: Guess[],
  mayDescribe: boolean,
  hasher: Hasher = hashOf,
): Promise<Delta> {
  let end = 0;
  const pieces = await Promise.all(
    guesses.map(async ({ length, hash: guessed }) => {
      const bytes = data.subarray(end, (end += length));
      const isGuessed = guessed !== undefined && bytes.length > 0;
      const hash = isGuessed ? await hasher(bytes) : undefined;
      return { bytes, hash, isGuessed, isAsGuessed: isGuessed && hash?.equals(guessed) === true };
    }),
  );
  const wrong = pieces.filter(({ isGuessed, isAsGuessed }) => isGuessed && !isAsGuessed);
  if (mayDescribe && wrong.length > 1) {
    const describe = async ({ bytes, hash, isAsGuessed }: (typeof pieces)[number]): Promise<Description | undefined> =>
      isAsGuessed
        ? undefined
        : { length: bytes.length, anchor: bytes.subarray(0, ANCHOR_BYTES), hash: hash ?? (await hasher(bytes)) };
    return { kind: 'descriptions', pieces: await Promise.all(pieces.map(describe)) };
  }
  return {
    kind: 'bytes',
    isAsGuessed: pieces.map(({ isAsGuessed }) => isAsGuessed),
    data: Buffer.concat(pieces.flatMap(({ bytes, isAsGuessed }) => (isAsGuessed ? [] : bytes))),
  };
}
