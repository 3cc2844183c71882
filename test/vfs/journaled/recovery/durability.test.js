import * as fs from 'node:fs';
import t from 'tap';
import { FsError } from '../../../../dist/base/errors.js';
import { World } from '../../../simulation/world.js';
import { CUTS, KEEPS_ALL, LOSES_ALL, LOSES_BYTES, reboot } from '../../../simulation/cuts.js';

const MiB = 1 << 20;

const run = (options, body) => World.run({ mayLosePower: true, ...options }, body);

const BEFORE = { log: 'base', patched: 'aaaaaaaa', a: 'A', b: 'B', 'old/f': 'f', doomed: 'x' };
const AFTER = {
  log: 'base 1 2',
  patched: 'aabbaaaa',
  a: 'B',
  b: 'A',
  'new/': '',
  'new/f': 'f',
  'new/g': 'v2',
  g: 'v2',
};

async function work(cache) {
  await cache.append('log', ' 1');
  await cache.writeAt('patched', 2, 'bb');
  for (const [from, to] of ['at', 'ba', 'tb']) await cache.rename(from, to);
  await cache.mkdir('tmp');
  await cache.rename('old/f', 'tmp/f');
  await cache.remove('old');
  await cache.save('tmp/g', 'v1');
  await cache.rename('tmp', 'new');
  await cache.world.pause(100);
  await cache.save('new/g', 'v2');
  await cache.link('new/g', 'g');
  await cache.remove('doomed');
  await cache.append('log', ' 2');
  await cache.world.pause(100);
}

for (const [name, cut] of Object.entries(CUTS)) {
  for (const isAcknowledged of [true, false]) {
    t.test(`${isAcknowledged ? 'answered' : 'unanswered'} work outlives a cut that ${name}`, (t) =>
      run({ files: BEFORE }, async (world, cache) => {
        await cache.snapshot();
        if (!isAcknowledged) cache.wire.losing.add('down');
        await work(cache);
        t.same(world.snapshot(), AFTER);
        await reboot(world, cut);
        t.same([await cache.comeOnline(), world.snapshot(), await cache.snapshot()], [[], AFTER, AFTER]);
      }),
    );
  }
}

t.test('a cut before or after any change makes no conflict, and leaves nothing behind', async (t) => {
  let step = 0;
  for (let wasCut = true; wasCut; step++) {
    await run({ files: BEFORE }, async (world, cache) => {
      await cache.snapshot();
      await cache.goOffline();
      await work(cache);
      let left = step + 1;
      world.hooks.beforeChange = world.hooks.afterChange = () => --left === 0 && world.cutPower(LOSES_BYTES);
      cache.wire.up();
      await world.pause(6000);
      wasCut = !world.isServing;
      if (wasCut) await world.startController();
      t.same([await cache.vfs.sync(), world.snapshot(), await cache.snapshot()], [[], AFTER, AFTER], `step ${step}`);
    });
  }
  t.ok(step > 40, 'the work has that many steps');
});

t.test('the controller dies at every step while the disk of its state is full', async (t) => {
  let step = 0;
  for (let wasKilled = true; wasKilled; step++) {
    await run({ files: { f: 'base' } }, async (world, cache) => {
      await cache.snapshot();
      await cache.goOffline();
      await cache.write('f', 'new');
      let left = step + 1;
      world.hooks.afterChange = () => --left === 0 && world.killController();
      world.isStateDiskFull = true;
      cache.wire.up();
      await world.pause(6000);
      wasKilled = !world.isServing;
      world.isStateDiskFull = false;
      if (wasKilled) await world.startController();
      t.same([await cache.vfs.sync(), world.snapshot()], [[], { f: 'new' }], `step ${step}`);
    });
  }
  t.ok(step > 5, 'the work has that many steps');
});

