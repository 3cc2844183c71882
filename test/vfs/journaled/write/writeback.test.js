import * as fs from 'node:fs';
import t from 'tap';
import { FsError } from '../../../../dist/base/errors.js';
import { S_IFIFO, S_IFLNK } from '../../../../dist/base/attributes.js';
import { World } from '../../../simulation/world.js';
import { between, exactly } from '../../../support/assertions.js';

const MiB = 1 << 20;

async function workOfEveryKind(cache) {
  await cache.mkdir('d');
  await cache.write('d/new', 'new');
  await cache.append('log', ' 1');
  await cache.rename('old', 'd/moved');
  await cache.append('log', ' 2');
  await cache.link('d/new', 'linked');
  await cache.save('saved', 'saved');
  await cache.remove('doomed');
  await cache.change('short', { size: 2, mode: 0o600, mtime: 5_000_000_000n });
  await cache.vfs.setXattr(await cache.ino('log'), 'user.a', Buffer.from('1'), undefined, cache.caller);
  await cache.create('fifo', S_IFIFO | 0o644);
  await cache.vfs.create(await cache.entry('symlink'), { mode: S_IFLNK | 0o777, target: 'log' }, cache.caller);
}
const BEFORE = { log: '0', old: 'old', saved: 'unsaved', doomed: '', short: 'shorten' };
const AFTER = {
  'd/': '',
  'd/moved': 'old',
  'd/new': 'new',
  fifo: '',
  linked: 'new',
  log: '0 1 2',
  saved: 'saved',
  short: 'sh',
  symlink: '',
};

t.test('offline work of every kind outlives a kill, and arrives', (t) =>
  World.run({ files: BEFORE }, async (world, cache) => {
    await cache.snapshot();
    await cache.goOffline();
    await workOfEveryKind(cache);
    cache.kill();
    await cache.start();
    t.strictSame(await cache.snapshot(), AFTER);
    t.strictSame(await cache.comeOnline(), []);
    t.strictSame(world.snapshot(), AFTER);
    t.hasStrict(fs.statSync(`${world.export}/short`), { mode: 0o100600, mtimeMs: 5000 });
  }),
);

t.test('a controller killed before or after any change neither repeats one nor invents a conflict', async (t) => {
  let step = 0;
  for (let wasKilled = true; wasKilled;) {
    step++;
    await World.run({ files: BEFORE }, async (world, cache) => {
      await cache.snapshot();
      await cache.goOffline();
      await workOfEveryKind(cache);
      let left = step;
      world.hooks.beforeChange = world.hooks.afterChange = () => --left === 0 && world.killController();
      cache.wire.up();
      await world.pause(6000);
      wasKilled = !world.isServing;
      if (wasKilled) await world.startController();
      t.strictSame(
        [await cache.vfs.sync(), world.snapshot(), await cache.snapshot()],
        [[], AFTER, AFTER],
        `step ${step}`,
      );
    });
  }
  t.ok(step > 40, 'the work has that many steps');
});

t.test('an outside append just after a crash is not taken for the operation that was cut short', (t) =>
  World.run({ files: { f: 'base' } }, async (world, cache) => {
    await cache.read('f');
    world.hooks.beforeChange = () => world.killController();
    await cache.append('f', 'mine');
    await world.pause(100);
    t.notOk(world.isServing, 'the controller was killed');
    world.hooks.beforeChange = () => {};
    fs.appendFileSync(`${world.export}/f`, 'them');
    await world.startController();
    await cache.vfs.sync();
    t.strictSame(Object.values(world.snapshot()), ['basethem', 'basemine']);
  }),
);

t.test('a lost reply repeats nothing', (t) =>
  World.run({ files: BEFORE }, async (world, cache) => {
    await cache.snapshot();
    cache.wire.losing.add('down');
    await workOfEveryKind(cache);
    await world.pause(100);
    t.strictSame(world.snapshot(), AFTER);
    t.ok(cache.vfs.status().pendingOps > 0, 'the work is applied, and not acknowledged');
    world.hooks.beforeChange = (name) => t.fail(`${name} was repeated`);
    await cache.goOffline();
    t.strictSame(await cache.comeOnline(), []);
    t.strictSame(await cache.snapshot(), AFTER);
  }),
);

