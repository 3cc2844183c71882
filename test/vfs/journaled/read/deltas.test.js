import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import t from 'tap';
import { Random } from '../../../simulation/random.js';
import { World } from '../../../simulation/world.js';
import { between } from '../../../support/assertions.js';
import { BASE, bytesDuring, KiB, LINE, MiB, spliced, withBase } from '../../../support/deltas.js';

function save(path, bytes) {
  fs.writeFileSync(`${path}.new`, bytes);
  fs.renameSync(`${path}.new`, path);
}

async function showsServers(t, world, cache) {
  await cache.vfs.sync();
  t.ok((await cache.readBytes('f')).equals(fs.readFileSync(`${world.export}/f`)), 'the cache shows the new bytes');
}

const EDITS = {
  'an append': (path) => fs.appendFileSync(path, LINE),
  'a patch': (path) => fs.writeFileSync(path, LINE, { flag: 'r+' }),
  'a touch': (path) => fs.utimesSync(path, 1, 1),
  'a truncation': (path) => fs.truncateSync(path, 3 * MiB + 5),
  'a save with an insertion': (path) => save(path, spliced(BASE, MiB + 9, 0)),
  'a save with a deletion': (path) => save(path, spliced(BASE, 5, 300 * KiB)),
  'a save with two insertions': (path) => save(path, spliced(spliced(BASE, 3 * MiB + 9, 0), 70_000, 0)),
  'a rewrite in place': (path) => fs.writeFileSync(path, spliced(BASE, 2 * MiB, 3)),
  'a save that keeps a backup': (path) => {
    fs.renameSync(path, `${path}~`);
    fs.writeFileSync(path, spliced(BASE, MiB, 0));
  },
};

const SITUATIONS = {
  online: { prefetch: true },
  'across a remount, without prefetch': { prefetch: false, isAway: true },
  'in strict mode': { prefetch: true, strict: true },
};

for (const [situation, { isAway, ...settings }] of Object.entries(SITUATIONS)) {
  for (const [name, edit] of Object.entries(EDITS)) {
    t.test(`${name} on the server costs about its own size, ${situation}`, (t) =>
      withBase(settings, async (world, cache) => {
        await cache.vfs.sync();
        const bytes = await bytesDuring(cache, async () => {
          if (isAway) cache.kill();
          world.outside((at) => edit(at('f')));
          await (isAway ? cache.start() : world.pause(100));
          await showsServers(t, world, cache);
        });
        between(t, bytes, 1, 256 * KiB, 'bytes on the wire');
        t.strictSame(cache.vfs.check(), { faults: [], damagedFiles: [] });
      }),
    );
  }
}

t.test("another mount's rewrite of a pinned file costs the change, and leaves no second copy", (t) =>
  withBase(
    { prefetch: true },
    async (world, cache, other) => {
      await cache.vfs.parts.pinner.pin('f', () => {});
      const bytes = await bytesDuring(cache, async () => {
        await other.save('f', spliced(BASE, MiB, 0));
        await other.vfs.sync();
        await cache.vfs.sync();
      });
      between(t, bytes, 1, 256 * KiB, 'bytes on the wire');
      t.equal(await cache.requestsDuring(() => cache.readBytes('f')), 0);
      await showsServers(t, world, cache);
      between(t, cache.store.database.usedBytes, BASE.length, 1.2 * BASE.length, 'the size of the cache');
    },
    2,
  ),
);

t.test('each new line of a followed log takes one small request', (t) =>
  withBase({ prefetch: true }, async (world, cache) => {
    const ino = await cache.ino('f');
    for (let size = BASE.length, count = 0; count < 5; count++, size += LINE.length) {
      let line, requests;
      const bytes = await bytesDuring(cache, async () => {
        world.outside((at) => fs.appendFileSync(at('f'), LINE));
        await world.pause(100);
        requests = await cache.requestsDuring(async () => (line = await cache.vfs.read(ino, size, 4096)));
      });
      t.strictSame([line, requests], [LINE, 1]);
      between(t, bytes, 1, 2 * KiB, 'bytes on the wire');
    }
  }),
);