t.test('work is retained for about a second, and costs no request', (t) =>
  run({}, async (world, cache) => {
    await cache.write('f', 'x');
    await world.pause(100);
    t.match(cache.vfs.status(), { pendingOps: 0, unflushedOps: 2 });
    t.equal(await cache.requestsDuring(() => world.pause(1100)), 0);
    t.match(cache.vfs.status(), { unflushedOps: 0 });
    const lines = [];
    world.trace = (line) => lines.push(line);
    await reboot(world, LOSES_ALL);
    t.same(world.snapshot(), { f: 'x' });
    await cache.vfs.sync();
    t.ok(
      lines.some((line) => line.includes('"replaying":true')),
      'with nothing in doubt, the journal goes on',
    );
  }),
);

t.test('retained work outlives prune, a kill of the mount, and a cache that it fills', (t) =>
  run({ settings: { limit: { bytes: 2 * MiB } } }, async (world, cache) => {
    const piece = 'x'.repeat(MiB / 4);
    for (let count = 0; count < 21; count++) await cache.append('f', piece);
    await world.pause(100);
    t.ok(cache.vfs.status().unflushedOps > 0);
    await cache.vfs.shared.pruner.prune({ all: true }, () => {});
    cache.kill();
    await reboot(world, LOSES_ALL);
    await cache.start();
    t.same(await cache.vfs.sync(), []);
    t.ok(world.snapshot().f === piece.repeat(21));
  }),
);

t.test('an edit on the server after the cut is not written over', (t) =>
  run({ files: { f: 'aaaa' } }, async (world, cache) => {
    await cache.read('f');
    await cache.writeAt('f', 0, 'mine');
    await world.pause(100);
    await reboot(world, LOSES_ALL, (at) => fs.writeFileSync(at('f'), 'them'));
    t.match(await cache.vfs.sync(), [{ path: 'f', kind: 'both' }]);
    t.same(Object.values(world.snapshot()), ['them', 'mine']);
  }),
);

t.test('an append on the server to work that survived is no conflict', (t) =>
  run({}, async (world, cache) => {
    await cache.write('f', 'mine');
    await world.pause(100);
    await reboot(world, KEEPS_ALL, (at) => fs.appendFileSync(at('f'), ' them'));
    t.same([await cache.vfs.sync(), await cache.snapshot()], [[], { f: 'mine them' }]);
  }),
);

t.test("others' changes to a file flush what a cache wrote to it, before the cache lets go of the bytes", (t) =>
  run({ files: { f: 'base', g: 'base' }, caches: 2 }, async (world, one, other) => {
    for (const path of ['f', 'g']) await one.append(path, ' one');
    await world.pause(50);
    await other.append('g', ' other');
    await world.pause(50);
    await one.append('f', ' again');
    await world.pause(50);
    world.outside((at) => fs.appendFileSync(at('f'), ' outside'));
    await world.pause(50);
    await reboot(world, LOSES_ALL);
    t.same([await other.vfs.sync(), await one.vfs.sync()], [[], []]);
    t.same(world.snapshot(), { f: 'base one again outside', g: 'base one other' });
  }),
);

t.test("a server program's bytes that the cut took back leave the cache, although the ctime stays", (t) =>
  run({ files: { f: 'old!', untouched: 'u'.repeat(MiB) } }, async (world, cache) => {
    await cache.snapshot();
    world.outside((at) => fs.writeFileSync(at('f'), 'new!', { flag: 'r+' }));
    await cache.vfs.sync();
    t.equal(await cache.read('f'), 'new!');
    await reboot(world, LOSES_BYTES);
    await cache.vfs.sync();
    t.same([world.snapshot().f, await cache.read('f')], ['old!', 'old!']);
  }),
);

t.test('an append to bytes that the cut took back leaves no hole', (t) =>
  run({ files: { f: 'base' } }, async (world, cache) => {
    world.outside((at) => fs.appendFileSync(at('f'), ' '.repeat(20_000)));
    const before = await cache.read('f');
    await cache.append('f', 'mine');
    await world.pause(100);
    await reboot(world, LOSES_ALL);
    t.same(await cache.vfs.sync(), []);
    t.ok(world.snapshot().f === `${before}mine`);
  }),
);

