import { existsSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { World } from '../../../simulation/world.js';

t.test("a mode that is set before a new file has an id is not taken for the server's", (t) =>
  World.run({ files: { other: 'base' } }, async (world, cache) => {
    await cache.read('other');
    await cache.create('new');
    while (!existsSync(join(world.export, 'new'))) await world.pause(1);
    // The creation is acknowledged, and nothing more arrives.
    cache.wire.losing.add('up');
    await cache.change('new', { mode: 0o663 });
    await world.pause(100);
    await cache.goOffline();
    await cache.append('new', 'keeps the two changes apart');
    await cache.change('new', { mode: 0o651 });
    // The same edit on both sides has the oplog settled.
    await cache.write('other', 'edited');
    world.outside(() => writeFileSync(join(world.export, 'other'), 'edited'));
    t.strictSame(await cache.comeOnline(), []);
    t.equal(statSync(join(world.export, 'new')).mode & 0o777, 0o651);
  }),
);
