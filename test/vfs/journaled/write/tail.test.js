import t from 'tap';
import { LOSES_ALL } from '../../../simulation/cuts.js';
import { salvagedFiles } from '../../../simulation/salvaging.js';
import { World } from '../../../simulation/world.js';
import { USER } from '../../../support/vfs-client.js';

const LINES = Array.from({ length: 50 }, (_, index) => `line ${index}\n`);
const WHOLE = `old\n${LINES.join('')}`;

/** Runs the body right after a run of small writes, which nothing has yet joined to their file. */
const afterRun = (name, { append, isOnline }, body) =>
  t.test(`${name} (${append ? 'O_APPEND' : 'at offsets'}, ${isOnline ? 'online' : 'offline'})`, (t) =>
    World.run({ files: { log: 'old\n' } }, async (world, cache) => {
      await cache.read('log');
      const ino = await cache.ino('log');
      if (!isOnline) await cache.goOffline();
      const { tail } = cache.store;
      const added = t.capture(tail, 'add', tail.add);
      let size = 4;
      for (const line of LINES) size += await cache.vfs.write(ino, size, Buffer.from(line), { append }, USER);
      t.ok(added().length > 40, 'the writes went to the tail');
      await body(t, world, cache, ino);
    }),
  );

async function arrives(t, world, cache, expected) {
  t.equal(await cache.read('log'), expected);
  t.strictSame([await cache.comeOnline(), world.snapshot()], [[], { log: expected }]);
}

for (const how of [
  { append: true, isOnline: true },
  { append: true, isOnline: false },
  { append: false, isOnline: true },
]) {
  afterRun('they show at once', how, async (t, world, cache, ino) => {
    t.equal(cache.vfs.view(ino).attributes.size, WHOLE.length);
    await arrives(t, world, cache, WHOLE);
  });

  afterRun('they outlive a kill, and salvage finds them', how, async (t, world, cache) => {
    cache.kill();
    t.strictSame(salvagedFiles(cache.path), [WHOLE]);
    await cache.start();
    await arrives(t, world, cache, WHOLE);
  });

  afterRun('they outlive a commit of their group, a truncation and a kill', how, async (t, world, cache, ino) => {
    cache.store.database.fold();
    await cache.vfs.change(ino, { size: 100 }, USER);
    cache.kill();
    await cache.start();
    await arrives(t, world, cache, WHOLE.slice(0, 100));
  });

  afterRun('they outlive a power cut after fsync', how, async (t, world, cache, ino) => {
    await cache.vfs.fsync(ino);
    cache.cutPower(LOSES_ALL);
    await cache.start();
    await arrives(t, world, cache, WHOLE);
  });

  afterRun('a call that fails takes none of them back', how, async (t, world, cache, ino) => {
    await t.rejects(cache.vfs.write(ino, 2 ** 52, Buffer.from('far'), {}, USER), { code: 'EFBIG' });
    await arrives(t, world, cache, WHOLE);
  });

  afterRun('the cache can shrink meanwhile', how, async (t, world, cache) => {
    t.notOk(cache.store.database.shrink());
    await arrives(t, world, cache, WHOLE);
  });

  afterRun('a truncation cuts them', how, async (t, world, cache, ino) => {
    await cache.vfs.change(ino, { size: 100 }, USER);
    await arrives(t, world, cache, WHOLE.slice(0, 100));
  });
}
