import t from 'tap';
import { FsError } from '../../../../dist/base/errors.js';
import { World } from '../../../simulation/world.js';

const PAGE_BYTES = 4096;
const pages = (letter, count) => letter.repeat(count * PAGE_BYTES);
const DATABASE = 'SQLite format 3\0'.padEnd(4 * PAGE_BYTES, 'o');

async function discardRefused(cache) {
  const [{ kind, number }] = await cache.comeOnline();
  await cache.vfs.resolveConflict(number, 'theirs');
  await cache.vfs.sync();
  return kind;
}

for (const hasRoomAgain of [false, true]) {
  t.test(`a database that cannot grow on the server keeps its old pages, room again: ${hasRoomAgain}`, (t) =>
    World.run({ files: { db: DATABASE } }, async (world, cache) => {
      await cache.snapshot();
      await cache.goOffline();
      await cache.writeAt('db', PAGE_BYTES, pages('n', 200));
      const mine = await cache.read('db');
      let writesLeft = 1;
      world.hooks.beforeChange = (name) => {
        if (name === 'write' && writesLeft-- <= 0) throw new FsError('ENOSPC');
      };
      t.match(await cache.comeOnline(), [{ kind: 'refused' }]);
      t.ok(world.snapshot().db.startsWith(DATABASE));
      writesLeft = hasRoomAgain ? Infinity : 0;
      await (hasRoomAgain ? cache.vfs.sync() : discardRefused(cache));
      t.ok(world.snapshot().db.startsWith(hasRoomAgain ? mine : DATABASE));
      t.ok((await cache.read('db')) === world.snapshot().db, 'the cache shows the same');
    }),
  );
}

t.test('a truncation does not overtake the refused copy of its file', (t) =>
  World.run({ files: { log: 'old lines' } }, async (world, cache) => {
    await cache.snapshot();
    await cache.goOffline();
    await cache.write('log.1', 'old lines');
    await cache.write('log', 'new');
    world.hooks.beforeChange = (name) => {
      if (name === 'create') throw new FsError('ENOSPC');
    };
    t.equal(await discardRefused(cache), 'refused');
    t.strictSame([world.snapshot(), await cache.snapshot()], Array(2).fill({ log: 'old lines' }));
  }),
);
