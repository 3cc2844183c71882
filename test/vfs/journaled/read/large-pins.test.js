/** Pins of more nodes than are walked at a time. */
import { writeFileSync } from 'node:fs';
import t from 'tap';
import { SLICE_NODES } from '../../../../dist/vfs/journaled/read/tree-walk.js';
import { World } from '../../../simulation/world.js';
import { between } from '../../../support/assertions.js';
import { manyFiles } from '../../../support/scratch.js';

const COUNT = 3500;
const below = (folder, files) => Object.entries(files).map(([path, content]) => [`${folder}/${path}`, content]);
const files = Object.fromEntries([...below('p', manyFiles(COUNT, 1200)), ['p/d2/deep/er/f', 'deep'], ['q/f', 'other']]);

t.test('a large pin is walked in slices, misses nothing that moves meanwhile, and queues no file that is whole', (t) =>
  World.run({ files }, async (world, cache) => {
    const { pinner } = cache.vfs.parts;
    const { nodes } = cache.store;
    t.hasStrict(await pinner.pin('p', () => {}), { files: COUNT + 1, missingBytes: 0, unlistedFolders: 0 });
    await pinner.pin('q', () => {});
    const pinned = nodes.pinnedInos();

    const found = t.capture(nodes, 'find', nodes.find);
    const fetches = t.capture(pinner, 'next', pinner.next);
    const refreshing = pinner.refresh();
    await world.pause(0);
    between(
      t,
      new Set(found().map(({ args }) => args[0])).size,
      1,
      2 * SLICE_NODES + 10,
      'nodes before the next event',
    );
    await refreshing;
    await world.pause(10);
    t.equal(fetches().length, 0);

    await cache.goOffline();
    const again = pinner.refresh();
    await world.pause(0);
    await cache.rename('p/d2/deep/er', 'p/er');
    await again;
    t.strictSame(nodes.pinnedInos(), pinned, 'a folder moved from ahead of the walk to behind it');

    await pinner.unpin('p');
    t.equal(nodes.pinnedInos().length, 2);
  }),
);

t.test('a gap costs a pin only what has changed, unless it interrupted a fetch', (t) =>
  World.run({ files }, async (world, cache) => {
    const { pinner } = cache.vfs.parts;
    const { nodes } = cache.store;
    await pinner.pin('p', () => {});
    await cache.read('q/f');
    await cache.goOffline();
    world.outside((at) => writeFileSync(at('p/d2/deep/er/f'), 'changed'));
    await cache.write('q/p', 'named as the pin is');
    const found = t.capture(nodes, 'find', nodes.find);
    await cache.comeOnline();
    between(t, new Set(found().map(({ args }) => args[0])).size, 1, 20, 'nodes looked at');
    t.hasStrict(await pinner.states(), [{ missingBytes: 0 }]);

    world.hooks.beforeRead = () => cache.wire.cut();
    world.outside((at) => writeFileSync(at('p/large'), 'l'.repeat(3 << 20)));
    await world.pause(1000);
    t.ok((await pinner.states())[0].missingBytes > 0, 'the link broke during the fetch');
    world.hooks.beforeRead = () => {};
    await cache.comeOnline();
    t.hasStrict(await pinner.states(), [{ files: COUNT + 2, missingBytes: 0 }]);

    await cache.goOffline();
    await cache.rename('p/d2/deep', 'q/deep');
    const marked = nodes.pinnedInos().length;
    await cache.comeOnline();
    t.equal(nodes.pinnedInos().length, marked - 3, 'what was moved out is let go');
  }),
);