t.test('old bytes are never served offline, and prune frees them', (t) =>
  withBase({}, async (world, cache) => {
    world.outside((at) => EDITS['a patch'](at('f')));
    await cache.vfs.sync();
    await cache.goOffline();
    await t.rejects(cache.readBytes('f'), { code: 'EIO' });
    t.hasStrict(await cache.vfs.shared.pruner.prune({ path: 'f' }, () => {}), { bytes: BASE.length, files: 1 });
    between(t, cache.store.database.usedBytes, 1, 200 * KiB, 'the size of the cache');
  }),
);

t.test('a basis is evicted before bytes that can be read', (t) =>
  World.run(
    {
      files: { old: randomBytes(2 * MiB), f: BASE, new: randomBytes(3 * MiB) },
      settings: { limit: { bytes: 8 * MiB } },
    },
    async (world, cache) => {
      for (const path of ['old', 'f']) await cache.readBytes(path);
      world.outside((at) => fs.truncateSync(at('f')));
      await cache.vfs.sync();
      await cache.readBytes('new');
      t.equal(await cache.requestsDuring(() => cache.readBytes('old')), 0);
    },
  ),
);

t.test('a file that begins as before and then differs does not flood a slow link', (t) =>
  World.run(
    { files: { f: Buffer.concat([BASE, randomBytes(8 * MiB)]) }, settings: { prefetch: true } },
    async (world, cache) => {
      await cache.readBytes('f');
      await cache.vfs.sync();
      cache.kill();
      world.outside((at) => fs.writeFileSync(at('f'), Buffer.concat([BASE, randomBytes(8 * MiB)])));
      Object.assign(cache.wire, { delayMs: () => 20, bytesPerMs: 500 });
      await cache.start();
      const { downloads } = cache.vfs.context.link.session;
      let [mostInFlight, isDone] = [0, false];
      const reading = showsServers(t, world, cache).finally(() => (isDone = true));
      for (; !isDone; await world.pause(100)) mostInFlight = Math.max(mostInFlight, downloads.inFlight);
      await reading;
      between(t, mostInFlight, 1, 2 * MiB, 'bytes in flight');
    },
  ),
);

t.test('a damaged basis is fetched again', (t) =>
  withBase({}, async (world, cache) => {
    world.outside((at) => EDITS['a touch'](at('f')));
    await cache.vfs.sync();
    cache.store.database.prepare('UPDATE blocks SET crc = crc + 1 WHERE id % 4 = 0').run();
    cache.kill();
    await cache.start();
    between(t, await bytesDuring(cache, () => showsServers(t, world, cache)), MiB, 2 * MiB, 'bytes on the wire');
  }),
);

t.test('a file that changes between any two messages is read, and is right once it rests', async (t) => {
  for (let seed = 1; seed <= 4; seed++) {
    const random = new Random(seed);
    // Some content repeats, so that searches find false leads.
    const filler = (length) => (random.chance(0.5) ? randomBytes(length) : Buffer.alloc(length, 'abc\n'));
    await withBase(
      { prefetch: seed % 2 === 0, limit: { bytes: seed > 2 ? 6 * MiB : 1 << 30 } },
      async (world, cache) => {
        const edit = () =>
          world.outside((at) => {
            const old = fs.readFileSync(at('f'));
            const [removed, added] = [0, 0].map(() => random.pick([0, 1, 5000, 200_000]));
            const bytes = spliced(old, random.below(old.length), removed, filler(added));
            (random.chance(0.7) ? fs.writeFileSync : save)(at('f'), bytes);
          });
        for (let round = 0; round < 4; round++) {
          for (let count = 0; count < 3; count++) world.time.after(random.below(300), edit);
          await cache.readBytes('f').catch((error) => t.equal(error.code, 'ESTALE', 'the file was replaced'));
          await world.pause(400);
          await showsServers(t, world, cache);
        }
      },
    );
  }
});
