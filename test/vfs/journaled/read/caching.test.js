import * as fs from 'node:fs';
import t from 'tap';
import { World } from '../../../simulation/world.js';
import { between } from '../../../support/assertions.js';
import { manyFiles, plant } from '../../../support/scratch.js';

const MiB = 1 << 20;
const prune = (cache, request) => cache.vfs.shared.pruner.prune(request, () => {});
const pin = (cache, path) => cache.vfs.parts.pinner.pin(path, () => {});

t.test('a complete listing answers misses, and a changed entry patches it', (t) =>
  World.run({ files: manyFiles(100, 100) }, async (world, cache) => {
    await cache.list('d0');
    world.outside((at) => fs.renameSync(at('d0/f1'), at('d0/renamed')));
    await world.pause(100);
    const look = async () =>
      t.strictSame([await cache.find('d0/f1'), (await cache.list('d0')).includes('renamed')], [0, true]);
    t.equal(await cache.requestsDuring(look), 0);
  }),
);

t.test('one name of a huge folder is fetched alone, and a missing one is remembered until it appears', (t) =>
  World.run({ files: manyFiles(3000, 3000) }, async (world, cache) => {
    await cache.stat('d0/f7');
    await cache.find('d0/later');
    between(t, cache.wire.bytes, 1, 8 << 10, 'bytes on the wire');
    t.equal(await cache.requestsDuring(() => cache.find('d0/later')), 0);
    world.outside((at) => fs.writeFileSync(at('d0/later'), 'here'));
    await world.pause(100);
    t.equal(await cache.read('d0/later'), 'here');
  }),
);

t.test("a cache's own writes invalidate nothing, and another's drop only the range that changed", (t) =>
  World.run({ files: { f: Buffer.alloc(4 * MiB, 'x') }, caches: 2 }, async (world, writer, reader) => {
    await Promise.all([writer.read('f'), reader.read('f')]);
    await writer.writeAt('f', MiB, 'changed');
    await writer.append('f', 'tail');
    await writer.vfs.sync();
    await reader.vfs.sync();
    t.equal(await writer.requestsDuring(() => writer.read('f')), 0);
    const before = reader.wire.bytes;
    t.equal(await reader.read('f'), world.snapshot().f);
    between(t, reader.wire.bytes - before, 1, 150 << 10, 'bytes fetched again');
  }),
);

t.test('a change by another cache is readable within 2.5 round trips', (t) =>
  World.run({ files: { f: 'old' }, caches: 2 }, async (world, writer, reader) => {
    await Promise.all([writer.read('f'), reader.read('f')]);
    writer.wire.delayMs = reader.wire.delayMs = () => 50;
    await writer.writeAt('f', 0, 'new');
    const startMs = world.time.now;
    while ((await reader.read('f')) !== 'new') await world.pause(1);
    between(t, world.time.now - startMs, 100, 250, 'simulated ms');
  }),
);

t.test('a fetch that crosses a change is not stored as fresh', async (t) => {
  for (let changeAtMs = 0; changeAtMs <= 220; changeAtMs += 20) {
    await World.run(
      { files: { 'd/f': 'old' }, settings: { prefetch: changeAtMs % 40 === 0 } },
      async (world, cache) => {
        await cache.list('');
        cache.wire.delayMs = () => 50;
        world.time.after(changeAtMs, () => world.outside(() => plant(world.export, { 'd/f': 'new', 'd/g': '' })));
        await cache.read('d/f');
        await world.pause(1000);
        t.strictSame(await cache.snapshot(), { 'd/': '', 'd/f': 'new', 'd/g': '' });
      },
    );
  }
});

t.test('the least recently used file is evicted first', (t) => {
  const files = Object.fromEntries([...'abcde'].map((name) => [name, Buffer.alloc(MiB, name)]));
  return World.run({ files, settings: { limit: { bytes: 4 * MiB } } }, async (world, cache) => {
    for (const name of 'abcade') {
      await cache.read(name);
      await world.pause(1000);
    }
    t.equal(await cache.requestsDuring(() => Promise.all([...'ade'].map((name) => cache.read(name)))), 0);
    t.ok((await cache.requestsDuring(() => cache.read('b'))) > 0);
  });
});

