/** Work that programs do while a round of settling is open. The world fails any test that changes an operation in flight. */
import * as fs from 'node:fs';
import t from 'tap';
import { Settlement } from '../../../../dist/vfs/journaled/settling/settlement.js';
import { Slices } from '../../../../dist/vfs/journaled/settling/slices.js';
import { ShippingOrder } from '../../../../dist/vfs/journaled/write/shipping-order.js';
import { World } from '../../../simulation/world.js';
import { filesOf, statOf } from './gap.js';

const HEADER = 'SQLite format 3\0'.padEnd(512);
const ONE_WAY_MS = 50;
/** Long enough for an operation to be shipped, and too short for its acknowledgement. */
const IN_FLIGHT_MS = 40;
const ACKNOWLEDGED_MS = 500;
const CONFLICT = { note: 'theirs', 'note.MINE': 'mine' };

/**
 * Runs `during` in the round that follows a gap, at the step `at` of its survey. The sides also disagree about `note`, so
 * there always is a round. Resolves to the export's other files once all is settled.
 */
async function overtake(t, { files, before, mine, theirs, at = 'after', during, then }) {
  let result;
  await World.run({ files: { ...files, note: 'base' }, delayMs: ONE_WAY_MS }, async (world, cache) => {
    if (before) world.outside(before);
    await cache.vfs.sync();
    await cache.snapshot();
    await cache.goOffline();
    await cache.write('note', 'mine');
    await mine?.(cache);
    world.outside((path) => fs.writeFileSync(path('note'), 'theirs') ?? theirs?.(path));
    await world.pause(500);
    const { learnContent } = Settlement.prototype;
    let rounds = 0;
    t.capture(Settlement.prototype, 'learnContent', async function () {
      const isFirst = rounds++ === 0;
      if (isFirst && at === 'before') await during(cache, world);
      await learnContent.call(this);
      if (isFirst && at === 'after') await during(cache, world);
    });
    await cache.comeOnline();
    await cache.vfs.sync();
    t.strictSame(await cache.snapshot(), world.snapshot(), 'the cache shows the same');
    const { note, 'note.MINE': copy, ...others } = filesOf(world);
    t.strictSame({ note, 'note.MINE': copy }, CONFLICT);
    result = others;
    then?.(world);
  });
  return result;
}

/** The cache keeps the old name for the sake of our WAL, so the file has two. */
const renamedDatabase = {
  files: { 'z.db': HEADER },
  mine: (cache) => cache.write('z.db-wal', 'mine'),
  theirs: (path) => fs.renameSync(path('z.db'), path('new.db')),
};

for (const [when, pauseMs] of Object.entries({ 'in flight': IN_FLIGHT_MS, applied: ACKNOWLEDGED_MS })) {
  t.test(`a write that would be ${when} by then does not land in the database that they have renamed`, async (t) => {
    const files = await overtake(t, {
      ...renamedDatabase,
      during: (cache, world) => cache.writeAt('z.db', HEADER.length, 'later').then(() => world.pause(pauseMs)),
    });
    t.strictSame(files, { 'new.db': HEADER, 'z.db': `${HEADER}later`, 'z.db-wal': 'mine' });
  });

  t.test(`nor does one that would be ${when} reach their database through a hard link`, async (t) => {
    const files = await overtake(t, {
      files: { 'z.db': HEADER },
      before: (path) => fs.linkSync(path('z.db'), path('link')),
      mine: (cache) => cache.write('z.db-wal', 'mine'),
      theirs: (path) => fs.writeFileSync(path('z.db-wal'), 'theirs'),
      during: (cache, world) => cache.writeAt('link', HEADER.length, 'later').then(() => world.pause(pauseMs)),
    });
    t.match(files, { 'z.db-wal': 'theirs', 'z.MINE.db': `${HEADER}later`, 'z.MINE.db-wal': 'mine' });
    t.strictSame([files['z.db'], files.link], [HEADER, HEADER]);
  });
}

t.test('a change of mode does not reach the database that they have renamed', async (t) => {
  await overtake(t, {
    ...renamedDatabase,
    before: (path) => fs.chmodSync(path('z.db'), 0o644),
    during: (cache, world) => cache.change('z.db', { mode: 0o600 }).then(() => world.pause(IN_FLIGHT_MS)),
    then: (world) =>
      t.strictSame(
        ['new.db', 'z.db'].map((path) => statOf(world, path).mode & 0o777),
        [0o644, 0o600],
      ),
  });
});

