/** Recovery where someone else has had a hand in the same files: a program on the server, or a copy of the cache. */
import * as fs from 'node:fs';
import t from 'tap';
import { World } from '../../../simulation/world.js';
import { CUTS, KEEPS_ALL, LOSES_ALL, LOSES_BYTES, reboot } from '../../../simulation/cuts.js';

const run = (files, body) => World.run({ mayLosePower: true, files }, body);
const kindsOf = (conflicts) => conflicts.map(({ path, kind }) => `${path} ${kind}`);
const contentsOf = (world) => Object.values(world.snapshot()).sort();

/** Each has the files at first, a server program's edit, what the mount builds on that, and the result. */
const HANDOVERS = {
  'a new file is moved over an old one': [
    { f: 'old' },
    (at) => fs.writeFileSync(at('g'), 'new'),
    (cache) => cache.rename('g', 'f'),
    { f: 'new' },
  ],
  'a new folder takes the place of an old one': [
    { 'site/': '' },
    (at) => fs.mkdirSync(at('next')),
    (cache) => cache.rename('next', 'site').then(() => cache.write('site/f', 'x')),
    { 'site/': '', 'site/f': 'x' },
  ],
  'a truncated file is appended to': [
    { f: 'old old old' },
    (at) => fs.truncateSync(at('f')),
    (cache) => cache.append('f', 'fresh'),
    { f: 'fresh' },
  ],
  'a rewritten file is patched': [
    { f: 'AAAA' },
    (at) => fs.writeFileSync(at('f'), 'BBBB', { flag: 'r+' }),
    (cache) => cache.writeAt('f', 0, 'x'),
    { f: 'xBBB' },
  ],
  'a removed name is used again': [
    { f: 'old' },
    (at) => fs.rmSync(at('f')),
    (cache) => cache.write('f', 'fresh'),
    { f: 'fresh' },
  ],
  'a moved file is moved on': [
    { a: 'data' },
    (at) => fs.renameSync(at('a'), at('b')),
    (cache) => cache.rename('b', 'c'),
    { c: 'data' },
  ],
};

for (const [name, [before, edit, build, after]] of Object.entries(HANDOVERS)) {
  for (const [loss, cut] of Object.entries(CUTS)) {
    t.test(`${name} after a server program's unflushed edit, and a cut ${loss}`, (t) =>
      run(before, async (world, cache) => {
        await cache.snapshot();
        world.outside(edit);
        await world.pause(50);
        await build(cache);
        await world.pause(50);
        t.same(world.snapshot(), after);
        await reboot(world, cut);
        t.same([await cache.vfs.sync(), world.snapshot(), await cache.snapshot()], [[], after, after]);
      }),
    );
  }
}

t.test('a write that never arrived is not laid over a version that the cut brought back', (t) =>
  run({ f: 'old old old' }, async (world, cache) => {
    world.outside((at) => fs.truncateSync(at('f')));
    await world.pause(50);
    t.equal(await cache.read('f'), '');
    cache.wire.losing.add('up');
    await cache.append('f', 'fresh');
    await world.pause(50);
    await reboot(world, LOSES_ALL);
    t.same([await cache.comeOnline(), world.snapshot(), await cache.snapshot()], [[], { f: 'fresh' }, { f: 'fresh' }]);
  }),
);

t.test('a rename that the cut took back does not remove its target once its source has moved', (t) =>
  run({ f: 'old', g: 'new' }, async (world, cache) => {
    await cache.rename('g', 'f');
    await world.pause(50);
    await reboot(world, LOSES_ALL, (at) => fs.renameSync(at('g'), at('elsewhere')));
    t.same(kindsOf(await cache.vfs.sync()), ['f undone']);
    const after = { elsewhere: 'new', f: 'old' };
    t.same([world.snapshot(), await cache.snapshot()], [after, after]);
  }),
);

t.test('a save that only shortens a file is not taken for done because the server has its bytes', (t) =>
  run({ f: 'keep drop' }, async (world, cache) => {
    await cache.write('f', 'keep');
    await world.pause(50);
    await reboot(world, LOSES_ALL, (at) => fs.appendFileSync(at('f'), ' more'));
    t.same([kindsOf(await cache.vfs.sync()), contentsOf(world)], [['f both'], ['keep', 'keep drop more']]);
  }),
);

