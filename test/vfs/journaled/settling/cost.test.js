import * as fs from 'node:fs';
import t from 'tap';
import { Random } from '../../../simulation/random.js';
import { Settlement } from '../../../../dist/vfs/journaled/settling/settlement.js';
import { World } from '../../../simulation/world.js';
import { between } from '../../../support/assertions.js';
import { plant } from '../../../support/scratch.js';

const COUNT = 300;
const ROUND_TRIP_MS = 90;
const PATHS = Array.from({ length: COUNT }, (_, index) => `tree/d${index % 10}/f${index}`);
const filesWith = (text) => Object.fromEntries(PATHS.map((path) => [path, `${text} ${path}`]));

/** Simulated time passes only on the link and in timers, so it counts round trips. */
async function roundTripsToSettle(world, cache) {
  const startMs = world.time.now;
  const conflicts = await cache.comeOnline();
  return { conflicts, roundTrips: (world.time.now - startMs) / ROUND_TRIP_MS };
}

t.test('both sides unpack the same files', (t) =>
  World.run({ delayMs: ROUND_TRIP_MS / 2 }, async (world, cache) => {
    await cache.list('');
    await cache.goOffline();
    for (const folder of ['tree', ...new Set(PATHS.map((path) => path.replace(/\/f.*/, '')))])
      await cache.mkdir(folder);
    for (const [path, content] of Object.entries(filesWith('same'))) await cache.write(path, content);
    world.outside((at) => plant(at(''), filesWith('same')));
    const before = world.snapshot();
    const { conflicts, roundTrips } = await roundTripsToSettle(world, cache);
    t.strictSame([conflicts, world.snapshot(), await cache.snapshot()], [[], before, before]);
    between(t, roundTrips, 1, 30, 'round trips');
  }),
);

t.test('many real conflicts share their round trips', (t) =>
  World.run({ files: filesWith('base'), delayMs: ROUND_TRIP_MS / 2 }, async (world, cache) => {
    await cache.snapshot();
    await cache.goOffline();
    for (const [index, path] of PATHS.entries())
      await [() => cache.write(path, `mine ${path}`), () => cache.save(path, 'mine'), () => cache.remove(path)][
        index % 3
      ]();
    world.outside((at) => plant(at(''), filesWith('them')));
    const { conflicts, roundTrips } = await roundTripsToSettle(world, cache);
    t.equal(conflicts.length, COUNT);
    between(t, roundTrips, 1, 30, 'round trips');
  }),
);

t.test('a file that gives way to an equal one outlives a power cut that takes that back', async (t) => {
  for (let pauseMs = 0; pauseMs <= 120; pauseMs += 20) {
    await World.run({ mayLosePower: true, delayMs: 10 }, async (world, cache) => {
      await cache.list('');
      await world.pause(2000);
      await cache.goOffline();
      await cache.write('f', 'same');
      world.outside((at) => fs.writeFileSync(at('f'), 'same'));
      const syncing = cache.comeOnline().catch(() => {});
      await world.pause(pauseMs);
      world.cutPower(new Random(pauseMs));
      await syncing;
      await world.startController();
      await cache.vfs.sync();
      t.ok(Object.values(world.snapshot()).includes('same'), `cut after ${pauseMs} ms`);
    });
  }
});

t.test('work that overtakes settling is not undone by what the survey had found', (t) =>
  World.run({ files: { db: 'base', 'db-wal': 'base', other: 'base' }, delayMs: 20 }, async (world, cache) => {
    await cache.snapshot();
    await cache.goOffline();
    await cache.append('db', ' mine');
    const { oplog } = cache.store;
    oplog.append({ kind: 'recheckNode', node: await cache.ino('other') });
    oplog.append({ kind: 'recheckEntry', folder: 1, name: 'new' });
    world.outside((at) => fs.writeFileSync(at('db'), 'BASE'));
    // A slow comparison keeps the round open.
    let release;
    const { learnContent } = Settlement.prototype;
    t.capture(Settlement.prototype, 'learnContent', function () {
      return new Promise((resolve) => (release = resolve)).then(() => learnContent.call(this));
    });
    cache.wire.up();
    while (!release) await world.pause(5);
    for (const name of ['other', 'new']) await cache.append(name, '!');
    await world.pause(500);
    t.equal(world.snapshot().other, 'base!');
    release();
    while (cache.store.conflicts.count === 0) await world.pause(1);
    await cache.goOffline();
    t.strictSame([await cache.read('other'), await cache.read('new')], ['base!', '!']);
  }),
);