t.test('a chain does not take along an operation that is being settled', async (t) => {
  await overtake(t, {
    files: { 'z.db': HEADER, 'z.db-wal': 'base' },
    before: (path) => fs.chmodSync(path('z.db'), 0o644),
    mine: (cache) => cache.change('z.db', { mode: 0o744 }),
    theirs: (path) => fs.chmodSync(path('z.db'), 0o600),
    during: (cache, world) => cache.writeAt('z.db-wal', 0, 'mine').then(() => world.pause(ACKNOWLEDGED_MS)),
    then: (world) => t.equal(statOf(world, 'z.db').mode & 0o777, 0o700, 'the modes are merged'),
  });
});

/** The server's change is on its way to the cache when the program writes, and arrives before the write is shipped. */
const crossing = (edit, write) => async (cache, world) => {
  const { writeback } = cache.vfs.parts;
  writeback.holdBack();
  await write(cache);
  world.outside(edit);
  await world.pause(ACKNOWLEDGED_MS);
  writeback.allowShipping();
  writeback.ship();
  await world.pause(ACKNOWLEDGED_MS);
};

for (const at of ['before', 'after']) {
  t.test(`a new write waits if they rename its database ${at} the comparison`, async (t) => {
    const files = await overtake(t, {
      files: { 'z.db': HEADER },
      at,
      during: crossing(
        (path) => fs.renameSync(path('z.db'), path('new.db')),
        (cache) => cache.writeAt('z.db', HEADER.length, 'later'),
      ),
    });
    t.strictSame(files, { 'new.db': HEADER, 'z.db': `${HEADER}later` });
  });

  t.test(`a new WAL waits if they change its database ${at} the comparison`, async (t) => {
    const files = await overtake(t, {
      files: { 'z.db': HEADER },
      at,
      during: crossing(
        (path) => fs.appendFileSync(path('z.db'), 'theirs'),
        (cache) => cache.write('z.db-wal', 'later'),
      ),
    });
    t.strictSame(files, { 'z.db': `${HEADER}theirs`, 'z.MINE.db': HEADER, 'z.MINE.db-wal': 'later' });
  });
}

t.test(
  'the rename of a database is not forgotten when the round ends by settling all that has come since',
  async (t) => {
    const files = await overtake(t, {
      files: { 'z.db': HEADER },
      mine: (cache) => cache.mkdir('folder'),
      during: crossing(
        (path) => fs.renameSync(path('z.db'), path('new.db')),
        (cache) => cache.writeAt('z.db', HEADER.length, 'later'),
      ),
    });
    t.strictSame(files, { 'folder/': '', 'new.db': HEADER, 'z.db': `${HEADER}later` });
  },
);

t.test('a round that meets an operation in flight all the same waits for it, and decides again', async (t) => {
  const files = await overtake(t, {
    ...renamedDatabase,
    async during(cache, world) {
      // Both judge by names, which can change under them. Here they see no connection at all.
      t.capture(Slices.prototype, 'noteLater', () => {});
      const ino = await cache.ino('z.db');
      const due = t.capture(ShippingOrder.prototype, 'due', function* () {
        yield* cache.store.oplog.ofNode(ino).filter(({ operation, sequence }) => !sequence && operation.changes);
      });
      await cache.change('z.db', { mode: 0o600 });
      await world.pause(IN_FLIGHT_MS);
      due.restore();
      t.equal(cache.store.oplog.shipped(0, Infinity).length, 1, 'it is in flight');
    },
  });
  t.strictSame(files, { 'new.db': HEADER, 'z.db': HEADER, 'z.db-wal': 'mine' });
});

t.test('the fsync of another database does not wait for the round', async (t) => {
  await overtake(t, {
    ...renamedDatabase,
    files: { 'z.db': HEADER, 'other.db': HEADER },
    async during(cache, world) {
      await cache.write('other.db-wal', 'later');
      await cache.writeAt('other.db', HEADER.length, 'later');
      await cache.vfs.fsync(await cache.ino('other.db'));
      t.match(world.snapshot(), { 'other.db': `${HEADER}later`, 'other.db-wal': 'later' });
    },
  });
});
