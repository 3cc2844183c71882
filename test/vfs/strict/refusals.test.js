import { writeFileSync } from 'node:fs';
import t from 'tap';
import { FsError } from '../../../dist/base/errors.js';
import { MAX_TRIES } from '../../../dist/vfs/strict/strict-vfs.js';
import { World } from '../../simulation/world.js';
import { raceWithChanges } from './racing.js';

function strictly(name, files, body) {
  t.test(name, (t) =>
    World.run({ files, settings: { strict: true } }, async (world, cache) => {
      await cache.list('');
      cache.wire.delayMs = () => 50;
      await body(t, world, cache);
    }),
  );
}

const fillDisk = () => {
  throw new FsError('ENOSPC');
};

strictly('a read never shows a write that is then refused', { f: 'theirs' }, async (t, world, cache) => {
  world.hooks.beforeChange = fillDisk;
  const failing = t.rejects(cache.writeAt('f', 0, 'ours'), { code: 'ENOSPC' });
  await world.pause(30);
  t.equal(String(await cache.vfs.read(await cache.ino('f'), 0, 6)), 'theirs');
  await failing;
});

for (const [keep, text] of Object.entries({ mine: 'ours', theirs: 'them' })) {
  strictly(`a conflict with an outside writer is resolved, keeping ${keep}`, { f: 'base' }, async (t, world, cache) => {
    raceWithChanges(cache, (at) => writeFileSync(at('f'), 'them'), MAX_TRIES);
    await cache.writeAt('f', 0, 'ours');
    await cache.vfs.resolveConflict(cache.vfs.parts.conflicts.list()[0].number, keep);
    t.strictSame([world.snapshot(), await cache.snapshot()], [{ f: text }, { f: text }]);
  });
}

const REMEDIES = {
  'by itself': (world) => world.pause(35_000),
  'when asked': (_, { vfs }) => vfs.resolveConflict(vfs.parts.conflicts.list()[0].number, 'mine'),
};
for (const [name, remedy] of Object.entries(REMEDIES)) {
  strictly(`refused work of an earlier mount is tried again ${name}`, { f: 'base' }, async (t, world, cache) => {
    Promise.allSettled([cache.writeAt('f', 0, 'ours')]);
    await cache.untilPending();
    cache.kill();
    world.hooks.beforeChange = fillDisk;
    await cache.start();
    await world.pause(2000);
    t.strictSame([world.snapshot().f, cache.vfs.status().conflicts], ['base', 1], 'the write is parked');
    world.hooks.beforeChange = () => {};
    await remedy(world, cache);
    t.strictSame([world.snapshot().f, await cache.read('f')], ['ours', 'ours']);
  });
}
