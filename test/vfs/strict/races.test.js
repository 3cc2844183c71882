/** A program on the server takes no write lease, so it can change a file between a strict cache's read and its write. */
import * as fs from 'node:fs';
import t from 'tap';
import { MAX_TRIES } from '../../../dist/vfs/strict/strict-vfs.js';
import { World } from '../../simulation/world.js';
import { exactly } from '../../support/assertions.js';
import { raceWithChanges } from './racing.js';

const OPEN = { read: false, write: true, truncate: false, exclusive: false };

function race(name, { files, edit, times = 1 }, body) {
  t.test(name, (t) =>
    World.run({ files, settings: { strict: true } }, async (world, cache) => {
      await cache.snapshot();
      const races = raceWithChanges(cache, edit, times);
      await body(t, cache, world);
      t.ok(races() > 0, 'the program got in between');
      t.strictSame([await cache.vfs.sync(), await cache.snapshot()], [[], world.snapshot()]);
    }),
  );
}

const createLock = { files: {}, edit: (at) => fs.writeFileSync(at('lock'), 'theirs') };

race('O_CREAT opens the file that was made meanwhile', createLock, async (t, cache, world) => {
  const { ino } = await cache.vfs.handles.create({ folder: 1, name: 'lock' }, 0o644, OPEN, cache.caller);
  t.strictSame([ino, world.snapshot()], [await cache.ino('lock'), { lock: 'theirs' }]);
});

race('O_EXCL fails if the file was made meanwhile', createLock, async (t, cache, world) => {
  const exclusive = { ...OPEN, exclusive: true };
  await t.rejects(cache.vfs.handles.create({ folder: 1, name: 'lock' }, 0o644, exclusive, cache.caller), {
    code: 'EEXIST',
  });
  t.strictSame(world.snapshot(), { lock: 'theirs' });
});

const appendLine = { files: { f: 'base' }, edit: (at) => fs.appendFileSync(at('f'), ' theirs'), times: 2 };

race('O_TRUNC truncates the file itself, and not a conflict copy', appendLine, async (t, cache, world) => {
  await cache.change('f', { size: 0 });
  t.strictSame(world.snapshot(), { f: '' });
});

race("an append follows the program's", appendLine, async (t, cache, world) => {
  await cache.append('f', ' mine');
  t.strictSame(world.snapshot(), { f: 'base theirs theirs mine' });
});

race(
  'an empty lock file is truncated however often a program does the same',
  { files: { lock: '' }, edit: (at) => fs.writeFileSync(at('lock'), ''), times: Infinity },
  async (t, cache, world) => {
    await cache.change('lock', { size: 0 });
    t.strictSame(world.snapshot(), { lock: '' });
  },
);

t.test('a change that loses every race is kept as a conflict copy', (t) =>
  World.run({ files: { f: '' }, settings: { strict: true } }, async (world, cache) => {
    raceWithChanges(cache, (at) => fs.appendFileSync(at('f'), '.'), MAX_TRIES);
    await cache.append('f', 'mine');
    t.match(await cache.vfs.sync(), exactly([{ path: 'f', kind: 'both' }]));
    t.equal(Object.values(world.snapshot()).filter((text) => text.endsWith('mine')).length, 1);
  }),
);