t.test('a flush that fails is reported, and the work is sent again', (t) =>
  run({}, async (world, cache) => {
    // A new file would need a flush of its folder first, if that has only just been made.
    await cache.write('f', '');
    await cache.vfs.sync();
    const { flush } = world.hooks;
    world.hooks.flush = async () => {
      world.hooks.flush = flush;
      throw new FsError('EIO');
    };
    await cache.write('f', 'x');
    await t.rejects(cache.vfs.fsync(await cache.ino('f')), { code: 'EIO' });
    await t.rejects(cache.vfs.fsync(await cache.ino('f')), { code: 'EIO' }, 'a second try does not hide it');
    const changes = [];
    world.hooks.afterChange = (name) => changes.push(name);
    await world.pause(15_000);
    t.same([await cache.vfs.sync(), changes.includes('write'), world.snapshot()], [[], true, { f: 'x' }]);
  }),
);

t.test('a disk that lost writes is noticed even if its mount id is the same', (t) =>
  run({ files: { f: 'base' } }, async (world, cache) => {
    await cache.append('f', ' mine');
    await world.pause(100);
    world.killController();
    world.disk.cut(LOSES_ALL);
    world.disk.boots--;
    await world.startController();
    await world.pause(6000);
    t.same([await cache.vfs.sync(), world.snapshot()], [[], { f: 'base mine' }]);
  }),
);

t.test('no strict cache reads a write that a cut can take back', (t) =>
  run({ files: { f: 'old' }, caches: 2, settings: { strict: true } }, async (world, one) => {
    await one.read('f');
    // The controller flushes this edit before it applies the write, which must not count as the write's own flush.
    world.outside((at) => fs.writeFileSync(at('f'), 'mid'));
    await world.pause(100);
    await one.writeAt('f', 0, 'new');
    world.cutPower(LOSES_ALL);
    t.same(world.snapshot(), { f: 'new' });
  }),
);

t.test('a running cache that is set back to a snapshot does not take its write for done', (t) =>
  run({}, async (world, cache) => {
    for (const path of ['one', 'two']) await cache.write(path, '-');
    await cache.vfs.sync();
    // As after a virtual machine is reverted: the same sequence number goes to another write, on a dead connection.
    const snapshot = cache.copy();
    await cache.append('one', 'first');
    await world.pause(100);
    cache.kill();
    snapshot(cache.path);
    cache.wire.cut();
    await cache.start();
    await cache.append('two', 'second');
    const { oplog, header } = cache.store;
    header.update({ lastSent: header.fields.lastSent + 1 });
    oplog.setSequence(oplog.lastId, header.fields.lastSent, 12345);
    t.same([await cache.comeOnline(), world.snapshot()], [[], { one: '-first', two: '-second' }]);
    t.equal(world.controller.caches().length, 2);
  }),
);

/** Lets the cache ship, and cuts the power just after the controller has made `count` changes of that name. */
async function cutAfter(world, cache, change, cut, count = 1) {
  world.hooks.afterChange = (name) => name === change && --count === 0 && world.cutPower(cut);
  cache.wire.up();
  while (world.isServing) await world.pause(100);
  await world.startController();
}

t.test('saves over two names of one file make no conflict if the cut falls between them', (t) =>
  run({ files: { a: 'old' } }, async (world, cache) => {
    await cache.link('a', 'b');
    await cache.vfs.sync();
    await cache.goOffline();
    for (const path of 'ab') await cache.save(path, path);
    await cutAfter(world, cache, 'rename', KEEPS_ALL);
    t.same([await cache.comeOnline(), world.snapshot()], [[], { a: 'a', b: 'b' }]);
  }),
);

t.test('a time that a program chose, and that later work replaces, makes no conflict after a cut', async (t) => {
  for (let count = 1; count <= 3; count++) {
    await run({ files: { f: 'base' } }, async (world, cache) => {
      await cache.read('f');
      await cache.goOffline();
      await cache.change('f', { mtime: 499_162_500_000_000_000n });
      await cache.rename('f', 'g');
      await cache.write('g', 'newer');
      await cutAfter(world, cache, 'change', KEEPS_ALL, count);
      t.same([await cache.comeOnline(), world.snapshot()], [[], { g: 'newer' }], `at change ${count}`);
    });
  }
});

