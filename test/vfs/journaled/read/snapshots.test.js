import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import t from 'tap';
import { World } from '../../../simulation/world.js';
import { between } from '../../../support/assertions.js';
import { bytesDuring, MiB } from '../../../support/deltas.js';

const OLD = randomBytes(MiB + 5);
const NEW = randomBytes(MiB + 77);

const withPin = (body, options) =>
  World.run({ files: { 'd/f': OLD }, caches: 2, delayMs: 100, ...options }, async (world, cache, other) => {
    await cache.vfs.parts.pinner.pin('d', () => {});
    await body(world, cache, other);
  });

/** Lets the cache hear of a change, and then fetch nothing more. */
async function starve(world, cache, change) {
  const { mtime } = await cache.stat('d/f');
  await change();
  while ((await cache.stat('d/f').catch(() => ({ mtime }))).mtime === mtime) await world.pause(10);
  cache.wire.losing.add('up');
}

const CHANGES = {
  rewritten: (world) => world.outside((at) => fs.writeFileSync(at('d/f'), NEW)),
  shortened: (world) => world.outside((at) => fs.truncateSync(at('d/f'), 1000)),
  'saved by a rename': (world) =>
    world.outside((at) => (fs.writeFileSync(at('new'), NEW), fs.renameSync(at('new'), at('d/f')))),
  'moved aside for a new one': (world) =>
    world.outside((at) => (fs.renameSync(at('d/f'), at('d/f~')), fs.writeFileSync(at('d/f'), NEW))),
  async 'emptied and then written'(world) {
    world.outside((at) => fs.truncateSync(at('d/f')));
    await world.pause(1000);
    CHANGES.rewritten(world);
    await world.pause(110);
  },
  'patched through another mount': (_, other) => other.writeAt('d/f', 200_000, NEW.subarray(0, 9)),
};

for (const [name, change] of Object.entries(CHANGES)) {
  for (const ending of ['a cut', 'a silence', 'a kill']) {
    t.test(`a pinned file that was ${name} just before ${ending} reads as it was, and then as it is`, (t) =>
      withPin(async (world, cache, other) => {
        await starve(world, cache, () => change(world, other));
        if (ending === 'a silence') cache.wire.silence();
        else cache.wire.cut();
        if (ending === 'a kill') cache.kill();
        if (ending === 'a kill') await cache.start();
        await world.pause(ending === 'a silence' ? 15_000 : 500);
        t.ok((await cache.readBytes('d/f')).equals(OLD));
        t.same(await cache.comeOnline(), []);
        await cache.goOffline();
        t.ok((await cache.read('d/f')) === world.snapshot()['d/f']);
        t.same([...cache.store.snapshots.inos], []);
      }),
    );
  }
}

t.test('a pin of one file survives a save and a kill', (t) =>
  World.run({ files: { 'd/f': OLD }, delayMs: 100 }, async (world, cache) => {
    await cache.vfs.parts.pinner.pin('d/f', () => {});
    await starve(world, cache, () => CHANGES['saved by a rename'](world));
    cache.wire.cut();
    cache.kill();
    await cache.start();
    await world.pause(500);
    t.ok((await cache.readBytes('d/f')).equals(OLD));
  }),
);

t.test('a rename here does not keep a file from being rewound', (t) =>
  withPin(async (world, cache) => {
    await starve(world, cache, () => CHANGES.rewritten(world));
    await cache.rename('d/f', 'd/g');
    await cache.goOffline();
    t.ok((await cache.readBytes('d/g')).equals(OLD));
    t.same(await cache.comeOnline(), []);
    t.ok((await cache.readBytes('d/g')).equals(NEW));
  }),
);

t.test('a half fetched version, and a further change, leave the snapshot whole', (t) =>
  withPin(async (world, cache) => {
    CHANGES.rewritten(world);
    const ino = await cache.ino('d/f');
    const hasNew = () => cache.store.extents.readWhole(ino, { start: 0, end: 9 })?.equals(NEW.subarray(0, 9));
    let reads = 0;
    world.hooks.beforeRead = (call) => {
      if (call === 'read' && ++reads === 4) world.outside((at) => fs.appendFileSync(at('d/f'), 'more'));
    };
    while (!hasNew() && (await cache.stat('d/f')).size !== NEW.length + 4) await world.pause(1);
    await cache.goOffline();
    const found = await cache.readBytes('d/f');
    t.ok([OLD, NEW].some((version) => version.equals(found)));
  }),
);

t.test('an edit of a rewound file is a conflict, unless the content was the same', async (t) => {
  for (const [content, conflicts] of [
    [NEW, 1],
    [OLD, 0],
  ]) {
    await withPin(async (world, cache) => {
      await starve(world, cache, () => world.outside((at) => fs.writeFileSync(at('d/f'), content)));
      await cache.goOffline();
      await cache.append('d/f', 'mine');
      t.equal((await cache.comeOnline()).length, conflicts);
      const versions = Object.values(world.snapshot());
      t.ok(versions.includes(`${OLD.toString('latin1')}mine`), 'our version is whole');
      t.equal(versions.includes(NEW.toString('latin1')), conflicts === 1);
    });
  }
});

t.test('a cache without room for two versions keeps the newer', (t) =>
  withPin(
    async (world, cache) => {
      CHANGES.rewritten(world);
      await cache.vfs.sync();
      await cache.goOffline();
      t.ok((await cache.readBytes('d/f')).equals(NEW));
    },
    { settings: { limit: { bytes: 1.8 * MiB } } },
  ),
);

t.test('a large pinned file that keeps changing is confirmed at a bounded rate', (t) =>
  withPin(
    async (world, cache) => {
      const bytes = await bytesDuring(cache, async () => {
        for (let line = 0; line < 20; line++, await world.pause(500))
          world.outside((at) => fs.appendFileSync(at('d/f'), 'line\n'));
      });
      // Confirming it once takes about 26 KiB, and at 4 MiB a second it is due every 4 s.
      between(t, bytes, 26_000, 5 * 26_000, 'bytes for 20 changes in 10 s');
      await cache.vfs.sync();
      await cache.goOffline();
      t.ok((await cache.read('d/f')) === world.snapshot()['d/f']);
    },
    { files: { 'd/f': randomBytes(16 * MiB) }, delayMs: 10 },
  ),
);
