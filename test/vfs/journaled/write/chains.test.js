import * as fs from 'node:fs';
import t from 'tap';
import { World } from '../../../simulation/world.js';

const PAGE_BYTES = 4096;
const HEADER = 'SQLite format 3\0';
const MiB = 1 << 20;

const databaseOf = (bytes, letter) => HEADER.padEnd(bytes, letter);

/** Overwrites every other page, so that the writes do not merge. */
async function overwritePages(cache, path, bytes) {
  for (let offset = PAGE_BYTES; offset < bytes; offset += 2 * PAGE_BYTES)
    await cache.writeAt(path, offset, `${offset}`.padEnd(PAGE_BYTES, 'n'));
}

/** Brings the cache online on a slow link that breaks at `cutMs`. Resolves to the export as that leaves it. */
async function cutWhileSending(world, cache, cutMs) {
  cache.wire.bytesPerMs = 2000;
  cache.wire.up();
  const syncing = cache.vfs.sync().catch(() => {});
  await world.pause(cutMs);
  await cache.goOffline();
  await syncing;
  cache.wire.bytesPerMs = Infinity;
  return world.snapshot();
}

const WORK = {
  'a commit with a rollback journal': {
    files: { db: databaseOf(2 * MiB, 'o') },
    async work(cache) {
      await cache.write('db-journal', 'old pages');
      await overwritePages(cache, 'db', 2 * MiB);
      await cache.remove('db-journal');
    },
  },
  'a commit that grows the database': {
    files: { db: databaseOf(MiB, 'o') },
    work: (cache) => overwritePages(cache, 'db', 2 * MiB + 2 * PAGE_BYTES),
  },
  'a checkpoint that removes the WAL, behind other work': {
    files: { db: databaseOf(MiB, 'o'), 'db-wal': 'frames' },
    async work(cache) {
      await overwritePages(cache, 'db', MiB);
      await cache.write('other', 'x'.repeat(MiB / 2));
      await cache.remove('db-wal');
    },
  },
  'commits on both sides of a change that is refused': {
    files: { db: databaseOf(2 * MiB, 'o'), other: '' },
    async work(cache, world) {
      world.hooks.beforeChange = (call) => {
        if (call === 'setXattr') throw Object.assign(new Error('too large'), { code: 'E2BIG' });
      };
      await cache.writeAt('db', PAGE_BYTES, 'first');
      await cache.vfs.setXattr(await cache.ino('other'), 'user.a', Buffer.of(1), undefined, cache.caller);
      await overwritePages(cache, 'db', 2 * MiB);
    },
    kinds: ['undone'],
  },
  'a WAL that is written again after a checkpoint': {
    files: { db: databaseOf(MiB, 'o'), 'db-wal': 'o'.repeat(MiB / 2) },
    async work(cache) {
      await cache.writeAt('db-wal', 0, 'n'.repeat(MiB / 2));
      await overwritePages(cache, 'db', MiB);
    },
  },
};

const setOf = (files) => JSON.stringify([files.db, files['db-wal']]);

for (const [name, { files, work, kinds = [] }] of Object.entries(WORK))
  t.test(`${name} arrives whole or not at all`, async (t) => {
    const outcomes = new Set();
    for (const cutMs of [100, 200, 300, 400, 500, 700, 900, 2000])
      await World.run({ files }, async (world, cache) => {
        await cache.snapshot();
        await cache.goOffline();
        await work(cache, world);
        const ours = await cache.snapshot();
        const left = setOf(await cutWhileSending(world, cache, cutMs));
        outcomes.add(left === setOf(files) ? 'old' : left === setOf(ours) ? 'new' : 'torn');
        await cache.comeOnline();
        t.strictSame(
          cache.vfs.parts.conflicts.list().map(({ kind }) => kind),
          kinds,
        );
        t.ok(setOf(world.snapshot()) === setOf(ours), 'it arrives in the end');
      });
    t.strictSame([...outcomes], ['old', 'new']);
  });

const large = { files: { db: databaseOf(24 * MiB, 'o') } };

async function commitOffline(cache) {
  await cache.snapshot();
  await cache.goOffline();
  await overwritePages(cache, 'db', 24 * MiB);
  return cache.read('db');
}