/** The two have `common` unsent. The original sends that and its own work, and then the copy connects. */
async function diverge(world, original, { common, inOriginal, inCopy }) {
  await original.snapshot();
  await original.goOffline();
  await common?.(original);
  const copy = world.addCache();
  original.copy()(copy.path);
  await original.comeOnline();
  await inOriginal(original);
  await original.vfs.sync();
  copy.wire.cut();
  await copy.start();
  await inCopy?.(copy);
  return { copy, conflicts: kindsOf(await copy.comeOnline()) };
}

t.test("a copy's mode and attributes arrive although its writes were there already", (t) =>
  run({ f: 'old' }, async (world, cache) => {
    const { copy, conflicts } = await diverge(world, cache, {
      common: (both) => both.append('f', ' new'),
      inOriginal: (original) => original.append('f', ' more'),
      async inCopy(copy) {
        await copy.change('f', { mode: 0o600 });
        await copy.vfs.setXattr(await copy.ino('f'), 'user.x', Buffer.from('1'), undefined, copy.caller);
      },
    });
    await cache.vfs.sync();
    t.same([conflicts, world.snapshot(), await copy.read('f')], [[], { f: 'old new more' }, 'old new more']);
    t.equal(fs.statSync(`${world.export}/f`).mode & 0o777, 0o600);
    t.same(await cache.vfs.xattrs(await cache.ino('f')), [{ name: 'user.x', value: Buffer.from('1') }]);
  }),
);

for (const theirs of ['version A, which is longer', 'version A', 'A']) {
  t.test(`a time that a program chose does not pass "${theirs}" off as the copy's own file`, (t) =>
    run({}, async (world, cache) => {
      const unpack = (text) => async (user) => {
        await user.write('pkg', text);
        await user.change('pkg', { mtime: 499_162_500_000_000_000n });
      };
      const { conflicts } = await diverge(world, cache, { inOriginal: unpack(theirs), inCopy: unpack('version B') });
      t.same([conflicts, contentsOf(world)], [['pkg both'], [theirs, 'version B'].sort()]);
    }),
  );
}

t.test('a file that has grown is not cut back because its time was restored', (t) =>
  run({ f: 'old' }, async (world, cache) => {
    const { conflicts } = await diverge(world, cache, {
      common: (both) => both.write('f', 'photo'),
      async inOriginal(original) {
        const { mtime } = await original.stat('f');
        await original.append('f', ' tags');
        await original.change('f', { mtime });
      },
    });
    t.same([conflicts, contentsOf(world)], [['f both'], ['photo', 'photo tags']]);
  }),
);

for (const [moment, hook, result] of [
  ['before', 'beforeChange', ['base mine', 'base them']],
  ['after', 'afterChange', ['base mine them']],
]) {
  t.test(`a server program appends just as the controller dies ${moment} an append, and its state is lost`, (t) =>
    run({ f: 'base' }, async (world, cache) => {
      await cache.snapshot();
      world.hooks[hook] = (name) => {
        if (name !== 'write' || !world.isServing) return;
        world.killController();
        fs.appendFileSync(`${world.export}/f`, ' them');
      };
      await cache.append('f', ' mine');
      await world.pause(100);
      world.hooks[hook] = () => {};
      world.loseState();
      await world.startController();
      await cache.vfs.sync();
      t.same(contentsOf(world), result);
    }),
  );
}

for (const [edit, offset, result] of [
  ['appends', 4, ['basemine', 'basethem']],
  ['overwrites', 0, ['mine', 'them']],
]) {
  t.test(`a server program ${edit} just as the controller dies before the same, and the server restarts`, (t) =>
    run({ f: 'base' }, async (world, cache) => {
      await cache.snapshot();
      world.hooks.beforeChange = (name) => {
        if (name !== 'write' || !world.isServing) return;
        world.killController();
        fs.writeFileSync(`${world.export}/f`, 'them', { flag: offset ? 'a' : 'r+' });
      };
      await cache.writeAt('f', offset, 'mine');
      await world.pause(100);
      world.hooks.beforeChange = () => {};
      await reboot(world, KEEPS_ALL);
      await cache.vfs.sync();
      t.same(contentsOf(world), result);
    }),
  );
}

t.test('a server program patches a file whose append was applied just before the controller died', (t) =>
  run({ f: 'base' }, async (world, cache) => {
    await cache.snapshot();
    // The mark, the write, and then the times.
    let left = 3;
    world.hooks.afterChange = () => --left === 0 && world.killController();
    await cache.append('f', ' mine');
    await world.pause(100);
    fs.writeFileSync(`${world.export}/f`, 'B', { flag: 'r+' });
    await world.startController();
    await cache.vfs.sync();
    t.same([world.snapshot().f, await cache.snapshot()], ['Base mine', world.snapshot()]);
  }),
);