t.test('a cut back to the middle of an answered write makes no conflict for the save that replaced the file', (t) =>
  run({ files: { f: 'old' } }, async (world, cache) => {
    await cache.write('other', '');
    await cache.snapshot();
    // Once the whole tree has been flushed, no operation needs a flush of its base.
    await world.pause(31_000);
    world.hooks.beforeChange = (name) => name === 'write' && world.disk.record();
    await cache.append('f', ' more');
    await cache.save('f', 'new');
    await world.pause(100);
    const isMarked = ({ entries }) => entries?.some(({ times }) => times.atime > times.ctime);
    await reboot(world, { ...LOSES_ALL, pick: (choices) => choices.find(isMarked) ?? choices[0] });
    t.same([await cache.comeOnline(), world.snapshot()], [[], { f: 'new', other: '' }]);
  }),
);

t.test('a time that a program chose for a file that is then replaced makes no conflict after a cut', (t) =>
  run({ files: { f: 'x'.repeat(100_000) } }, async (world, cache) => {
    await cache.list('');
    await cache.goOffline();
    await cache.change('f', { mtime: 499_162_500_000_000_000n });
    await cache.save('f', 'new');
    await cutAfter(world, cache, 'create', KEEPS_ALL);
    t.same([await cache.comeOnline(), world.snapshot()], [[], { f: 'new' }]);
  }),
);

async function loseSaveAfterFlushedAppend(t, world, cache) {
  await cache.snapshot();
  await world.pause(31_000);
  // With the folder changed by a program, the controller flushes within the batch, before it adds a name.
  world.outside((at) => fs.mkdirSync(at('other')));
  await cache.vfs.sync();
  await cache.append('f', ' more');
  await cache.save('f', 'new');
  await world.pause(100);
  await reboot(world, LOSES_ALL);
  t.same(world.snapshot(), { f: 'old more', 'other/': '' });
}

t.test('a save that a cut takes back makes no conflict with the flushed append before it', (t) =>
  run({ files: { f: 'old' } }, async (world, cache) => {
    await loseSaveAfterFlushedAppend(t, world, cache);
    t.same([await cache.comeOnline(), world.snapshot()], [[], { f: 'new', 'other/': '' }]);
  }),
);

t.test("it does with a program's append after the cut, even one that restores the mtime", (t) =>
  run({ files: { f: 'old' } }, async (world, cache) => {
    await loseSaveAfterFlushedAppend(t, world, cache);
    const node = await (await world.tree.root()).child('f');
    const { mtime } = (await node.stat()).attributes;
    world.outside((at) => fs.appendFileSync(at('f'), ' theirs'));
    await node.change({ mtime });
    t.equal((await node.stat()).attributes.mtime, mtime);
    t.hasStrict(await cache.comeOnline(), [{ kind: 'both' }]);
    t.equal(world.snapshot().f, 'old more theirs');
  }),
);

t.test('the offline removal of a file with a time from an archive is no conflict after a cut', (t) =>
  run({}, async (world, cache) => {
    await cache.write('f', 'unpacked');
    await cache.change('f', { mtime: 499_162_500_000_000_000n });
    await world.pause(100);
    cache.wire.losing.add('down');
    await world.pause(3000);
    await cache.remove('f');
    cache.wire.losing.add('up');
    await cache.mkdir('in doubt');
    await world.pause(100);
    await reboot(world, KEEPS_ALL);
    t.same([await cache.comeOnline(), world.snapshot()], [[], { 'in doubt/': '' }]);
  }),
);

t.test('a folder whose removal a cut took back shows again, also if an operation in doubt names it', (t) =>
  run({ files: { 'd/mine': '', 'd/other': 'other' }, delayMs: 20 }, async (world, cache) => {
    await cache.snapshot();
    await cache.vfs.sync();
    await cache.remove('d/mine');
    await world.pause(100);
    world.outside((at) => fs.rmSync(at('d'), { recursive: true }));
    await world.pause(40);
    t.same(await cache.list(''), []);
    await reboot(world, LOSES_ALL);
    await cache.comeOnline();
    t.same(await cache.snapshot(), { 'd/': '', 'd/other': 'other' });
  }),
);