t.test('a large commit that has arrived is finished, though the link breaks and is back meanwhile', (t) =>
  World.run(large, async (world, cache) => {
    const ours = await commitOffline(cache);
    let changes = 0;
    world.hooks.afterChange = () => ++changes === 10 && cache.wire.breakConnections();
    cache.wire.up();
    void cache.vfs.sync().catch(() => {});
    while (changes < 10) await world.pause(1);
    await cache.vfs.context.link.connectNow();
    await cache.goOffline();
    await world.pause(1000);
    t.ok(world.snapshot().db === ours);
    t.strictSame(await cache.comeOnline(), []);
  }),
);

t.test('a chain is abandoned if the server begins to use the database meanwhile', (t) =>
  World.run({ files: { db: databaseOf(4 * MiB, 'o') } }, async (world, cache) => {
    const { db: base } = await cache.snapshot();
    await cache.goOffline();
    await overwritePages(cache, 'db', 4 * MiB);
    const ours = await cache.read('db');
    cache.wire.bytesPerMs = 500;
    const syncing = cache.comeOnline();
    await world.pause(1000);
    t.ok(cache.store.oplog.shipped(0, Infinity).length > 0, 'a part has been sent');
    world.outside((at) => fs.writeFileSync(at('db-wal'), 'theirs'));
    const [{ kind, copyPath }, ...others] = await syncing;
    const files = world.snapshot();
    t.strictSame([kind, others, files['db-wal']], ['both', [], 'theirs']);
    t.ok(files.db === base, 'their database has none of our pages');
    t.ok(files[copyPath] === ours);
  }),
);

t.test('other files arrive bit by bit, so that a flapping link makes progress', (t) =>
  World.run({ files: { plain: 'o'.repeat(2 * MiB) } }, async (world, cache) => {
    await cache.snapshot();
    await cache.goOffline();
    await overwritePages(cache, 'plain', 2 * MiB);
    const { plain } = await cutWhileSending(world, cache, 300);
    t.strictSame([plain.at(2 * PAGE_BYTES - 1), plain.at(-1)], ['n', 'o']);
  }),
);

t.test('a refusal within a chain stops nothing else', (t) =>
  World.run({ files: { db: databaseOf(2 * MiB, 'o') } }, async (world, cache) => {
    await cache.snapshot();
    await cache.goOffline();
    await overwritePages(cache, 'db', MiB);
    await cache.mkdir('denied');
    await overwritePages(cache, 'db', 2 * MiB);
    world.hooks.beforeChange = (call) => {
      if (call === 'create') throw Object.assign(new Error('denied'), { code: 'EACCES' });
    };
    const conflicts = await cache.comeOnline();
    t.match(conflicts, [{ kind: 'refused', path: 'denied' }]);
    t.ok(world.snapshot().db === (await cache.read('db')));
  }),
);

t.test('a program that does not wait for fsync has its later commits join the chain', (t) =>
  World.run({ files: { db: databaseOf(2 * MiB, 'a') } }, async (world, cache) => {
    const commit = async (letter) => {
      for (let offset = MiB / 4; offset < 2 * MiB; offset += MiB / 4)
        await cache.writeAt('db', offset, letter.repeat(MiB / 4));
    };
    await cache.snapshot();
    cache.wire.bytesPerMs = 1000;
    await commit('b');
    await world.pause(400);
    await commit('c');
    const seen = new Set();
    while (cache.vfs.status().pendingOps > 0) {
      seen.add([...new Set(world.snapshot().db.slice(MiB / 4))].join(''));
      await world.pause(100);
    }
    t.strictSame(
      [...seen].filter((letters) => letters.length > 1),
      [],
      'no mix of two commits',
    );
    t.equal(world.snapshot().db.at(-1), 'c');
  }),
);

t.test('a new journal does not overtake the rename that frees its name', (t) =>
  World.run({ files: { db: databaseOf(2 * PAGE_BYTES, 'a') } }, async (world, cache) => {
    await cache.snapshot();
    await cache.write('db-wal', 'old');
    await cache.vfs.sync();
    await cache.goOffline();
    await cache.writeAt('db', PAGE_BYTES, 'new');
    await cache.rename('db-wal', 'kept');
    await cache.write('db-wal', 'new');
    const { lastSent } = cache.store.header.fields;
    t.strictSame(await cache.comeOnline(), []);
    t.equal(cache.store.header.fields.lastSent - lastSent, 5, 'four operations and a sync, none of them refused');
    t.match(world.snapshot(), { kept: /^old$/, 'db-wal': /^new$/ });
  }),
);