t.test('names and attributes are held to the limit too', (t) =>
  World.run({ files: manyFiles(8000, 200), settings: { limit: { bytes: MiB } } }, async (world, cache) => {
    const ino = await cache.ino('d0/f0');
    const counts = [];
    for (const folder of await cache.list('')) counts.push((await cache.list(folder)).length);
    t.strictSame(counts, Array(40).fill(200));
    between(t, cache.store.database.usedBytes, 0.2 * MiB, 1.2 * MiB, 'size of the cache');
    t.equal(await cache.ino('d0/f0'), ino, 'an inode number outlives eviction');
  }),
);

t.test('the controller sends no records for an evicted object, until it is fetched again', (t) =>
  World.run({ files: { 'd/f': 'old' } }, async (world, cache) => {
    await cache.snapshot();
    await prune(cache, { all: true });
    const before = cache.wire.bytes;
    world.outside((at) => fs.writeFileSync(at('d/f'), 'first edit'));
    await world.pause(100);
    t.equal(cache.wire.bytes, before);
    t.equal(await cache.read('d/f'), 'first edit');
    world.outside((at) => fs.writeFileSync(at('d/f'), 'second edit'));
    await world.pause(100);
    t.equal(await cache.read('d/f'), 'second edit');
  }),
);

t.test('prune goes by path, age and size', (t) => {
  const files = Object.fromEntries(['old', 'd/x', 'd/y', 'mid', 'new'].map((name) => [name, Buffer.alloc(MiB, 'x')]));
  return World.run({ files }, async (world, cache) => {
    for (const name of Object.keys(files)) {
      await cache.read(name);
      await world.pause(600_000);
    }
    t.hasStrict(await prune(cache, { path: 'd', dryRun: true }), { bytes: 2 * MiB, files: 2 });
    t.hasStrict(await prune(cache, { path: 'd' }), { bytes: 2 * MiB, files: 2 });
    t.hasStrict(await prune(cache, { olderThanMs: 3 * 600_000 }), { bytes: MiB, files: 1 });
    t.hasStrict(await prune(cache, { maxBytes: cache.store.database.usedBytes - 0.9 * MiB }), { files: 1 });
    t.equal(await cache.requestsDuring(() => cache.read('new')), 0);
    await t.rejects(prune(cache, { path: 'd/none' }), { code: 'ENOENT' });
  });
});

t.test('a pin covers later files, follows changes, and outlasts eviction and prune', (t) => {
  const files = { 'p/a/x': Buffer.alloc(MiB, 'x'), 'p/y': 'y', 'elsewhere/z': 'z', large: Buffer.alloc(8 * MiB, 'l') };
  return World.run({ files, settings: { limit: { bytes: 3 * MiB } } }, async (world, cache) => {
    t.hasStrict(await pin(cache, 'p'), { files: 2, missingBytes: 0 });
    world.outside((at) => {
      plant(at('p'), { y: 'changed', 'later/deep/n': 'n' });
      fs.renameSync(at('elsewhere'), at('p/moved'));
    });
    await cache.write('p/mine', 'mine');
    await world.pause(1000);
    await cache.read('large');
    await prune(cache, { all: true });
    await cache.goOffline();
    const pinned = Object.entries(world.snapshot()).filter(([path]) => /^p\/./.test(path));
    t.equal(pinned.length, 9);
    t.strictSame(await cache.snapshot('p'), Object.fromEntries(pinned));
    await t.rejects(cache.read('large'), { code: 'EIO' });

    await cache.comeOnline();
    await cache.vfs.parts.pinner.unpin('p');
    t.ok((await prune(cache, { all: true })).bytes > MiB);
  });
});

t.test('a pin follows a file that is replaced, and a folder that is moved', (t) =>
  World.run({ files: { f: 'old', 'd/x': 'x' } }, async (world, cache) => {
    await pin(cache, 'f');
    await pin(cache, 'd');
    world.outside((at) => {
      fs.writeFileSync(at('t'), 'new');
      fs.renameSync(at('t'), at('f'));
      fs.renameSync(at('d'), at('e'));
    });
    await cache.vfs.sync();
    await cache.goOffline();
    t.equal(await cache.read('f'), 'new');
    t.strictSame(
      (await cache.vfs.parts.pinner.states()).map(({ path }) => path),
      ['e', 'f'],
    );
  }),
);

t.test('a pin that does not fit fails, and is taken back', (t) =>
  World.run(
    { files: { large: Buffer.alloc(8 * MiB, 'l') }, settings: { limit: { bytes: 2 * MiB } } },
    async (world, cache) => {
      await t.rejects(pin(cache, 'large'), { code: 'ENOSPC', message: /--cache-size/ });
      t.strictSame(await cache.vfs.parts.pinner.states(), []);
    },
  ),
);
