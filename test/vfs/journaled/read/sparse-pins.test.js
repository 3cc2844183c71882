import * as fs from 'node:fs';
import t from 'tap';
import { World } from '../../../simulation/world.js';

t.test('a pinned file gets its holes again if they are dropped while its data is on its way', (t) =>
  World.run({ delayMs: 50 }, async (world, cache) => {
    const { vfs, store } = cache;
    await vfs.parts.pinner.pin('', () => {});
    world.outside((at) => fs.writeFileSync(at('f'), 'data') ?? fs.truncateSync(at('f'), 200_000));
    const inoOf = () => store.entries.get({ folder: 1, name: 'f' });
    while (!inoOf() || !store.extents.firstZerosAfter(inoOf(), 0)) await world.pause(10);
    store.transaction(() => vfs.shared.merger.suspects.add(inoOf()));
    await vfs.sync();
    t.match(await vfs.parts.pinner.states(), [{ missingBytes: 0 }]);
  }),
);