t.test('work that cancels out is not sent', (t) =>
  World.run({ files: { f: '' } }, async (world, cache) => {
    await cache.snapshot();
    await cache.goOffline();
    await cache.mkdir('scratch');
    await cache.write('scratch/t', Buffer.alloc(MiB, 't'));
    await cache.rename('scratch/t', 'scratch/u');
    await cache.remove('scratch/u');
    await cache.remove('scratch');
    t.equal(cache.vfs.status().pendingOps, 0, 'a temporary file and its folder');

    for (const fill of 'abc')
      for (let at = 0; at < MiB; at += 4096) await cache.writeAt('f', at, Buffer.alloc(4096, fill));
    t.equal(cache.vfs.status().pendingBytes, MiB, 'a range written three times');
    for (let round = 0; round < 50; round++) await cache.write('g', `rewrite ${round}`);
    for (let round = 0; round < 50; round++) await cache.save('h', `save ${round}`);
    between(t, cache.vfs.status().pendingOps, 5, 10, 'operations for files rewritten and saved many times');

    const before = cache.wire.bytes;
    await cache.comeOnline();
    between(t, cache.wire.bytes - before, 1, 1.05 * MiB, 'bytes sent');
    t.strictSame(world.snapshot(), { f: 'c'.repeat(MiB), g: 'rewrite 49', h: 'save 49' });
  }),
);

t.test('a write after a truncation is not moved to before it', (t) =>
  World.run({}, async (world, cache) => {
    await cache.list('');
    await cache.goOffline();
    await cache.write('f', 'aaaaaaaaaa');
    await cache.change('f', { size: 5 });
    await cache.writeAt('f', 20, 'c');
    await cache.writeAt('f', 5, 'bbb');
    await cache.comeOnline();
    t.strictSame(world.snapshot(), { f: `aaaaabbb${'\0'.repeat(12)}c` });
  }),
);

t.test('a full cache holds writers back online, and refuses them offline', (t) =>
  World.run({ settings: { limit: { bytes: 2 * MiB } } }, async (world, cache) => {
    const chunk = Buffer.alloc(128 << 10, 'x');
    let mostBytes = 0;
    for (let count = 0; count < 80; count++) {
      await cache.append('online', chunk);
      mostBytes = Math.max(mostBytes, cache.store.database.usedBytes);
    }
    between(t, mostBytes, MiB, 2.25 * MiB, 'peak size of the cache');
    await cache.vfs.sync();
    await cache.goOffline();

    let accepted = 0;
    const fill = async () => {
      for (; accepted < 80; accepted++) await cache.append('offline', chunk);
    };
    await t.rejects(fill, { code: 'ENOSPC' });
    t.ok(accepted >= 12, 'bytes that the server has were evicted to make room');
    await cache.vfs.shared.pruner.prune({ all: true }, () => {});
    await cache.comeOnline();
    t.strictSame(
      Object.values(world.snapshot()).map(({ length }) => length / chunk.length),
      [accepted, 80],
    );
  }),
);

t.test('removing unsent files makes room offline', (t) =>
  World.run({ settings: { limit: { bytes: 2 * MiB } } }, async (world, cache) => {
    await cache.list('');
    await cache.goOffline();
    for (let round = 0; round < 8; round++) {
      await cache.write('f', Buffer.alloc(MiB, 'x'));
      await cache.remove('f');
    }
    t.hasStrict(cache.vfs.status(), { pendingOps: 0, pendingBytes: 0 });
  }),
);

t.test('bytes stay in the cache until the last write that covers them has been sent', (t) =>
  World.run({ files: { f: '' } }, async (world, cache) => {
    await cache.read('f');
    await cache.goOffline();
    await cache.writeAt('f', 0, 'AAAAA');
    await cache.writeAt('f', 10, 'BBBBBBBBBB');
    await cache.writeAt('f', MiB, 'C');
    await cache.writeAt('f', 5, 'DDDDDDDDDD');
    await cache.writeAt('f', 2 * MiB, 'C');
    await cache.writeAt('f', 3, 'EEEE');
    const { oplog, extents } = cache.store;
    const writes = [...oplog.all()];
    t.ok(writes.length >= 5, 'the overlapping writes were not merged into one');
    for (const { id, operation } of writes) {
      const range = { start: operation.offset, end: operation.offset + operation.length };
      const owners = extents.overlapping(operation.node, range).map((extent) => extent.operation);
      t.strictSame(extents.gaps(operation.node, range), [], `all bytes of write ${id} are cached`);
      t.ok(owners.length > 0 && owners.every((owner) => owner >= id), 'and belong to that write or a later one');
    }
    const expected = `${'AAAEEEEDDDDDDDDBBBBB'.padEnd(MiB, '\0')}${'C'.padEnd(MiB, '\0')}C`;
    await cache.vfs.shared.pruner.prune({ all: true }, () => {});
    t.strictSame(await cache.comeOnline(), []);
    t.ok(world.snapshot().f === expected, 'the server has every byte');
  }),
);

