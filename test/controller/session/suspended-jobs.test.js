import { chmodSync, renameSync, rmSync, utimesSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { searchServer } from '../../../dist/vfs/journaled/read/search.js';
import { World } from '../../simulation/world.js';
import { hangNext } from '../../support/hanging-disk.js';

const files = { 'here/f': 'old', 'here/other': 'other', 'there/g': 'elsewhere' };

/** Both caches hold everything, and the flush at the controller's start has covered all of it. */
const run = (body, options) =>
  World.run({ files, caches: 2, settings: { prefetch: false }, ...options }, async (world, ...caches) => {
    for (const cache of caches) await cache.snapshot();
    await body(world, ...caches);
  });

/** Resolves, once the change has made that call hang, to the function that lets it go on. */
async function hangIn(world, call, change) {
  const hanging = hangNext(world, call);
  await change();
  return hanging;
}

async function hasEnded(world, work) {
  let isOver = false;
  work.then(() => (isOver = true));
  await world.pause(500);
  return isOver;
}

/** Resolves to the kinds of conflict, once every cache shows what the server has. */
async function converge(t, world) {
  const kinds = [];
  for (const cache of [...world.caches, ...world.caches])
    kinds.push(...(await cache.vfs.sync()).map(({ kind }) => kind));
  for (const cache of world.caches) t.strictSame(await cache.snapshot(), world.snapshot());
  return kinds;
}

const texts = (world) => Object.values(world.snapshot()).filter(Boolean).sort();

const CHANGES = {
  write: [(cache) => cache.writeAt('here/f', 0, 'new'), { 'here/f': 'new' }],
  truncate: [(cache) => cache.change('here/f', { size: 1 }), { 'here/f': 'o' }],
  create: [(cache) => cache.write('here/new', 'new'), { 'here/new': 'new' }],
  link: [(cache) => cache.link('here/f', 'here/new'), { 'here/new': 'old' }],
  unlink: [(cache) => cache.remove('here/f'), { 'here/f': undefined }],
  rename: [(cache) => cache.rename('here/f', 'here/new'), { 'here/f': undefined, 'here/new': 'old' }],
};

const expected = (changes) =>
  Object.fromEntries(
    Object.entries({ 'here/': '', 'there/': '', ...files, ...changes }).filter(([, text]) => text !== undefined),
  );

for (const [call, [change, effect]] of Object.entries(CHANGES)) {
  t.test(`another cache writes and syncs while a ${call} hangs`, (t) =>
    run(async (world, a, b) => {
      const resume = await hangIn(world, call, () => change(a));
      const others = { 'here/other': 'OTHER', 'there/g': 'saved' };
      await b.write('here/other', 'OTHER');
      await b.save('there/g', 'saved');
      t.ok(await hasEnded(world, b.vfs.sync()));
      t.strictSame(world.snapshot(), expected(others));
      resume();
      t.strictSame([await converge(t, world), world.snapshot()], [[], expected({ ...others, ...effect })]);
    }),
  );

  t.test(`a ${call} that has yet to return is not taken for an outside edit`, (t) =>
    run(async (world, a, b) => {
      const resume = await hangIn(world, `after ${call}`, () => change(a));
      world.tree.announceEvents();
      await b.write('there/g', 'new');
      await world.pause(1500);
      t.equal(world.snapshot()['there/g'], 'new');
      const path = effect['here/new'] ? 'here/new' : 'here/f';
      await a.write(path, 'again');
      resume();
      t.strictSame([await converge(t, world), world.snapshot()[path]], [[], 'again']);
    }),
  );

  t.test(`a ${call} and another cache's write are both recovered after a crash`, (t) =>
    run(async (world, a, b) => {
      await hangIn(world, `after ${call}`, () => change(a));
      await hangIn(world, 'after write', () => b.writeAt('there/g', 9, '!'));
      await world.pause(10);
      world.killController();
      await world.startController();
      await world.pause(6000);
      t.strictSame(
        [await converge(t, world), world.snapshot()],
        [[], expected({ ...effect, 'there/g': 'elsewhere!' })],
      );
    }),
  );
}

t.test('a write goes on while the flush before another one hangs', (t) =>
  run(async (world, a, b) => {
    world.outside((at) => writeFileSync(at('here/f'), 'OLD'));
    await a.vfs.sync();
    await a.read('here/f');
    const { flush } = world.hooks;
    const hanging = new Promise((onHang) => {
      world.hooks.flush = () => ((world.hooks.flush = flush), new Promise(onHang));
    });
    await a.writeAt('here/f', 0, 'n');
    const resume = await hanging;
    await b.write('there/g', 'new');
    t.ok(await hasEnded(world, b.vfs.sync()));
    t.strictSame(world.snapshot(), expected({ 'here/f': 'OLD', 'there/g': 'new' }));
    resume();
    t.strictSame([await converge(t, world), world.snapshot()['here/f']], [[], 'nLD']);
  }),
);

t.test('a write to the same file waits, and is then a conflict', (t) =>
  run(async (world, a, b) => {
    const resume = await hangIn(world, 'write', () => a.writeAt('here/f', 0, 'aaa'));
    await b.writeAt('here/f', 0, 'bbb');
    await world.pause(500);
    t.strictSame(world.snapshot(), expected({}));
    resume();
    t.strictSame(await converge(t, world), ['both']);
    t.strictSame([world.snapshot()['here/f'], texts(world)], ['aaa', ['aaa', 'bbb', 'elsewhere', 'other']]);
  }),
);

t.test('a removal of the same file waits, and then keeps it', (t) =>
  run(async (world, a, b) => {
    const resume = await hangIn(world, 'write', () => a.writeAt('here/f', 0, 'new'));
    await b.remove('here/f');
    await world.pause(500);
    resume();
    t.strictSame([await converge(t, world), world.snapshot()], [['kept'], expected({ 'here/f': 'new' })]);
  }),
);

t.test('a cache that reconnects while its append hangs has it applied once', (t) =>
  run(async (world, a) => {
    const resume = await hangIn(world, 'write', () => a.append('here/f', '+'));
    await a.goOffline();
    a.wire.up();
    await world.pause(6000);
    resume();
    await world.pause(6000);
    t.strictSame([await converge(t, world), world.snapshot()], [[], expected({ 'here/f': 'old+' })]);
  }),
);

t.test('a cache is not forgotten while its write hangs', (t) =>
  run(async (world, a) => {
    const resume = await hangIn(world, 'write', () => a.writeAt('here/f', 0, 'new'));
    const forgetting = world.controller.forgetCaches(() => true);
    t.notOk(await hasEnded(world, forgetting));
    resume();
    t.equal(await forgetting, 2);
  }),
);

t.test('the controller stops only after a hanging write', (t) =>
  run(async (world, a) => {
    const resume = await hangIn(world, 'write', () => a.writeAt('here/f', 0, 'new'));
    const stopping = world.stopController();
    t.notOk(await hasEnded(world, stopping));
    resume();
    await stopping;
    await world.startController();
    await world.pause(6000);
    t.strictSame([await converge(t, world), world.snapshot()], [[], expected({ 'here/f': 'new' })]);
  }),
);

t.test('a sync waits for an outside edit of the file that is being written', (t) =>
  run(async (world, a, b) => {
    const resume = await hangIn(world, 'write', () => a.writeAt('here/f', 0, 'new'));
    world.outside((at) => chmodSync(at('here/f'), 0o600));
    const syncing = b.vfs.sync();
    t.notOk(await hasEnded(world, syncing));
    resume();
    await syncing;
    t.equal((await b.stat('here/f')).mode & 0o777, 0o600);
  }),
);

t.test('an outside write under a new name is seen, though it leaves the size and the times alone', (t) =>
  run(async (world, a) => {
    const resume = await hangIn(world, 'write', () => a.writeAt('here/f', 0, 'n'));
    world.outside((at) => {
      renameSync(at('here/f'), at('there/f'));
      writeFileSync(at('there/f'), 'OLD', { flag: 'r+' });
      utimesSync(at('there/f'), 1, 1);
    });
    await world.pause(100);
    resume();
    await converge(t, world);
    t.equal(await a.read('there/f'), 'nLD');
  }),
);

/** Makes the call end while another cache has the turn, and has a program on the server make its edit only then. */
async function editAfter(world, b, call, change, edit) {
  const resume = await hangIn(world, call, change);
  const resumeOther = await hangIn(world, 'rename', () => b.rename('there', 'yonder'));
  resume();
  await world.pause(1000);
  world.outside(edit);
  await world.pause(1000);
  resumeOther();
}

t.test('an outside write is seen that follows a write whose job has yet to get its turn back', (t) =>
  run(async (world, a, b) => {
    const overwrite = (at) => writeFileSync(at('here/f'), 'OLD', { flag: 'r+' });
    await editAfter(world, b, 'write', () => a.writeAt('here/f', 0, 'n'), overwrite);
    t.strictSame([await converge(t, world), await a.read('here/f')], [[], 'OLD']);
  }),
);

t.test('so is one to a file that is then renamed', (t) =>
  run(async (world, a, b) => {
    const overwriteAndRename = (at) => {
      writeFileSync(at('here/f'), 'OLD', { flag: 'r+' });
      renameSync(at('here/f'), at('here/new'));
    };
    await editAfter(world, b, 'write', () => a.writeAt('here/f', 0, 'n'), overwriteAndRename);
    t.strictSame([await converge(t, world), await a.read('here/new')], [[], 'OLD']);
  }),
);

t.test('a file that has replaced a new one, whose job has yet to get its turn back, is not written over', (t) =>
  run(async (world, a, b) => {
    const replace = (at) => {
      writeFileSync(at('here/temporary'), 'theirs');
      renameSync(at('here/temporary'), at('here/new'));
    };
    await editAfter(world, b, 'create', () => a.write('here/new', 'ours'), replace);
    await converge(t, world);
    t.strictSame(texts(world), ['elsewhere', 'old', 'other', 'ours', 'theirs']);
  }),
);

t.test('a sync does not wait for writes that begin after it', (t) =>
  run(
    async (world, a, b, c) => {
      world.hooks.delay = (name) => (name === 'after write' ? world.pause(70) : undefined);
      let isWriting = true;
      const keepWriting = async (cache, path, delayMs) => {
        await world.pause(delayMs);
        for (let offset = 0; isWriting; offset += 2) await cache.writeAt(path, offset, 'x').then(() => world.pause(50));
      };
      const writers = [keepWriting(a, 'here/f', 0), keepWriting(b, 'here/other', 35)];
      await world.pause(500);
      await c.write('there/g', 'new');
      t.ok(await hasEnded(world, c.vfs.sync()));
      isWriting = false;
      await Promise.all(writers);
      t.strictSame(await converge(t, world), []);
    },
    { caches: 3 },
  ),
);

t.test('a search does not wait for changes of names that begin after it', (t) =>
  run(
    async (world, a, b, c) => {
      world.hooks.delay = (name) => (name === 'after create' ? world.pause(70) : undefined);
      let isCreating = true;
      const keepCreating = async (cache, folder, delayMs) => {
        await world.pause(delayMs);
        for (let n = 0; isCreating; n++) await cache.write(`${folder}/${n}`, '').then(() => world.pause(50));
      };
      const { backingId } = c.store.nodes.get(await c.ino('here/f'));
      const creators = [keepCreating(a, 'here', 0), keepCreating(b, 'there', 35)];
      await world.pause(500);
      t.ok(await hasEnded(world, searchServer(c.vfs.context.link.session, [backingId], 1000)));
      isCreating = false;
      await Promise.all(creators);
      t.strictSame(await converge(t, world), []);
    },
    { caches: 3 },
  ),
);

t.test('a file and its folder may be removed on the server while a write to it hangs', (t) =>
  run(async (world, a, b) => {
    const resume = await hangIn(world, 'write', () => a.writeAt('here/f', 0, 'new'));
    world.outside((at) => rmSync(at('here'), { recursive: true }));
    await world.pause(100);
    t.strictSame(await b.list(''), ['there']);
    resume();
    await converge(t, world);
    t.equal(world.snapshot()['there/g'], 'elsewhere');
  }),
);

t.test('the next strict cache does not write before the hanging write of one that has lost its lease', (t) =>
  World.run({ files, settings: { strict: true } }, async (world, a) => {
    const hanging = hangNext(world, 'write');
    const writing = a.writeAt('here/f', 0, 'new').catch(({ code }) => code);
    const resume = await hanging;
    a.wire.cut();
    const next = (async () => {
      const b = await world.addCache({ strict: true }).start();
      await b.write('there/g', await b.read('here/f'));
    })();
    await world.pause(3000);
    t.equal(world.snapshot()['there/g'], 'elsewhere');
    resume();
    await Promise.all([next, writing]);
    t.equal(world.snapshot()['there/g'], 'new');
  }),
);
