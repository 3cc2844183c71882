import { setImmediate } from 'node:timers/promises';
import t from 'tap';
import { systemClock } from '../../dist/base/clock.js';
import { FsError } from '../../dist/base/errors.js';
import { KernelCache } from '../../dist/vfs/cache/kernel-cache.js';

const [ROOT, FILE, OTHER] = [1, 2, 3];
const BYTES = { start: 0, end: 10 };

/** A KernelCache on a fake kernel, whose answer for an inode number or a name comes from `answers`. */
function kernelWith(t, answers = {}) {
  const [sent, reported] = [[], []];
  const kernel = new KernelCache(systemClock, (error) => reported.push(error));
  const send = async (what, answer = () => true) => answer(sent.push(what));
  kernel.attach({
    repliesUndoInvalidations: answers.repliesUndoInvalidations,
    node: (ino) => send(ino, answers[ino]),
    entry: ({ name }) => send(name, answers[name]),
  });
  for (const ino of [FILE, OTHER]) kernel.hold(ino);
  t.teardown(() => kernel.detach?.());
  return { kernel, sent, reported };
}

t.test('an inode that the kernel has yet to take in is invalidated once it has, and holds up no other', async (t) => {
  const { kernel, sent } = kernelWith(t, { [FILE]: (count) => count > 3 });
  for (const ino of [FILE, OTHER]) kernel.nodeChanged(ino, BYTES);
  await kernel.settled();
  t.strictSame(sent, [FILE, OTHER, FILE, FILE]);
});

t.test('the retries end when the kernel forgets the inode', async (t) => {
  const { kernel, sent } = kernelWith(t, { [FILE]: (count) => count === 2 && !kernel.forget(FILE, 1) });
  kernel.nodeChanged(FILE);
  await kernel.settled();
  t.strictSame(sent, [FILE, FILE]);
});

t.test('a failed invalidation is tried again, and one that keeps failing fails the wait', async (t) => {
  const fail = () => Promise.reject(new FsError('ENOMEM'));
  const { kernel, sent, reported } = kernelWith(t, { [FILE]: (count) => count > 2 || fail(), [OTHER]: fail });
  kernel.nodeChanged(FILE);
  await kernel.settled();
  t.strictSame([sent, reported], [[FILE, FILE, FILE], []]);
  kernel.nodeChanged(OTHER);
  await t.rejects(kernel.settled(), { code: 'EIO' });
  t.equal(reported.length, 1);
});

t.test("a file's invalidation passes a blocked name, and a folder's does not", async (t) => {
  let unblock;
  const { kernel, sent } = kernelWith(t, { name: () => new Promise((resolve) => (unblock = resolve)) });
  kernel.entryChanged({ folder: ROOT, name: 'name' }, true);
  kernel.nodeChanged(FILE, BYTES);
  await setImmediate();
  t.strictSame(sent, ['name', FILE]);
  unblock(true);
  await kernel.settled();
  t.strictSame(sent, ['name', FILE, ROOT]);
});

t.test('a cached name that was only expired is expired again before the wait ends', async (t) => {
  const { kernel, sent } = kernelWith(t, { uncached: () => false });
  for (const name of ['expired', 'uncached', 'dropped'])
    kernel.invalidateName({ folder: ROOT, name }, name === 'dropped');
  await kernel.settled();
  t.strictSame(sent, ['expired', 'uncached', 'dropped', 'expired']);
});

t.test(
  'an inode is invalidated again before the wait ends, on a kernel where replies can undo an invalidation',
  async (t) => {
    const { kernel, sent } = kernelWith(t, { repliesUndoInvalidations: true });
    kernel.nodeChanged(FILE);
    await kernel.settled();
    t.strictSame(sent, [FILE, FILE]);
  },
);