t.test('a block that is damaged after its write was shipped holds up nothing else', (t) =>
  World.run({}, async (world, cache) => {
    await cache.list('');
    cache.wire.losing.add('up');
    await cache.write('f', 'spoilt');
    await world.pause(100);
    await cache.goOffline();
    cache.store.database.prepare('UPDATE blocks SET crc = 0').run();
    cache.kill();
    await cache.start();
    await cache.write('g', 'sound');
    t.match(await cache.comeOnline(), exactly([{ kind: 'refused', path: 'f', detail: /damaged/ }]));
    t.strictSame(world.snapshot(), { f: '', g: 'sound' });
  }),
);

t.test('a file that is renamed onto a name which the server still has for it loses its old name', (t) =>
  World.run({ files: { a: 'old' } }, async (world, cache) => {
    await cache.link('a', 'b');
    await cache.vfs.sync();
    await cache.goOffline();
    await cache.save('b', 'new');
    await cache.rename('a', 'b');
    t.strictSame(await cache.comeOnline(), []);
    t.strictSame(world.snapshot(), { b: 'old' });
  }),
);

for (const [when, interrupt] of Object.entries({
  offline: (cache) => cache.goOffline(),
  'while the link loses what is sent': (cache) => cache.wire.losing.add('up'),
}))
  t.test(`truncations ${when} never show zeros on the server`, (t) =>
    World.run({ files: { f: 'x'.repeat(100) } }, async (world, cache) => {
      const seen = [];
      world.hooks.afterChange = () => seen.push(world.snapshot().f);
      await cache.read('f');
      await interrupt(cache);
      for (let size = 100; size < 1000; size += 100) {
        await cache.change('f', { size });
        await cache.writeAt('f', size, 'y'.repeat(200));
        await world.pause(50);
      }
      await cache.change('f', { size: 50 });
      await cache.goOffline();
      await cache.comeOnline();
      t.strictSame(world.snapshot(), { f: 'x'.repeat(50) });
      t.ok(seen.length > 0, 'the changes on the server were observed');
      t.strictSame(
        seen.filter((content) => content.includes('\0')),
        [],
      );
    }),
  );

t.test('a writer that finds the cache full waits for the session that a full disk has ended', (t) =>
  World.run({ settings: { limit: { bytes: 4 << 20 } }, delayMs: 20 }, async (world, cache) => {
    const piece = Buffer.alloc(1 << 20, 'x');
    for (let count = 0; count < 3; count++) await cache.append('f', piece);
    cache.vfs.context.link.session.close(new FsError('ENOSPC'));
    await world.pause(1);
    for (let count = 0; count < 3; count++) await cache.append('f', piece);
    await cache.vfs.sync();
    t.equal(world.snapshot().f.length, 6 << 20);
  }),
);

t.test('work behind a refused operation is shipped again, even if that one was cancelled in flight', (t) =>
  World.run({ files: { f: 'base', g: 'base' }, delayMs: 100 }, async (world, cache) => {
    await cache.snapshot();
    const { oplog } = cache.store;
    await cache.change('f', { mode: 0o600 });
    await cache.writeAt('g', 0, 'ours');
    world.hooks.beforeChange = () => {
      world.hooks.beforeChange = () => {};
      throw new FsError('EPERM');
    };
    while (oplog.shipped(0, Infinity).length < 2) await world.pause(1);
    cache.store.transaction(() => oplog.finish(oplog.shipped(0, Infinity)[0]));
    await world.pause(1000);
    await cache.vfs.sync();
    t.strictSame(world.snapshot(), { f: 'base', g: 'ours' });
  }),
);
