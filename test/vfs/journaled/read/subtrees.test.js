import { mkdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { World } from '../../../simulation/world.js';
import { between } from '../../../support/assertions.js';
import { manyFiles } from '../../../support/scratch.js';

const ROUND_TRIP_MS = 100;
const NARROW = { 'top/a/b/c/d/e/f/file': 'deep', 'top/a/b/other': 'shallow' };
const FOLDERS = ['top', 'top/a', 'top/a/b', 'top/a/b/c', 'top/a/b/c/d', 'top/a/b/c/d/e', 'top/a/b/c/d/e/f'];

function acrossLink(files, body) {
  return World.run({ files, caches: 0 }, async (world) => {
    const cache = world.addCache({ prefetch: true });
    cache.wire.delayMs = () => ROUND_TRIP_MS / 2;
    await cache.start();
    await body(cache, world);
  });
}

async function roundTripsToDescend(cache, world) {
  const startMs = world.time.now;
  for (const folder of FOLDERS) await cache.list(folder);
  return (world.time.now - startMs) / ROUND_TRIP_MS;
}

t.test('a walk gets all levels of a narrow tree in one round trip', (t) =>
  acrossLink(NARROW, async (cache, world) => {
    t.equal(await roundTripsToDescend(cache, world), 2, 'after one for the top');
    world.outside((at) => writeFileSync(at('top/a/b/c/d/new'), ''));
    await world.pause(5000);
    const list = async () => t.strictSame(await cache.list('top/a/b/c/d'), ['e', 'new']);
    t.equal(await cache.requestsDuring(list), 0, 'and the journal covers them');
  }),
);

t.test('a controller without the capability is asked level by level', (t) =>
  acrossLink(NARROW, async (cache, world) => {
    const { header } = cache.vfs.context.store;
    header.update({ identity: header.fields.identity.replace('"subtrees"', '"other"') });
    t.equal(await roundTripsToDescend(cache, world), FOLDERS.length);
  }),
);

t.test('the listings that come unasked are bounded', (t) => {
  const files = Object.entries(manyFiles(2000, 50)).map(([path, text]) => [`top/a/${path}`, text]);
  return acrossLink(Object.fromEntries(files), async (cache) => {
    for (const folder of ['top', 'top/a']) await cache.list(folder);
    const { store } = cache.vfs.context;
    const folders = store.entries.list(await cache.ino('top/a'));
    between(t, folders.filter(({ ino }) => store.nodes.get(ino).listed).length, 4, 7, 'of 40 folders');
  });
});

t.test('listings that came unasked hide no change that crossed them', async (t) => {
  for (let delayMs = 0; delayMs <= 120; delayMs += 10) {
    await acrossLink(NARROW, async (cache, world) => {
      await cache.list('top');
      const change = () =>
        world.outside((at) => {
          mkdirSync(at('top/a/b/c/new'));
          rmSync(at('top/a/b/other'));
          renameSync(at('top/a/b/c/d/e'), at('top/a/moved'));
          writeFileSync(at('top/a/moved/f/file'), 'changed');
        });
      await Promise.all([cache.list('top/a'), world.pause(delayMs).then(change)]);
      await cache.vfs.sync();
      t.strictSame(await cache.snapshot(), world.snapshot());
    });
  }
});