t.test('a file that was unpacked, unanswered, and then overwritten offline is no conflict after a cut', (t) =>
  run({}, async (world, cache) => {
    await cache.list('');
    cache.wire.losing.add('down');
    await cache.write('f', 'unpacked');
    await cache.change('f', { mtime: 499_162_500_000_000_000n });
    await world.pause(100);
    await cache.goOffline();
    await cache.write('f', 'mine');
    await reboot(world, KEEPS_ALL);
    t.same([await cache.comeOnline(), world.snapshot()], [[], { f: 'mine' }]);
  }),
);

t.test('bytes that a cut has lost are no base for the removal of their file after a second cut', (t) =>
  run({}, async (world, cache) => {
    await cache.list('');
    cache.wire.losing.add('down');
    await cache.write('f', 'lost in the first cut');
    await world.pause(50);
    await cache.goOffline();
    await cache.remove('f');
    await reboot(world, LOSES_BYTES);
    t.match(world.snapshot().f, /^\0+$/);
    world.hooks.beforeChange = () => {
      throw new FsError('EIO');
    };
    cache.wire.up();
    await cache.vfs.context.link.connectNow();
    while (cache.store.oplog.parked().length === 0) await world.pause(1);
    await cache.goOffline();
    world.hooks.beforeChange = () => {};
    await reboot(world, KEEPS_ALL);
    t.same([await cache.comeOnline(), world.snapshot()], [[], {}]);
  }),
);

/** Brings the cache online until its work is applied, and then cuts the power back to just after the first rename. */
async function cutAfterFirstRename(world, cache) {
  let kept;
  world.hooks.afterChange = (call) => call === 'rename' && (kept ??= world.disk.record());
  cache.wire.up();
  await cache.vfs.context.link.connectNow();
  while (cache.vfs.status().pendingOps > 0) await world.pause(1);
  const pick = (choices) => (choices[0].bytes ? choices.at(-1) : choices.find(({ tick }) => tick >= kept));
  await reboot(world, { ...KEEPS_ALL, pick });
}

t.test('a file that was renamed and replaced in one go is ours if a cut keeps only the rename', (t) =>
  run({ files: { a: 'not cached', other: 'other' }, settings: { prefetch: false } }, async (world, cache) => {
    await cache.list('');
    await cache.goOffline();
    await cache.rename('a', 'b');
    await cache.rename('other', 'b');
    await cutAfterFirstRename(world, cache);
    t.same(world.snapshot(), { b: 'not cached', other: 'other' });
    t.same([await cache.comeOnline(), world.snapshot()], [[], { b: 'other' }]);
  }),
);

t.test('so is a file whose two names were replaced in one go, if a cut keeps only the first', (t) =>
  run({ files: { a: 'not cached' }, settings: { prefetch: false } }, async (world, cache) => {
    await cache.link('a', 'b');
    await cache.vfs.sync();
    await cache.goOffline();
    for (const name of 'ab') await cache.save(name, 'new');
    await cutAfterFirstRename(world, cache);
    t.same(world.snapshot(), { a: 'new', b: 'not cached' });
    t.same([await cache.comeOnline(), world.snapshot()], [[], { a: 'new', b: 'new' }]);
  }),
);

t.test("a lost save with an archive's time is not taken for the file that it was to replace", (t) =>
  run({}, async (world, cache) => {
    const mtime = 499_162_500_000_000_000n;
    await cache.write('f', 'the old version');
    await cache.change('f', { mtime });
    await cache.vfs.sync();
    cache.wire.losing.add('down');
    await cache.save('f', 'new');
    await cache.change('f', { mtime });
    await world.pause(100);
    await reboot(world, LOSES_ALL);
    t.same([await cache.comeOnline(), world.snapshot()], [[], { f: 'new' }]);
  }),
);

const FRESH_STARTS = {
  'is forgotten': (world) => world.controller.forgetCaches(() => true),
  'changes its key': (_, cache) => void (cache.peer = { keyId: 'other', readOnly: false }),
  async "outlives the controller's state"(world) {
    world.killController();
    world.loseState();
    await world.startController();
  },
};

