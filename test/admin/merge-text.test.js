import fc from 'fast-check';
import t from 'tap';
import { mergeText } from '../../dist/admin/merge-text.js';

const merge = (mine, base, theirs) =>
  mergeText(...[mine, base, theirs].map((text) => Buffer.from(text, 'latin1'))).toString('latin1');

t.test('every byte is preserved', async (t) => {
  const cases = {
    CRLF: ['A\r\nb\r\nc\r\n', 'a\r\nb\r\nc\r\n', 'a\r\nb\r\nC\r\n', 'A\r\nb\r\nC\r\n'],
    CR: ['A\rb\rc\r', 'a\rb\rc\r', 'a\rb\rC\r', 'A\rb\rC\r'],
    'no final newline': ['A\nb\nc', 'a\nb\nc', 'a\nb\nC', 'A\nb\nC'],
    'a final newline that one side adds': ['A\nb\nc', 'a\nb\nc', 'a\nb\nc\n', 'A\nb\nc\n'],
    'not UTF-8': ['\xe9\n\xff\nc\n', 'a\n\xff\nc\n', 'a\n\xff\n\x85\n', '\xe9\n\xff\n\x85\n'],
    'the same edit on both sides': ['A\nb\nc\n', 'a\nb\nc\n', 'A\nb\nC\n', 'A\nb\nC\n'],
    'names of properties': ['x\n\n__proto__', '\n__proto__', '\nconstructor', 'x\n\nconstructor'],
    'an empty base': ['', '', 'a\n', 'a\n'],
  };
  for (const [name, [mine, base, theirs, merged]] of Object.entries(cases))
    t.equal(merge(mine, base, theirs), merged, name);
});

t.test('overlapping edits and binary files are refused', async (t) => {
  t.throws(() => merge('a\nb\nX\n', 'a\nb\nc\n', 'new\na\nb\nY\n'), /overlap at line 4 of theirs/);
  t.throws(() => merge('a\nmine\n', 'a\n', 'a\ntheirs\n'), /overlap at line 2/);
  t.throws(() => merge('a\nc\n', 'a\nb\nc\n', 'a\nB\nc\n'), /overlap/);
  t.throws(() => merge('A\nb\n\0', 'a\nb\n\0', 'a\nb\n\0'), /binary/);
});

t.test('edits on either side of a shared line both arrive, and one side alone always does', async (t) => {
  const text = (...lines) => fc.array(fc.constantFrom(...lines)).map((some) => some.join(''));
  const [top, bottom] = [text('a\n', 'b\n', 'c\n', '\n'), text('x\n', 'y\n', 'z\n', 'w')];
  fc.assert(
    fc.property(top, top, bottom, bottom, (above, myAbove, below, theirBelow) => {
      const [mine, base, theirs] = [`${myAbove}-\n${below}`, `${above}-\n${below}`, `${above}-\n${theirBelow}`];
      return merge(mine, base, theirs) === `${myAbove}-\n${theirBelow}` && merge(base, base, above) === above;
    }),
    { numRuns: 1000, seed: 1 },
  );
  t.pass();
});

t.test('a large file merges, and one that would take hours is refused', async (t) => {
  const body = Array.from({ length: 100_000 }, (_, index) => `line ${index}\n\n`).join('');
  t.ok(merge(`A\n${body}z\n`, `a\n${body}z\n`, `a\n${body}Z\n`) === `A\n${body}Z\n`);
  const alike = '0\n'.repeat(100_000);
  t.throws(() => merge(`A\n${alike}z\n`, `a\n${alike}z\n`, `a\n${alike}Z\n`), /too many lines/);
});
