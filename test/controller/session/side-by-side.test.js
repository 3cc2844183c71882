import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { World } from '../../simulation/world.js';
import { between } from '../../support/assertions.js';
import { addHangingDisk, hangNext } from '../../support/hanging-disk.js';
import { Rig } from '../../support/rig.js';
import { manyFiles, plant } from '../../support/scratch.js';

const files = { 'here/f': 'old', 'there/deep/er/g': 'elsewhere' };
const settings = { prefetch: false };

const calls = {
  write: (cache) => cache.write('here/f', 'new'),
  create: (cache) => cache.write('here/new', 'new'),
  unlink: (cache) => cache.remove('here/f'),
  rename: (cache) => cache.rename('here/f', 'here/moved'),
};

for (const [call, change] of Object.entries(calls)) {
  t.test(`another cache is answered while a ${call} hangs, and sees its outcome afterwards`, (t) =>
    World.run({ files, caches: 2, settings }, async (world, a, b) => {
      const hanging = hangNext(world, call);
      await change(a);
      const resume = await hanging;
      t.equal(await b.read('there/deep/er/g'), 'elsewhere');
      const reading = b.snapshot();
      await world.pause(500);
      resume();
      await Promise.allSettled([reading]);
      t.strictSame([await a.vfs.sync(), await b.vfs.sync()], [[], []]);
      t.strictSame([await a.snapshot(), await b.snapshot()], [world.snapshot(), world.snapshot()]);
    }),
  );
}

t.test('a file that a hanging write is changing is not read meanwhile', (t) =>
  World.run({ files: { f: 'o'.repeat(100_000) }, caches: 2, settings }, async (world, a, b) => {
    await b.stat('f');
    const hanging = hangNext(world, 'write');
    await a.write('f', 'n'.repeat(100_000));
    const resume = await hanging;
    let isAnswered = false;
    const reading = b.read('f').finally(() => (isAnswered = true));
    await world.pause(500);
    t.notOk(isAnswered);
    resume();
    await reading;
    await a.vfs.sync();
    await b.vfs.sync();
    t.ok((await b.read('f')) === 'n'.repeat(100_000));
  }),
);

t.test('a folder that is renamed on the server while a write hangs keeps its files', (t) =>
  World.run({ files, caches: 2, settings }, async (world, a, b) => {
    const ino = await b.ino('there/deep/er/g');
    const hanging = hangNext(world, 'write');
    await a.write('here/f', 'new');
    const resume = await hanging;
    world.outside((at) => renameSync(at('there/deep'), at('there/moved')));
    const reading = b.vfs.read(ino, 0, 100);
    reading.catch(() => {});
    await world.pause(500);
    resume();
    t.equal(String(await reading), 'elsewhere');
    await b.vfs.sync();
    t.equal(await b.ino('there/moved/er/g'), ino);
  }),
);

t.test('a restarted controller answers before its scan has ended', (t) =>
  World.run({ files: { ...files, ...manyFiles(600, 2) }, settings }, async (world, cache) => {
    for (let index = 0; index < 300; index++) await cache.snapshot(`d${index}`);
    cache.kill();
    await world.stopController();
    writeFileSync(`${world.export}/d150/f300`, 'changed');
    let listings = 0;
    world.hooks.delay = (name) => name === 'names' && (listings++, world.pause(100));
    await world.startController();
    await cache.start();
    t.equal(await cache.read('there/deep/er/g'), 'elsewhere');
    t.equal(
      await (await world.addCache(settings).start()).read('d299/f599'),
      'file 599\n',
      'a new cache is answered too',
    );
    t.ok(listings < 200, 'the scan has yet to list most of the folders');
    await cache.vfs.sync();
    t.strictSame(await cache.snapshot(), world.snapshot());
  }),
);

t.test('a cache that was answered during a scan keeps its journal if the controller stops before the scan ends', (t) =>
  World.run({ files: { ...files, ...manyFiles(100, 2) }, settings }, async (world, cache) => {
    for (let index = 0; index < 50; index++) await cache.snapshot(`d${index}`);
    await cache.vfs.sync();
    await world.stopController();
    await world.pause(10);
    writeFileSync(`${world.export}/added`, 'new');
    world.hooks.delay = (name) => name === 'names' && world.pause(1000);
    await world.startController();
    while (cache.vfs.status().state === 'offline') await world.pause(100);
    t.equal(await cache.read('there/deep/er/g'), 'elsewhere');
    const { offset, maxSeenHead } = cache.store.header.fields;
    t.ok(maxSeenHead > offset, 'the answer came ahead of any page');
    await world.stopController();
    await world.pause(10);
    world.hooks.delay = () => {};
    await world.startController();
    between(t, await cache.requestsDuring(() => cache.vfs.sync()), 1, 10, 'requests, for 50 cached folders');
    t.strictSame(await cache.snapshot(), world.snapshot());
  }),
);

async function rigWithHangingDisk(t) {
  const rig = new Rig(t);
  plant(rig.export, files);
  const disk = await addHangingDisk(rig, { f: 'slow' });
  await rig.serve([]);
  for (let count = 0; count < 2; count++) await (await rig.addClient(['--prefetch', 'off'])).mount();
  await rig.sh('stat $M/slow $M2/there');
  return { rig, disk };
}

t.test('on real mounts, a disk that hangs holds up only the mount that uses it', async (t) => {
  const { rig, disk } = await rigWithHangingDisk(t);
  disk.hang();
  let isAnswered = false;
  const reading = rig.sh('touch $T/began; cat $M/slow/f').finally(() => (isAnswered = true));
  const read = await rig.sh('until [ -e $T/began ]; do sleep 0.02; done; sleep 0.3; cat $M2/there/deep/er/g');
  t.strictSame([read, isAnswered], ['elsewhere', false]);
  disk.resume();
  t.equal(await reading, 'slow');
});

t.test('on real mounts, one writes and syncs while the write of another hangs', async (t) => {
  const { rig, disk } = await rigWithHangingDisk(t);
  const hanging = disk.hangAt('-hangs');
  await rig.sh('echo -hangs >>$M/slow/f');
  await hanging;
  t.equal(await rig.sh('echo new >$M2/here/f; sync $M2/here/f; cat $S/here/f'), 'new');
  t.equal(readFileSync(`${disk.folder}/f`, 'utf8'), 'slow');
  disk.resume();
  t.strictSame([await rig.first.sync(), await rig.sh('cat $S/slow/f')], [[], 'slow-hangs']);
});

t.test('on real mounts, a flush that meets the hanging disk holds up no read or write', async (t) => {
  const { rig, disk } = await rigWithHangingDisk(t);
  const hanging = disk.hangAt('-hangs');
  await rig.sh('echo -hangs >$M/slow/f');
  await hanging;
  // The truncation ahead of the write is flushed within a second.
  await rig.sh('sleep 1.5; echo new >$M2/here/new; until [ -s $S/here/new ]; do sleep 0.02; done');
  t.equal(await rig.sh('cat $M2/there/deep/er/g'), 'elsewhere');
  t.equal(readFileSync(`${disk.folder}/f`, 'utf8'), '');
  disk.resume();
  t.strictSame([await rig.first.sync(), await rig.sh('cat $S/slow/f')], [[], '-hangs']);
});