for (const [what, disturb] of Object.entries(FRESH_STARTS))
  t.test(`an unflushed write outlives a cut just after its cache ${what}`, (t) =>
    run({ files: { f: 'base' } }, async (world, cache) => {
      await cache.snapshot();
      await cache.vfs.sync();
      await cache.append('f', ' mine');
      await world.pause(50);
      await cache.goOffline();
      t.equal(cache.vfs.status().unflushedOps, 1);
      const { flush } = world.hooks;
      // A flush that the controller begins meanwhile, of its own accord, is slow.
      world.hooks.flush = (id) => (cache.wire.state === 'cut' ? new Promise(() => {}) : flush(id));
      await disturb(world, cache);
      await world.pause(5);
      cache.wire.up();
      await cache.vfs.context.link.connectNow();
      await world.pause(50);
      await reboot(world, LOSES_ALL);
      t.same([await cache.comeOnline(), world.snapshot()], [[], { f: 'base mine' }]);
    }),
  );

t.test('a touch that was never answered is ours after a cut, whatever has been written since', (t) =>
  run({ files: { f: 'base' } }, async (world, cache) => {
    await cache.snapshot();
    await world.pause(1000);
    cache.wire.losing.add('down');
    await cache.change('f', { atime: 'now', mtime: 'now' });
    await world.pause(50);
    await cache.goOffline();
    await cache.writeAt('f', 0, 'mine, and longer');
    await reboot(world, KEEPS_ALL);
    t.same([await cache.comeOnline(), world.snapshot()], [[], { f: 'mine, and longer' }]);
  }),
);

const BEFORE_GROWTH = {
  creation: (cache) => cache.write('new.db', 'first'),
  truncation: (cache) => cache.write('old.db', 'first'),
};

for (const [what, prepare] of Object.entries(BEFORE_GROWTH))
  t.test(`a database's growth, which is sent first, still follows the ${what} that a cut takes back`, (t) =>
    run({ files: { 'old.db': 'old', 'new.db-wal': '' } }, async (world, cache) => {
      await cache.snapshot();
      await cache.vfs.sync();
      await prepare(cache);
      await world.pause(50);
      await cache.writeAt(what === 'creation' ? 'new.db' : 'old.db', 0, 'SQLite format 3\0 and its pages');
      await world.pause(50);
      const expected = world.snapshot();
      t.match(Object.values(expected).join(), /and its pages/);
      await reboot(world, LOSES_ALL);
      t.same([await cache.comeOnline(), world.snapshot()], [[], expected]);
    }),
  );

for (const path of ['f', 'd'])
  t.test(`the mode of ${path} that a cut brings back is not another's change`, (t) =>
    run({ files: { f: 'base', 'd/': '' } }, async (world, cache) => {
      await cache.snapshot();
      await cache.vfs.sync();
      await cache.change(path, { mode: 0o700 });
      await world.pause(50);
      await cache.goOffline();
      await cache.change(path, { mode: 0o777 });
      await cache.append('f', ' mine');
      await reboot(world, LOSES_ALL);
      t.same([await cache.comeOnline(), fs.statSync(`${world.export}/${path}`).mode & 0o777], [[], 0o777]);
    }),
  );

t.test('a file that was moved, shortened and removed is removed again after each of two cuts', (t) =>
  run({ files: { f: 'the longer version' } }, async (world, cache) => {
    await cache.snapshot();
    await cache.vfs.sync();
    for (const step of [() => cache.rename('f', 'g'), () => cache.write('g', 'short'), () => cache.remove('g')]) {
      await step();
      await world.pause(50);
    }
    await reboot(world, LOSES_ALL);
    await world.pause(10);
    await cache.vfs.context.link.connectNow();
    await world.pause(100);
    t.same(world.snapshot(), {});
    await reboot(world, LOSES_ALL);
    t.same(world.snapshot(), { f: 'the longer version' });
    t.same([await cache.comeOnline(), world.snapshot()], [[], {}]);
  }),
);
