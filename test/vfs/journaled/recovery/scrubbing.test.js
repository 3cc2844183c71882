import * as fs from 'node:fs';
import t from 'tap';
import { World } from '../../../simulation/world.js';
import { KEEPS_ALL, KEEPS_ONLY_BYTES, reboot } from './cuts.js';

const MiB = 1 << 20;
const FILES = { small: 'old!', large: 'l'.repeat(3 * MiB), untouched: 'u'.repeat(MiB) };

function patch(path, position, text) {
  const fd = fs.openSync(path, 'r+');
  fs.writeSync(fd, text, position);
  fs.closeSync(fd);
}

/** The cache holds all the files, and is offline. They are too old to be suspect after a cut. */
const run = (body, settings) =>
  World.run({ files: FILES, mayLosePower: true, settings }, async (world, cache) => {
    await cache.snapshot();
    await world.pause(31_000);
    await cache.write('later', '');
    await world.pause(62_000);
    await cache.goOffline();
    await body(world, cache);
  });

async function patchAndCut(world) {
  world.outside((at) => {
    patch(at('small'), 0, 'new!');
    patch(at('large'), 2.5 * MiB, 'new!');
  });
  await reboot(world, KEEPS_ONLY_BYTES);
}

async function agrees(t, world, cache) {
  const [ours, theirs] = [await cache.snapshot(), world.snapshot()];
  t.same([theirs.small, theirs.large.indexOf('new!')], ['new!', 2.5 * MiB], 'the bytes outlived the cut');
  t.same(
    Object.keys(theirs).filter((path) => ours[path] !== theirs[path]),
    [],
  );
}

for (const strict of [false, true]) {
  t.test(`bytes that outlived a cut without their times show after sync${strict ? ', under strict' : ''}`, (t) =>
    run(
      async (world, cache) => {
        await patchAndCut(world);
        const { bytes } = cache.wire;
        await cache.comeOnline();
        await agrees(t, world, cache);
        t.ok(cache.wire.bytes - bytes < MiB / 4, 'equal bytes are not fetched');
      },
      { strict },
    ),
  );
}

t.test('they show in a file that was edited offline, too', (t) =>
  run(async (world, cache) => {
    await cache.append('large', 'ours');
    await patchAndCut(world);
    t.same(await cache.comeOnline(), []);
    await agrees(t, world, cache);
    t.ok(world.snapshot().large.endsWith('ours'));
  }),
);

t.test('a scrub goes on after a lost link and a kill of the mount', (t) =>
  run(async (world, cache) => {
    await patchAndCut(world);
    cache.wire.delayMs = () => 50;
    for (const interrupt of [() => cache.goOffline(), () => cache.kill()]) {
      cache.wire.up();
      await cache.vfs.context.link.connectNow();
      t.equal(cache.vfs.status().state, 'syncing');
      await interrupt();
    }
    await cache.start();
    await cache.vfs.sync();
    await agrees(t, world, cache);
  }),
);

t.test('files that pass the scrub stay readable offline', (t) =>
  run(async (world, cache) => {
    await reboot(world, KEEPS_ALL);
    await cache.comeOnline();
    await cache.goOffline();
    for (const [path, content] of Object.entries(FILES)) t.ok((await cache.read(path)) === content, path);
  }),
);

t.test('an orderly reboot costs no scrub, nor does a kill of the controller', (t) =>
  run(async (world, cache) => {
    const requestsToReturn = async () => {
      const requests = await cache.requestsDuring(() => cache.comeOnline());
      await cache.goOffline();
      return requests;
    };
    const usual = await requestsToReturn();
    world.killController();
    await world.startController();
    t.equal(await requestsToReturn(), usual);
    await world.stopController();
    world.disk.cut(KEEPS_ALL);
    await world.startController();
    t.equal(await requestsToReturn(), usual);
    await reboot(world, KEEPS_ALL);
    t.ok((await requestsToReturn()) > usual, 'a power cut does');
  }),
);
