import * as fs from 'node:fs';
import t from 'tap';
import { FsError } from '../../../../dist/base/errors.js';
import { World } from '../../../simulation/world.js';

t.test('a folder is restored inside one whose own restoration had to wait for room', (t) =>
  World.run({ files: { 'p/one/': '', 'p/two/': '' } }, async (world, cache) => {
    await cache.snapshot();
    world.hooks.beforeChange = (call) => {
      if (call === 'create') throw new FsError('ENOSPC');
    };
    await cache.write('p/two/f', 'second');
    await world.pause(1000);
    await cache.goOffline();
    await cache.write('p/one/f', 'first');
    world.outside((at) => fs.rmSync(at('p'), { recursive: true }));
    cache.wire.up();
    await world.pause(5000);
    world.hooks.beforeChange = () => {};
    await cache.vfs.sync();
    t.match(world.snapshot(), { 'p/one/f': 'first', 'p/two/f': 'second' });
    t.equal(cache.vfs.status().pendingOps, 0);
  }),
);
