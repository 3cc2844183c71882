import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { World } from '../../../simulation/world.js';

t.test('a file that was saved and moved, and is removed during a round, does not end the session', async (t) => {
  // The link is slow enough for the removed node to be collected while the round waits for an answer.
  for (let afterMs = 0; afterMs < 8000; afterMs += 800) {
    await World.run({ files: { saved: 'base', other: 'base' }, delayMs: 400 }, async (world, cache) => {
      await cache.snapshot();
      await cache.goOffline();
      await cache.save('saved', 'new');
      await cache.rename('saved', 'moved');
      await cache.write('other', 'edited');
      world.outside(() => writeFileSync(join(world.export, 'other'), 'edited'));
      const dials = t.capture(cache.wire, 'dial', cache.wire.dial);
      const syncing = cache.comeOnline();
      await world.pause(afterMs);
      await cache.remove('moved');
      await syncing;
      await cache.vfs.sync();
      t.strictSame([dials().length, world.snapshot()], [1, { other: 'edited' }], `after ${afterMs} ms`);
    });
  }
});
