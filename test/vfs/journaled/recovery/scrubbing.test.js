import * as fs from 'node:fs';
import t from 'tap';
import { FsError } from '../../../../dist/base/errors.js';
import { World } from '../../../simulation/world.js';
import { KEEPS_ALL, KEEPS_ONLY_BYTES, reboot } from '../../../simulation/cuts.js';

const MiB = 1 << 20;
const FILES = { small: 'old!', large: 'l'.repeat(3 * MiB), untouched: 'u'.repeat(MiB) };

const failing = (code) => () => {
  throw new FsError(code);
};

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

async function patchAndCut(world, pauseMs = 0) {
  world.outside((at) => {
    patch(at('small'), 0, 'new!');
    patch(at('large'), 2.5 * MiB, 'new!');
  });
  await world.pause(pauseMs);
  await reboot(world, KEEPS_ONLY_BYTES);
}

async function comeOnlineUnscrubbed(world, cache) {
  await world.pause(1000);
  world.hooks.beforeRead = failing('EIO');
  await cache.comeOnline();
  world.hooks.beforeRead = () => {};
}

async function agrees(t, world, cache) {
  const [ours, theirs] = [await cache.snapshot(), world.snapshot()];
  t.same([theirs.small.slice(0, 4), theirs.large.indexOf('new!')], ['new!', 2.5 * MiB], 'the bytes outlived the cut');
  t.same(
    Object.keys(theirs).filter((path) => ours[path] !== theirs[path]),
    [],
  );
}

t.test('bytes that outlived a cut without their times show after sync', (t) =>
  run(async (world, cache) => {
    await patchAndCut(world);
    const { bytes } = cache.wire;
    await cache.comeOnline();
    await agrees(t, world, cache);
    t.ok(cache.wire.bytes - bytes < MiB / 4, 'equal bytes are not fetched');
  }),
);

t.test('under strict they show at once', (t) =>
  run(
    async (world, cache) => {
      await patchAndCut(world);
      cache.wire.delayMs = () => 50;
      cache.wire.up();
      await cache.vfs.context.link.connectNow();
      t.equal(await cache.read('small'), 'new!');
      await agrees(t, world, cache);
    },
    { strict: true },
  ),
);

for (const pauseMs of [0, 100]) {
  t.test(`an offline change is a conflict with such bytes, written ${pauseMs} ms before the cut`, (t) =>
    run(async (world, cache) => {
      await cache.write('small', 'ours');
      await cache.remove('large');
      await cache.append('untouched', ' ours');
      await patchAndCut(world, pauseMs);
      t.same((await cache.comeOnline()).map(({ kind }) => kind).sort(), ['both', 'kept']);
      await agrees(t, world, cache);
    }),
  );
}

t.test('a scrub leaves a conflict copy all of its base', (t) =>
  run(async (world, cache) => {
    await cache.append('small', ' ours');
    await reboot(world, KEEPS_ALL, (at) => patch(at('small'), 0, 'new!'));
    // The write is held back, as behind a long upload.
    const { writeback } = cache.vfs.parts;
    writeback.ship = () => {};
    cache.wire.up();
    await world.pause(10_000);
    delete writeback.ship;
    t.ok(cache.store.unscrubbed.isEmpty && cache.vfs.status().pendingOps > 0, 'the scrub came first');
    const [{ copyPath }] = await cache.vfs.sync();
    t.hasStrict(world.snapshot(), { small: 'new!', [copyPath]: 'old! ours' });
  }),
);

t.test('they show in a file whose write the server refuses', (t) =>
  run(async (world, cache) => {
    await patchAndCut(world);
    await comeOnlineUnscrubbed(world, cache);
    world.hooks.beforeChange = failing('ENOSPC');
    await cache.append('small', ' ours');
    t.hasStrict(await cache.vfs.sync(), [{ kind: 'refused' }]);
    t.equal(await cache.read('small'), 'new! ours');
  }),
);

