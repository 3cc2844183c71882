import * as fs from 'node:fs';
import t from 'tap';
import { World } from '../../simulation/world.js';

const SECOND = 1_000_000_000n;
const SKEW = 300n * SECOND;

/** The caches' clocks are ahead of the server's. `secondsAgo` gives the age of a file by those clocks. */
const skewed = (name, body) =>
  t.test(name, (t) =>
    World.run({ files: { file: 'old' }, caches: 2, skews: () => SKEW }, (world, one, other) => {
      const secondsAgo = async (path) => Number((world.time.stamp() + SKEW - (await one.stat(path)).mtime) / SECOND);
      return body(t, { world, one, other, secondsAgo });
    }),
  );

skewed(
  "another mount's offline write shows the time at which it was made",
  async (t, { world, one, other, secondsAgo }) => {
    for (const cache of [one, other]) await cache.read('file');
    await other.goOffline();
    await world.pause(5000);
    await other.write('file', 'new');
    await world.pause(100_000);
    await other.comeOnline();
    await one.vfs.sync();
    t.equal(await secondsAgo('file'), 100);
  },
);

skewed('a time outlives a later chmod, and the eviction of its node', async (t, { world, one, secondsAgo }) => {
  await one.write('own', 'bytes');
  const chosen = world.time.stamp() - SECOND;
  await one.write('chosen', 'bytes');
  await one.change('chosen', { mtime: chosen });
  await one.vfs.sync();
  const times = () => Promise.all(['file', 'own', 'chosen'].map(async (path) => (await one.stat(path)).mtime));
  const shown = await times();
  t.equal(shown[2], chosen);
  await world.pause(100_000);
  world.outside((at) => ['file', 'own'].forEach((name) => fs.chmodSync(at(name), 0o600)));
  await one.vfs.sync();
  t.same([await times(), await secondsAgo('own')], [shown, 100]);
  one.vfs.shared.evictor.evictBytes(0, Infinity, () => true);
  t.equal(
    one.vfs.shared.evictor.evictNodes(0, () => true),
    3,
  );
  t.same(await times(), shown);
});

/** Each leaves a file whose ctime is not its mtime. */
const OFFLINE_WORK = {
  touched: async (cache) => (await cache.create('new'), cache.change('new', { atime: 'now', mtime: 'now' })),
  emptied: (cache) => cache.change('file', { size: 0 }),
  written: (cache) => cache.write('new', 'bytes'),
  published: (cache) => cache.publish('new', 'bytes'),
};

for (const skew of [7200n, -7200n]) {
  for (const pauseMs of [1000, 100_000]) {
    t.test(`work under a clock that is ${skew} s off gets right times, despite a rename ${pauseMs} ms later`, (t) =>
      World.run({ files: { file: 'old' } }, async (world, cache) => {
        await cache.snapshot();
        await cache.goOffline();
        cache.kill();
        world.skewOfNextStart = () => skew * SECOND;
        await cache.start();
        const start = world.time.stamp();
        for (const [name, work] of Object.entries(OFFLINE_WORK)) {
          await work(cache);
          await world.pause(pauseMs);
          await cache.rename(name === 'emptied' ? 'file' : 'new', name);
        }
        const chosen = { old: 1_000_000_000_500_000_000n, whole: (start / SECOND + skew) * SECOND };
        for (const [name, mtime] of Object.entries(chosen)) {
          await cache.write(name, 'bytes');
          await cache.change(name, { atime: mtime, mtime });
        }
        await cache.write('copy', 'bytes');
        await cache.change('copy', { mtime: (await cache.stat('written')).mtime });
        const names = await cache.list('');
        const shown = () => Promise.all(names.map(async (name) => (await cache.stat(name)).mtime));
        const before = await shown();

        t.strictSame(await cache.comeOnline(), []);
        const onServer = (name) => fs.statSync(`${world.export}/${name}`, { bigint: true }).mtimeNs;
        const isWrong = (name) => onServer(name) < start - SECOND || onServer(name) > world.time.stamp() + SECOND;
        t.strictSame(Object.keys(OFFLINE_WORK).filter(isWrong), []);
        t.strictSame(['old', 'whole', 'copy'].map(onServer), [chosen.old, chosen.whole, onServer('written')]);
        t.strictSame(await shown(), before);
      }),
    );
  }
}

for (const isCopied of [false, true])
  t.test(`work under a clock that has since been put right gets no future time${isCopied ? ', in a copy' : ''}`, (t) =>
    World.run({ files: { file: 'old' } }, async (world, original) => {
      await original.snapshot();
      const cache = isCopied ? world.addCache(original.settings) : original;
      if (isCopied) {
        original.copy()(cache.path);
        await original.write('other', 'bytes');
        await original.vfs.sync();
        await original.goOffline();
        await original.comeOnline();
      }
      const restart = async (skew) => {
        if (cache.life) cache.kill();
        world.skewOfNextStart = () => skew;
        await cache.start();
      };
      await world.stopController();
      await restart(SKEW);
      for (const [name, work] of Object.entries(OFFLINE_WORK)) {
        await work(cache);
        await cache.rename(name === 'emptied' ? 'file' : 'new', name);
      }
      await cache.write('new', 'bytes');
      await restart(0n);
      await cache.rename('new', 'renamed');
      const tomorrow = world.time.stamp() + 86_400n * SECOND;
      await cache.write('chosen', 'bytes');
      await cache.change('chosen', { mtime: tomorrow });
      const names = [...Object.keys(OFFLINE_WORK), 'renamed'];
      const shown = () => Promise.all(names.map(async (name) => (await cache.stat(name)).mtime));
      const before = await shown();

      await world.startController();
      t.strictSame(await cache.vfs.sync(), []);
      const onServer = (name) => fs.statSync(`${world.export}/${name}`, { bigint: true }).mtimeNs;
      t.strictSame(
        names.filter((name) => onServer(name) > world.time.stamp() + SECOND),
        [],
      );
      t.equal(onServer('chosen') / SECOND, tomorrow / SECOND);
      t.strictSame(await shown(), before);
      await restart(0n);
      t.strictSame(await shown(), before, 'after a remount too');
    }),
  );

t.test('a copied cache under a wrong clock gives the server no time from its future', (t) =>
  World.run({ files: { file: 'old' } }, async (world, cache) => {
    await cache.snapshot();
    const copy = world.addCache(cache.settings);
    cache.copy()(copy.path);
    await cache.write('other', 'bytes');
    await cache.vfs.sync();
    await cache.goOffline();
    await cache.comeOnline();
    world.skewOfNextStart = () => 7200n * SECOND;
    await world.stopController();
    await copy.start();
    for (const path of ['file', 'new']) await copy.write(path, 'bytes');
    const times = (user) => Promise.all(['file', 'new'].map(async (path) => (await user.stat(path)).mtime));
    const shown = await times(copy);
    await world.startController();
    t.strictSame(await copy.vfs.sync(), []);
    await cache.vfs.sync();
    t.same(await times(copy), shown);
    for (const time of await times(cache)) t.ok(time < world.time.stamp() + SECOND);
  }),
);
