import * as fs from 'node:fs';
import t from 'tap';
import { silentLog } from '../../dist/base/log.js';
import { ConflictWatcher } from '../../dist/mount/conflict-watcher.js';
import { World } from '../simulation/world.js';

const FILES = { f: 'base', g: 'base' };

const watch = (cache, announce) =>
  new ConflictWatcher(cache.vfs, cache.world.time.clock(cache.life), silentLog, announce);

async function editBoth(world, cache) {
  await cache.snapshot();
  await cache.goOffline();
  for (const path of Object.keys(FILES)) {
    await cache.append(path, ' mine');
    world.outside((at) => fs.appendFileSync(at(path), ' theirs'));
  }
  cache.wire.up();
}

t.test('each conflict is announced once, alone, and as it was settled', (t) =>
  World.run({ files: FILES, delayMs: 200 }, async (world, cache) => {
    const events = [];
    watch(cache, async ({ number, kind, path, copyPath }) => {
      const copyOnServer = world.snapshot()[copyPath];
      events.push(`${kind} ${path}: ${await cache.read(path)}, ${copyOnServer}`);
      await world.pause(5000);
      if (path === 'f') await cache.vfs.resolveConflict(number, 'mine');
      events.push('done');
    });
    await editBoth(world, cache);
    await world.pause(120_000);
    t.strictSame(events, ['both f: base theirs, base mine', 'done', 'both g: base theirs, base mine', 'done']);
  }),
);

t.test('the next mount announces what is left, and nothing twice', (t) =>
  World.run({ files: FILES }, async (world, cache) => {
    const paths = [];
    const watcher = watch(cache, async ({ path }) => paths.push(path) && watcher.stop());
    await editBoth(world, cache);
    await world.pause(60_000);
    t.strictSame(paths, ['f']);
    cache.kill();
    await cache.start();
    watch(cache, async ({ path }) => paths.push(path));
    await world.pause(60_000);
    t.strictSame(paths, ['f', 'g']);
  }),
);

t.test('a conflict that a sync reported before the mount is not new', (t) =>
  World.run({ files: FILES }, async (world, cache) => {
    await editBoth(world, cache);
    t.equal((await cache.vfs.sync()).length, 2);
    watch(cache, async ({ path }) => t.fail(path));
    await world.pause(60_000);
  }),
);
