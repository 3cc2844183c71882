/** What seeds have found, as cases that do not drift when the simulation changes. */
import t from 'tap';
import { Random } from '../random.js';
import { differingCopies } from './copies.js';
import { GroupWorld } from './world.js';

const run = ({ files, caches = 0, mayLosePower, ...options }, body) =>
  GroupWorld.run({ files, caches, mayLosePower, controller: { random: new Random(1), ...options } }, (world, ...rest) =>
    body(world, ...world.machines, ...rest),
  );

t.test('a leader without followers that crashes as it raises the floor leads again', (t) =>
  run({ size: 1 }, async (world, only) => {
    await world.pause(2000);
    const { term } = world.inEtcd('floor');
    only.kill();
    only.start();
    while (world.inEtcd('floor').term === term) await world.pause(1);
    only.kill();
    only.start();
    await world.pause(10_000);
    t.ok(only.isServing);
  }),
);

t.test('a follower moves one link of a file onto a name that ends up as it was', (t) =>
  run({ files: { a: 'linked' }, size: 2, caches: 1 }, async (world, leader, _, cache) => {
    await cache.link('a', 'b');
    await cache.vfs.sync();
    await cache.goOffline();
    await cache.append('new', 'new');
    await cache.rename('new', 'b');
    await cache.exchange('a', 'b');
    await cache.comeOnline();
    await world.pause(2000);
    t.same(differingCopies(world), []);
  }),
);