t.test('a file that the server cannot read keeps its bytes, and the next sync tries again', (t) =>
  run(async (world, cache) => {
    await patchAndCut(world);
    await comeOnlineUnscrubbed(world, cache);
    t.equal(await cache.read('small'), 'old!');
    t.ok(cache.vfs.status().unscrubbed > 0, 'the status tells of it');
    await cache.vfs.sync();
    t.equal(cache.vfs.status().unscrubbed, 0);
    await agrees(t, world, cache);
  }),
);

t.test('a scrub passes over holes and uncached parts', (t) =>
  World.run({}, async (world, cache) => {
    await cache.write('sparse', 'start');
    await cache.writeAt('sparse', 2 ** 40, 'end');
    await cache.vfs.sync();
    cache.store.extents.cut(await cache.ino('sparse'), { start: 2 ** 39, end: 2 ** 40 });
    const usual = await cache.requestsDuring(() => cache.vfs.sync());
    cache.store.unscrubbed.addAll();
    t.equal((await cache.requestsDuring(() => cache.vfs.sync())) - usual, 2);
  }),
);

t.test('a scrub of a large file advances over a link that keeps breaking', (t) =>
  World.run({ files: { f: 'f'.repeat(20 * MiB) } }, async (world, cache) => {
    await cache.read('f');
    await cache.vfs.sync();
    cache.store.unscrubbed.addAll();
    cache.wire.delayMs = () => 50;
    for (let sessions = 0; sessions < 3; sessions++) {
      await cache.goOffline();
      cache.wire.up();
      await cache.vfs.context.link.connectNow();
      await world.pause(150);
    }
    t.ok(cache.store.unscrubbed.isEmpty);
  }),
);

t.test('they show in a file that was edited before the scrub reached it, too', (t) =>
  run(async (world, cache) => {
    await patchAndCut(world);
    await comeOnlineUnscrubbed(world, cache);
    for (const path of ['small', 'large']) await cache.append(path, ' ours');
    t.same(await cache.vfs.sync(), []);
    await agrees(t, world, cache);
    t.equal(await cache.read('small'), 'new! ours');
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

const SAVES_OF_UPLOADED_FILES = {
  'a download that goes on after the cut': async (cache) => {
    await cache.append('part', ' and the rest');
    await cache.rename('part', 'small');
    return { small: 'the start and the rest' };
  },
  'a file whose other name is replaced too': async (cache) => {
    await cache.rename('one', 'small');
    await cache.write('one', 'new one');
    await cache.rename('later', 'other');
    return { small: 'linked', one: 'new one', other: '' };
  },
};
for (const [title, save] of Object.entries(SAVES_OF_UPLOADED_FILES)) {
  t.test(`a crash of the server makes no conflict of ${title}`, (t) =>
    run(async (world, cache) => {
      await cache.comeOnline();
      await cache.write('part', 'the start');
      await cache.write('one', 'linked');
      await cache.link('one', 'other');
      await cache.vfs.sync();
      await cache.goOffline();
      await reboot(world, KEEPS_ALL);
      const expected = await save(cache);
      t.same(await cache.comeOnline(), []);
      t.hasStrict(world.snapshot(), expected);
    }),
  );
}

t.test('a download that a program on the server overwrote before the cut is still a conflict', (t) =>
  run(async (world, cache) => {
    await cache.comeOnline();
    await cache.write('part', 'the start');
    await cache.vfs.sync();
    await cache.goOffline();
    world.outside((at) => patch(at('part'), 0, 'THE'));
    await reboot(world, KEEPS_ONLY_BYTES);
    await SAVES_OF_UPLOADED_FILES['a download that goes on after the cut'](cache);
    t.not((await cache.comeOnline()).length, 0);
    const versions = Object.values(world.snapshot());
    t.ok(versions.includes('THE start') && versions.includes('the start and the rest'));
  }),
);
