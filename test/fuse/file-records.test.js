/** What the page guard remembers of files once their records have been packed. */
import t from 'tap';
import { S_IFREG } from '../../dist/base/attributes.js';
import { systemClock } from '../../dist/base/clock.js';
import { PageGuard } from '../../dist/fuse/direct/page-guard.js';

const MANY = 5000;

function guardOf(read) {
  const state = { isStale: false };
  const invalidations = { hasStaleBytes: () => state.isStale };
  const guard = new PageGuard({ attach: () => invalidations, forget: () => true, read }, {}, systemClock);
  const show = (ino, size) => guard.show({ ino, attributes: { mode: S_IFREG, size }, validMs: 1 }).attributes.size;
  const showMany = async () => {
    for (let ino = 1000; ino < 1000 + MANY; ino++) show(ino, 1);
    await new Promise(setImmediate);
  };
  return { guard, state, show, showMany };
}

t.test('a packed file that may have stale pages still has its larger size withheld', async (t) => {
  const { guard, state, show, showMany } = guardOf(async () => Buffer.alloc(100));
  const huge = 2 ** 52 - 1;
  for (const [ino, size] of [
    [2, 100],
    [3, 100],
    [4, huge],
    [5, 100],
  ])
    show(ino, size);
  for (const ino of [2, 5]) await guard.read({ ino, requireInlineReply() {} }, { start: 0, end: 8192 });
  const before = [2, 4].map((ino) => guard.sizesOf(ino));
  await showMany();
  guard.forget(5, 1);
  t.not(guard.sizesOf(2), before[0], 'the record was packed');
  t.strictSame([guard.sizesOf(2), guard.sizesOf(4)], before);
  state.isStale = true;
  t.strictSame([show(2, 200), show(3, 200), show(5, 200)], [100, 200, 200], 'only the file that was read and is held');
});

t.test('a READ that waits meanwhile still sees what happens to its file', async (t) => {
  let answer;
  const { guard, show, showMany } = guardOf(() => new Promise((resolve) => (answer = resolve)));
  show(2, 8192);
  const reading = guard.read({ ino: 2, requireInlineReply() {} }, { start: 0, end: 8192 });
  await showMany();
  show(2, 8192);
  answer(Buffer.alloc(100));
  await t.rejects(reading, { code: 'EINTR' });
});
