import t from 'tap';
import { sentPieces } from '../../../../dist/vfs/journaled/read/sent-pieces.js';

const PIECES = [0, 2, 4].map((start) => ({ start, end: start + 2 }));
/** The first piece was asked for without a guess. */
const split = (isAsGuessed, text) =>
  sentPieces(PIECES, { isAsGuessed, data: Buffer.from(text) }, ({ start }) => start > 0).map((bytes) =>
    bytes?.toString(),
  );

t.strictSame(split([false, true, false], 'abc'), ['ab', undefined, 'c']);
t.strictSame(split([false, false, false], 'a'), ['a', '', '']);

for (const [what, isAsGuessed, text] of [
  ['too few verdicts', [false, true], 'ab'],
  ['too many bytes', [false, true, true], 'abc'],
  ['a confirmed piece that was not guessed', [true, true, true], ''],
  ["a confirmed piece beyond the file's end", [false, true, true], 'a'],
])
  t.throws(() => split(isAsGuessed, text), /does not fit its query/, what);