/** Cuts the power once the controller has made that many changes to the export. */
async function cutAfterChanges(world, count, cut, work) {
  world.hooks.afterChange = () => --count === 0 && world.cutPower(cut);
  await work();
  await world.pause(100);
}

t.test("a later, unsent write does not hide a server program's edit of the same bytes", (t) =>
  run({ f: 'base' }, async (world, cache) => {
    await cache.snapshot();
    await cutAfterChanges(world, 2, KEEPS_ALL, () => cache.append('f', ' mine'));
    fs.appendFileSync(`${world.export}/f`, ' them');
    fs.utimesSync(`${world.export}/f`, 1, new Date());
    await cache.append('f', ' more');
    await world.startController();
    await cache.vfs.sync();
    t.same(contentsOf(world), ['base mine more', 'base mine them']);
  }),
);

t.test('a new file whose bytes the cut took is ours, even if a read has wiped its mark', (t) =>
  run({}, async (world, cache) => {
    await cache.snapshot();
    world.hooks.afterChange = (name) => name === 'write' && world.cutPower(LOSES_BYTES);
    await cache.write('f', 'mine');
    await world.pause(100);
    t.same(world.snapshot(), { f: '\0\0\0\0' });
    fs.utimesSync(`${world.export}/f`, 1, new Date());
    world.hooks.afterChange = () => {};
    await world.startController();
    t.same([await cache.vfs.sync(), world.snapshot()], [[], { f: 'mine' }]);
  }),
);

const ARCHIVE_TIME = 499_162_500;
const setArchiveTime = (cache, path) => cache.change(path, { mtime: BigInt(ARCHIVE_TIME) * 1_000_000_000n });

/** Ships the work, and lets no acknowledgement come back. */
async function unanswered(world, cache, work) {
  await cache.snapshot();
  cache.wire.losing.add('down');
  await work();
  await world.pause(100);
}

t.test("a file that is removed here does not take along a server program's version with the same chosen time", (t) =>
  run({ f: 'base' }, async (world, cache) => {
    await unanswered(world, cache, () => cache.append('f', ' mine').then(() => setArchiveTime(cache, 'f')));
    await reboot(world, LOSES_ALL, (at) => {
      fs.appendFileSync(at('f'), ' your');
      fs.utimesSync(at('f'), ARCHIVE_TIME, ARCHIVE_TIME);
    });
    await cache.remove('f');
    t.same([kindsOf(await cache.comeOnline()), world.snapshot()], [['f kept'], { f: 'base your' }]);
  }),
);

t.test('a change of mode in doubt does not pass a longer file with the old time off as unwritten', (t) =>
  run({ f: 'base' }, async (world, cache) => {
    await setArchiveTime(cache, 'f');
    await cache.vfs.sync();
    await unanswered(world, cache, () => cache.change('f', { mode: 0o600 }).then(() => cache.append('f', '1')));
    await reboot(world, LOSES_ALL, (at) => {
      fs.appendFileSync(at('f'), ' theirs');
      fs.utimesSync(at('f'), ARCHIVE_TIME, ARCHIVE_TIME);
    });
    t.same([kindsOf(await cache.comeOnline()), contentsOf(world)], [['f both'], ['base theirs', 'base1']]);
  }),
);

t.test('the copy that connects second does not take the durable mark of the first for its own', (t) =>
  run({}, async (world, cache) => {
    const copy = world.addCache();
    cache.copy()(copy.path);
    await cache.write('f', 'mine');
    await world.pause(100);
    await cache.goOffline();
    await reboot(world, LOSES_BYTES);
    world.killController();
    world.loseState();
    await world.startController();
    await copy.start();
    for (const name of 'abc') await copy.write(name, name);
    await copy.vfs.sync();
    await copy.remove('a');
    await copy.vfs.sync();
    t.same([await cache.comeOnline(), world.snapshot()], [[], { f: 'mine', b: 'b', c: 'c' }]);
  }),
);

