/** While a removal is unsent, the cache hides the names that the server gives to the file. */
import * as fs from 'node:fs';
import t from 'tap';
import { World } from '../../../simulation/world.js';

t.test('an earlier hidden name shows again, although the file has lost all its others', (t) =>
  World.run({ files: { f: 'base', 'd/other': '', 'e/other': '' } }, async (world, cache) => {
    await cache.snapshot();
    const { writeback } = cache.vfs.parts;
    writeback.holdBack();
    await cache.remove('f');
    const steps = [
      (at) => fs.appendFileSync(at('f'), ' and theirs'),
      (at) => fs.linkSync(at('f'), at('d/first')),
      (at) => fs.linkSync(at('f'), at('e/last')),
      (at) => ['f', 'e/last'].forEach((path) => fs.unlinkSync(at(path))),
    ];
    for (const step of steps) {
      world.outside(step);
      await world.pause(500);
    }
    await cache.goOffline();
    writeback.allowShipping();
    await cache.comeOnline();
    await cache.vfs.sync();
    t.strictSame(await cache.snapshot(), world.snapshot());
  }),
);
