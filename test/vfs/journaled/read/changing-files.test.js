import * as fs from 'node:fs';
import t from 'tap';
import { World } from '../../../simulation/world.js';

const MiB = 1 << 20;
const FILES = { 'd/log': 'l'.repeat(2 * MiB), 'd/quiet': 'q'.repeat(MiB) };
const run = (body) => World.run({ files: FILES, delayMs: 250 }, body);

/** Appends a line whenever the controller reads, so that no two parts of the log are of one version. */
function keepAppending(world) {
  world.hooks.beforeRead = () => world.outside((at) => fs.appendFileSync(at('d/log'), 'line\n'));
  return () => (world.hooks.beforeRead = () => {});
}

const pin = (cache) => cache.vfs.parts.pinner.pin('d', () => {});

t.test('a pinned file that keeps changing does not starve sync, and is whole soon after it has stopped', (t) =>
  run(async (world, cache) => {
    await pin(cache);
    const stop = keepAppending(world);
    world.hooks.beforeRead();
    t.same(await cache.vfs.sync(), []);
    t.hasStrict((await cache.vfs.parts.pinner.states())[0], { outdated: ['d/log'], missingBytes: 0 });
    stop();
    await world.pause(10_000);
    await cache.goOffline();
    t.ok((await cache.read('d/log')) === world.snapshot()['d/log']);
    t.same((await cache.vfs.parts.pinner.states())[0].outdated, []);
  }),
);

t.test('a new pin of a log that never rests holds it as it was at some moment', (t) =>
  run(async (world, cache) => {
    keepAppending(world);
    t.hasStrict(await pin(cache), { outdated: ['d/log'], missingBytes: 0 });
    await cache.goOffline();
    t.ok(/^(line\n)+$/.test((await cache.read('d/log')).replace(FILES['d/log'], '')));
  }),
);

t.test('a new pin keeps the rest, and names a file that is never the same twice', (t) =>
  run(async (world, cache) => {
    let count = 0;
    world.hooks.beforeRead = () => world.outside((at) => fs.writeFileSync(at('d/log'), `${count++}`, { flag: 'r+' }));
    t.same((await pin(cache)).unfetched, [{ path: 'd/log', reason: 'it keeps changing' }]);
    await cache.goOffline();
    t.ok((await cache.read('d/quiet')) === FILES['d/quiet']);
  }),
);

t.test('a pin waits for a short burst of changes to end', (t) =>
  run(async (world, cache) => {
    world.time.after(3000, keepAppending(world));
    t.hasStrict(await pin(cache), { missingBytes: 0 });
  }),
);

t.test('a pinned folder that keeps getting new files starves neither sync nor pin', (t) =>
  run(async (world, cache) => {
    let [count, isOver] = [0, false];
    const adding = (async () => {
      for (; !isOver; await world.pause(200)) world.outside((at) => fs.writeFileSync(at(`d/${count++}`), 'new'));
    })();
    await pin(cache);
    const due = count;
    await cache.vfs.sync();
    await cache.goOffline();
    isOver = true;
    await adding;
    for (let name = 0; name < due; name++) t.equal(await cache.read(`d/${name}`), 'new');
  }),
);

t.test('a pinned file whose fetch meets a conflicting edit is completed afterwards', (t) =>
  run(async (world, cache) => {
    await cache.list('d');
    await cache.goOffline();
    await cache.append('d/log', 'ours');
    world.outside((at) => fs.appendFileSync(at('d/log'), 'theirs'));
    await t.rejects(pin(cache), /the rest is fetched when it is back/);
    // The write is held back, as behind a long upload, so that the fetch comes first.
    const { writeback } = cache.vfs.parts;
    writeback.ship = () => {};
    cache.wire.up();
    await world.pause(4000);
    delete writeback.ship;
    t.hasStrict(await cache.vfs.sync(), [{ kind: 'both' }]);
    t.hasStrict(await cache.vfs.parts.pinner.states(), [{ files: 3, missingBytes: 0 }]);
  }),
);
