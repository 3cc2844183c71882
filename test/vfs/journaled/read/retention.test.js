import * as fs from 'node:fs';
import t from 'tap';
import { RETAIN_IN_GAP_MS } from '../../../../dist/controller/tracking/retained-files.js';
import { MAX_RETAINED_FILES } from '../../../../dist/journal/retention.js';
import { World } from '../../../simulation/world.js';

const BYTES = 600_000;
const FILES = { 'team/file': 'a'.repeat(BYTES), 'out/': '' };
/** The file is too large to be rescued, so its end always comes from the controller. */
const settings = { prefetch: false, limit: { bytes: 1 << 20 } };

function heldBy(world) {
  const pathOf = (fd) => (fs.lstatSync(fd, { throwIfNoEntry: false }) ? fs.readlinkSync(fd) : '');
  const paths = fs.readdirSync('/proc/self/fd').map((fd) => pathOf(`/proc/self/fd/${fd}`));
  return paths.filter((path) => path.startsWith(`${world.export}/`)).length;
}

/** Opens the file as a kernel does. Resolves to a function that gives its last byte, or the code of the error. */
async function open(world, cache, path = 'team/file') {
  const ino = await cache.ino(path);
  cache.vfs.hold(ino);
  await world.pause(50);
  const readEnd = () => cache.vfs.read(ino, BYTES - 1, 1).then(String, (error) => error.code);
  return Object.assign(readEnd, { close: () => cache.vfs.forget(ino, 1) });
}

const withOpenFile = (name, body) =>
  t.test(name, (t) =>
    World.run({ files: FILES, settings }, async (world, cache) => body(t, world, cache, await open(world, cache))),
  );
const remove = (at) => fs.rmSync(at('team/file'));

withOpenFile('a removed file is held until it is closed', async (t, world, cache, file) => {
  world.outside(remove);
  t.equal(await file(), 'a', 'also before the journal has told of the removal');
  await cache.vfs.sync();
  t.same([await cache.list('team'), await file(), heldBy(world)], [[], 'a', 1]);
  file.close();
  await world.pause(50);
  t.equal(heldBy(world), 0);
});

withOpenFile(
  'a file that was written to before its removal gives none of its new bytes',
  async (t, world, cache, file) => {
    await cache.goOffline();
    const { atime, mtime } = fs.statSync(`${world.export}/team/file`);
    world.outside((at) => fs.writeFileSync(at('team/file'), 'b'.repeat(BYTES)));
    world.outside((at) => fs.utimesSync(at('team/file'), atime, mtime));
    await world.pause(50);
    world.outside(remove);
    await cache.comeOnline();
    t.equal(await file(), 'ESTALE');
  },
);

withOpenFile('nor does one that is written to afterwards', async (t, world, cache, file) => {
  const fd = fs.openSync(`${world.export}/team/file`, 'r+');
  world.outside(remove);
  await cache.vfs.sync();
  fs.writeSync(fd, 'b', BYTES - 1);
  fs.closeSync(fd);
  t.equal(await file(), 'ESTALE');
});

withOpenFile('a gap keeps the file for a limited time', async (t, world, cache, file) => {
  await cache.goOffline();
  world.outside(remove);
  await world.pause(60_000);
  await cache.comeOnline();
  await world.pause(60_000);
  t.equal(await file(), 'a');
  cache.kill();
  for (let half = 0; half < 2; half++) await world.pause(RETAIN_IN_GAP_MS / 2 - 30_000);
  t.equal(heldBy(world), 1);
  await world.pause(90_000);
  t.equal(heldBy(world), 0);
});

withOpenFile('a new mount of the cache frees what the last one had open', async (t, world, cache) => {
  cache.kill();
  await cache.start();
  await world.pause(40_000);
  t.equal(heldBy(world), 0);
});

withOpenFile('a restarted controller is asked again', async (t, world, cache, file) => {
  world.killController();
  await world.startController();
  await cache.vfs.sync();
  world.outside(remove);
  await cache.vfs.sync();
  t.equal(await file(), 'a');
});

withOpenFile('removed files take no more room than is free', async (t, world, cache, file) => {
  const space = await world.tree.diskSpace();
  world.tree.diskSpace = async () => ({ ...space, availableBlocks: 10n });
  await world.pause(15_000);
  t.equal(heldBy(world), 1, 'a file with a name takes none');
  world.outside(remove);
  await world.pause(15_000);
  t.same([heldBy(world), await file()], [0, 'ESTALE']);
});

t.test('a cache gets a limited number of descriptors', (t) => {
  const names = Array.from({ length: MAX_RETAINED_FILES + 9 }, (_, index) => `${index}`);
  return World.run({ files: Object.fromEntries(names.map((name) => [name, ''])) }, async (world, cache) => {
    await cache.list('');
    const ids = cache.store.entries.list(1).map(({ ino }) => cache.store.nodes.get(ino).id);
    const retain = (some) => cache.vfs.context.link.session.retain({ ids: some, released: [] });
    await t.rejects(retain(ids), { code: 'EINVAL' });
    for (const some of [ids.slice(0, 20), ids.slice(20)]) await retain(some);
    t.equal(heldBy(world), MAX_RETAINED_FILES);
  });
});

t.test('a confined cache reads nothing of a file that lives on outside', (t) =>
  World.run({ files: FILES, settings }, async (world, whole) => {
    const peer = { keyId: 'team', readOnly: false, folder: ['team'] };
    const confined = await Object.assign(world.addCache(settings), { peer }).start();
    await whole.list('out');
    const file = await open(world, confined, 'file');
    world.outside((at) => fs.renameSync(at('team/file'), at('out/file')));
    await confined.vfs.sync();
    t.equal(await file(), 'ESTALE');
    world.outside((at) => fs.rmSync(at('out/file')));
    t.equal(await file(), 'a', 'once it has no name, its unchanged bytes are no secret');
  }),
);
