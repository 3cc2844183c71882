import { randomBytes } from 'node:crypto';
import { appendFileSync, readFileSync, writeFileSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import t from 'tap';
import { World } from '../../../simulation/world.js';
import { between } from '../../../support/assertions.js';
import { manyFiles } from '../../../support/scratch.js';

const MiB = 1 << 20;
const ROUND_TRIP_MS = 100;
const PREFETCH = { prefetch: true };

/** Five levels, 121 folders and 605 files. */
function tree(prefix = 'tree/', depth = 4) {
  const files = Object.fromEntries([...'abcde'].map((name) => [`${prefix}${name}`, `${prefix}${name}\n`.repeat(100)]));
  return depth === 0 ? files : Object.assign(files, ...[...'xyz'].map((name) => tree(`${prefix}${name}/`, depth - 1)));
}

/** Time is simulated, so this counts the waits for the link and nothing else. */
async function roundTripsOf(world, cache, work) {
  const startMs = world.time.now;
  await work(cache);
  return (world.time.now - startMs) / ROUND_TRIP_MS;
}

function acrossLink(name, { files, settings = PREFETCH }, body) {
  t.test(name, (t) =>
    World.run({ files, caches: 0 }, async (world) => {
      const cache = world.addCache(settings);
      cache.wire.delayMs = () => ROUND_TRIP_MS / 2;
      await cache.start();
      await body(t, cache, (work) => roundTripsOf(world, cache, work), world);
    }),
  );
}

acrossLink(
  'a small file is fetched, and one is stored, in one round trip',
  { files: { f: 'small' } },
  async (t, cache, roundTrips) => {
    t.equal(await roundTrips(() => cache.read('f')), 1);
    t.equal(await roundTrips(() => cache.write('g', 'small').then(() => cache.vfs.flush())), 1);
  },
);

acrossLink('a path is walked two names at a time', { files: tree() }, async (t, cache, roundTrips, world) => {
  t.equal(await roundTrips(() => cache.ino('tree/x/y/z')), 2);
  world.outside((path) => writeFileSync(path('tree/new'), ''));
  await world.pause(5000);
  t.equal(await cache.requestsDuring(async () => t.ok(await cache.find('tree/new'))), 0, 'and the journal covers both');
});

acrossLink('prefetch runs ahead of a tree walk', { files: tree() }, async (t, cache, roundTrips) => {
  const found = {};
  between(t, await roundTrips(() => cache.snapshot('tree', found)), 1, 15, 'round trips');
  t.hasStrict(found, tree());
});

acrossLink(
  'prefetch runs ahead of a program that reads a large folder',
  { files: manyFiles(6000, 6000) },
  async (t, cache, roundTrips) => {
    const found = {};
    between(t, await roundTrips(() => cache.snapshot('d0', found)), 1, 100, 'round trips');
    t.ok(isDeepStrictEqual(found, manyFiles(6000, 6000)), 'every file was read');
  },
);

acrossLink('a walk that reads nothing fetches no contents', { files: tree() }, async (t, cache, roundTrips) => {
  let folders = 0;
  const find = async (path) => {
    folders++;
    for (const name of await cache.list(path)) if ('xyz'.includes(name)) await find(`${path}/${name}`);
  };
  between(t, await roundTrips(() => find('tree')), 1, 10, 'round trips');
  between(t, cache.wire.bytes, 1, 250 << 10, 'bytes on the wire');
  t.equal(folders, 121);
});

acrossLink(
  'with prefetch off, only what is asked for is fetched',
  { files: tree(), settings: { prefetch: false } },
  async (t, cache, _, world) => {
    const look = async () => {
      for (const folder of ['tree', 'tree/x', 'tree/x/x']) await cache.list(folder);
      for (const name of 'ab') await cache.read(`tree/x/${name}`);
      await world.pause(5000);
    };
    t.equal(await cache.requestsDuring(look), 6);
  },
);

acrossLink(
  'reading one deep file prefetches nothing else',
  { files: { ...tree(), ...manyFiles(2000) } },
  async (t, cache, _, world) => {
    t.equal(await cache.requestsDuring(() => cache.read('tree/x/y/z/a').then(() => world.pause(5000))), 3);
  },
);

acrossLink(
  'a large file streams, and reading its first bytes does not fetch the rest',
  { files: { f: randomBytes(32 * MiB) } },
  async (t, cache, roundTrips, world) => {
    await cache.vfs.read(await cache.ino('f'), 0, 4096);
    await world.pause(5000);
    between(t, cache.wire.bytes, 4096, MiB, 'bytes on the wire');
    const readAll = async () => t.ok((await cache.readBytes('f')).equals(readFileSync(`${world.export}/f`)));
    between(t, await roundTrips(readAll), 1, 3, 'round trips');
  },
);

const randomFiles = (count, perFolder, bytes) =>
  Object.fromEntries(Object.keys(manyFiles(count, perFolder)).map((path) => [path, randomBytes(bytes)]));

acrossLink(
  'reading two folders does not prefetch their thirty siblings',
  { files: randomFiles(3200, 100, 16 << 10) },
  async (t, cache, _, world) => {
    for (const folder of ['d0', 'd1']) await cache.snapshot(folder);
    await world.pause(5000);
    between(t, cache.wire.bytes / MiB, 3, 16, 'MiB fetched to read 3 of 50');
  },
);

const SMALL_CACHE = { files: randomFiles(1000, 1000, 20 << 10), settings: { ...PREFETCH, limit: { bytes: 4 * MiB } } };
acrossLink('a small cache does not fetch the same bytes over and over', SMALL_CACHE, async (t, cache) => {
  await cache.snapshot('d0');
  between(t, cache.wire.bytes / MiB, 19.5, 23, 'MiB fetched to read 19.5');
});

const CROWDED = {
  files: { ...tree(), inUse: randomBytes(700 << 10) },
  settings: { ...PREFETCH, limit: { bytes: MiB } },
};
acrossLink('prefetch evicts nothing that is in use', CROWDED, async (t, cache, _, world) => {
  await cache.read('inUse');
  for (const folder of ['tree', 'tree/x', 'tree/y'])
    for (const name of (await cache.list(folder)).slice(0, 3)) await cache.read(`${folder}/${name}`);
  await world.pause(5000);
  t.equal(await cache.requestsDuring(() => cache.read('inUse')), 0);
});

acrossLink(
  'on a slow link, text is compressed both ways',
  { files: { f: 'some text\n'.repeat(MiB) } },
  async (t, cache, _, world) => {
    cache.wire.bytesPerMs = 2500;
    await cache.write('g', await cache.readBytes('f'));
    await cache.vfs.sync();
    t.equal(world.snapshot().g, world.snapshot().f);
    between(t, cache.wire.bytes, 1, 4 * MiB, 'bytes on the wire for 20 MiB');
  },
);

t.test('a prefetched listing hides no name that the journal reported first', async (t) => {
  const files = { 'w/f': '', 'w/log': '', 'x/y/old': '' };
  for (let busyMs = 0; busyMs < 200; busyMs += 30) {
    await World.run({ files, caches: 2, settings: PREFETCH }, async (world, a, b) => {
      await b.snapshot();
      await a.ino('w/f');
      a.wire.delayMs = () => 100;
      // A busy journal holds back the outcome of the append, and the answer to the lookup waits for that.
      const scribble = async () => {
        for (let count = 0; count < 300; count++) {
          world.outside((at) => appendFileSync(at('w/log'), 'x'));
          await world.pause(2);
        }
      };
      const scribbling = scribble();
      await world.pause(busyMs);
      await a.append('w/f', 'x');
      await world.pause(4);
      await Promise.all([scribbling, a.ino('x/y'), world.pause(105).then(() => b.write('x/y/new', ''))]);
      for (const cache of [b, a]) await cache.vfs.sync();
      t.strictSame(await a.list('x/y'), ['new', 'old']);
    });
  }
});

const LARGE_FILES = Object.fromEntries([...'abcdefgh'].map((name) => [name, randomBytes(128 << 10)]));

acrossLink(
  'work in the background that finds the link full of reads goes on when they end',
  { files: { ...LARGE_FILES, 'pinned/f': 'small' }, settings: { prefetch: false } },
  async (t, cache, _, world) => {
    const { reader, pinner } = cache.vfs.parts;
    await reader.resolve('pinned/f');
    const inos = await Promise.all(Object.keys(LARGE_FILES).map((name) => reader.resolve(name)));
    const reads = inos.map((ino) => reader.read(ino, 0, 128 << 10));
    const startMs = world.time.now;
    t.hasStrict(await pinner.pin('pinned', () => {}), { files: 1, missingBytes: 0 });
    t.equal((world.time.now - startMs) / ROUND_TRIP_MS, 2);
    await Promise.all(reads);
  },
);

acrossLink(
  'once the link is known, a large file comes in the first round trip, unless the last such file was left unread',
  { files: Object.fromEntries([...'abcd'].map((name) => [name, randomBytes(8 * MiB)])) },
  async (t, cache, roundTrips, world) => {
    const bytesOfFirstBlock = async (name) => {
      const before = cache.wire.bytes;
      await cache.vfs.read(await cache.ino(name), 0, 128 << 10);
      await world.pause(5000);
      return cache.wire.bytes - before;
    };
    await cache.readBytes('a');
    t.equal(await roundTrips(() => cache.readBytes('b')), 1);
    between(t, await bytesOfFirstBlock('c'), MiB, 9 * MiB, 'bytes for the first program that stops');
    between(t, await bytesOfFirstBlock('d'), 1, MiB, 'bytes for the next');
  },
);

acrossLink(
  'a file that the usual opening covers does not keep the next large one from coming at once',
  { files: { a: randomBytes(8 * MiB), small: randomBytes(200 << 10), b: randomBytes(8 * MiB) } },
  async (t, cache, roundTrips) => {
    for (const name of ['a', 'small']) await cache.readBytes(name);
    t.equal(await roundTrips(() => cache.readBytes('b')), 1);
  },
);