t.test('a chosen time does not vouch for bytes beyond the end that the file has here', (t) =>
  run({ f: 'base' }, async (world, cache) => {
    await unanswered(world, cache, () => cache.append('f', ' mine').then(() => setArchiveTime(cache, 'f')));
    await reboot(world, LOSES_ALL, (at) => {
      fs.appendFileSync(at('f'), ' your');
      fs.utimesSync(at('f'), ARCHIVE_TIME, ARCHIVE_TIME);
    });
    await cache.change('f', { size: 3 });
    t.same([kindsOf(await cache.comeOnline()), contentsOf(world)], [['f both'], ['bas', 'base your']]);
  }),
);

t.test('a chosen time does not vouch for a removed file whose bytes the cache has let go', (t) =>
  run({ f: 'base' }, async (world, cache) => {
    await cache.append('f', ' mine');
    await world.pause(50);
    await unanswered(world, cache, () => setArchiveTime(cache, 'f'));
    await reboot(world, LOSES_ALL, (at) => {
      fs.appendFileSync(at('f'), ' your');
      fs.utimesSync(at('f'), ARCHIVE_TIME, ARCHIVE_TIME);
    });
    await cache.remove('f');
    cache.vfs.shared.gc.sweep();
    t.same([kindsOf(await cache.comeOnline()), world.snapshot()], [['f kept'], { f: 'base your' }]);
  }),
);

t.test('a cache that has changed its key goes on when a copy with another key claims its journal', (t) =>
  run({}, async (world, cache) => {
    cache.kill();
    cache.peer = { keyId: 'new', readOnly: false };
    await cache.start();
    await cache.vfs.sync();
    await cache.snapshot();
    await cache.goOffline();
    world.killController();
    world.loseState();
    await world.startController();
    const copy = world.addCache();
    cache.copy()(copy.path);
    await copy.start();
    await cache.write('f', 'mine');
    t.same([await cache.comeOnline(), world.snapshot()], [[], { f: 'mine' }]);
  }),
);

t.test("a conflict copy in doubt is not taken for the server's file that has the same mtime", (t) =>
  World.run({ mayLosePower: true, files: { f: 'base' }, delayMs: 100 }, async (world, cache) => {
    await cache.read('f');
    await cache.goOffline();
    await cache.write('f', 'mine, longer');
    await cache.change('f', { mtime: 499_162_500_000_000_000n });
    world.outside((at) => (fs.writeFileSync(at('f'), 'theirs'), fs.utimesSync(at('f'), 499_162_500, 499_162_500)));
    cache.wire.up();
    while (!cache.store.oplog.shipped(0, Infinity).some(({ operation }) => operation.kind === 'create'))
      await world.pause(10);
    await reboot(world, KEEPS_ALL);
    await cache.vfs.sync();
    t.same(contentsOf(world), ['mine, longer', 'theirs']);
    t.equal(world.snapshot().f, 'theirs');
  }),
);

t.test('a file that passed through a name does not take along the later one, which recovery found on the server', (t) =>
  run({ b: 'later' }, async (world, cache) => {
    await cache.snapshot();
    await cache.goOffline();
    await cache.write('passing', 'earlier');
    await cache.rename('passing', 'aside');
    await cache.append('b', ' edited');
    // The oplog as recovery leaves it once it has matched the creation of the later file, and not that of the earlier one.
    const { oplog } = cache.store;
    cache.store.transaction(() => {
      for (const row of oplog.all())
        if (row.operation.name === 'passing') oplog.rewrite(row, { ...row.operation, name: 'b' });
    });
    world.outside((at) => fs.utimesSync(at('b'), ARCHIVE_TIME, ARCHIVE_TIME));
    const expected = { aside: 'earlier', b: 'later edited' };
    world.hooks.delay = (call) => call === 'create' && world.pause(1000);
    const syncing = cache.comeOnline();
    await world.pause(500);
    t.same(await cache.snapshot(), expected, 'while the settled work is on its way');
    t.same([await syncing, world.snapshot(), await cache.snapshot()], [[], expected, expected]);
  }),
);

t.test('a restored cache does not take the durable mark of its lost recovery for that of its own writes', (t) =>
  run({ f: 'old' }, async (world, cache) => {
    await cache.snapshot();
    await cache.write('f', 'mine');
    await world.pause(50);
    await cache.goOffline();
    await reboot(world, LOSES_ALL);
    const restore = cache.copy();
    world.hooks.beforeChange = () => world.killController();
    cache.wire.up();
    while (world.isServing) await world.pause(100);
    cache.kill();
    world.hooks.beforeChange = () => {};
    await world.startController();
    restore(cache.path);
    await cache.start();
    t.same([await cache.vfs.sync(), world.snapshot()], [[], { f: 'mine' }]);
  }),
);
