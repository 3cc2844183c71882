import t from 'tap';
import { FsError } from '../../../../dist/base/errors.js';
import { Writeback } from '../../../../dist/vfs/journaled/write/writeback.js';
import { DeltaWrites } from '../../../../dist/vfs/journaled/write/delta-writes.js';
import { World } from '../../../simulation/world.js';
import { between } from '../../../support/assertions.js';

const ROUND_TRIP_MS = 90;

/** Takes `settleMs`, changes nothing, and gives all the work that it began with to the background. */
function lazySettler(world, { oplog }, settleMs) {
  return {
    isDue: true,
    takeRefusal: () => false,
    noteApplied() {},
    async settle(_, shipping) {
      this.isDue = false;
      const ids = [...oplog.all()].filter(({ operation }) => operation.kind !== 'sync').map(({ id }) => id);
      await world.pause(settleMs);
      shipping.unship();
      shipping.defer(ids);
    },
  };
}

/** Has the cache's journal and calls go to a writeback with that settler. */
function useSettler({ vfs }, settler) {
  const { parts, context } = vfs;
  const deltaWrites = new DeltaWrites(context, parts.deltaSources);
  const replacement = new Writeback(context, parts.policy, settler, deltaWrites, () => parts.follower.isCaughtUp);
  parts.writeback.stop();
  for (const name of Object.getOwnPropertyNames(Writeback.prototype)) {
    const get = () =>
      typeof replacement[name] === 'function' ? replacement[name].bind(replacement) : replacement[name];
    Object.defineProperty(parts.writeback, name, { get });
  }
  parts.writeback.holds = replacement.holds;
}

/** Reconnects a cache that has that many files of two operations each to make in the folder `d`. */
function run({ count, settleMs = 0 }, body) {
  return World.run({ files: { 'd/old': 'old' }, delayMs: ROUND_TRIP_MS / 2 }, async (world, cache) => {
    await cache.snapshot();
    await cache.goOffline();
    for (let number = 0; number < count; number++) await cache.write(`d/${number}`, `copy ${number}`);
    useSettler(cache, lazySettler(world, cache.store, settleMs));
    cache.wire.up();
    await cache.vfs.context.link.connectNow();
    await world.pause(ROUND_TRIP_MS + 10);
    const roundTripsOf = async (work) => {
      const startMs = world.time.now;
      await work();
      return (world.time.now - startMs) / ROUND_TRIP_MS;
    };
    const fsync = async (path) => cache.vfs.fsync(await cache.ino(path));
    await body({ world, cache, roundTripsOf, fsync });
  });
}

t.test('unrelated work and its fsync overtake the background, and a sync waits for all of it', (t) =>
  run({ count: 1500 }, async ({ world, cache, roundTripsOf, fsync }) => {
    const total = await roundTripsOf(async () => {
      await cache.write('d/new', 'new');
      between(t, await roundTripsOf(() => fsync('d/new')), 1, 2, 'round trips for the file');
      await cache.rename('d/new', 'd/old');
      between(t, await roundTripsOf(() => fsync('d')), 1, 2, 'round trips for its folder');
      t.equal(world.snapshot()['d/old'], 'new');
      between(t, Object.keys(world.snapshot()).length, 100, 1000, 'files so far');
      t.strictSame(await cache.vfs.sync(), []);
    });
    between(t, total, 5, 20, 'round trips for 3,000 operations');
    t.equal(Object.keys(world.snapshot()).length, 1502);
    t.ok(cache.vfs.parts.writeback.isSynced);
  }),
);

t.test('work that depends on the background follows it, and so does its fsync', (t) =>
  run({ count: 400 }, async ({ world, cache, fsync }) => {
    await cache.append('d/399', ' more');
    await cache.rename('d/398', 'moved');
    await cache.remove('d/old');
    await world.pause(ROUND_TRIP_MS);
    t.equal(world.snapshot()['d/old'], 'old', "a removal does not overtake a program's write");
    await fsync('');
    t.hasStrict(world.snapshot(), { moved: 'copy 398', 'd/399': 'copy 399 more', 'd/old': undefined });
  }),
);

t.test('an fsync of a file in the background waits for it', (t) =>
  run({ count: 400 }, async ({ world, cache, fsync }) => {
    await fsync('d/399');
    t.equal(world.snapshot()['d/399'], 'copy 399');
    t.notOk(cache.store.isNeeded(await cache.ino('d/399')), 'it is durable');
  }),
);

t.test('unrelated work and its fsync do not wait for settling, and related work does', (t) =>
  run({ count: 5, settleMs: 2000 }, async ({ world, cache, roundTripsOf, fsync }) => {
    await cache.write('d/new', 'new');
    await cache.append('d/0', ' more');
    await cache.write('d/1-wal', 'of the same database');
    between(t, await roundTripsOf(() => fsync('d/new')), 1, 2, 'round trips');
    t.strictSame(world.snapshot(), { 'd/': '', 'd/new': 'new', 'd/old': 'old' });
    await fsync('d/0');
    t.equal(world.snapshot()['d/0'], 'copy 0 more');
  }),
);

const INTERRUPTIONS = {
  'a cut': ({ cache }) => cache.wire.breakConnections(),
  'a refusal': ({ world }) => {
    let refusals = 1;
    world.hooks.beforeChange = (name) => {
      if (name === 'write' && refusals-- > 0) throw new FsError('ENOSPC');
    };
  },
  "the loss of the controller's state": async ({ world }) => {
    world.killController();
    world.loseState();
    await world.startController();
  },
};
for (const [name, interrupt] of Object.entries(INTERRUPTIONS)) {
  t.test(`nothing is lost when ${name} comes after overtaking`, (t) =>
    run({ count: 300 }, async ({ world, cache }) => {
      await cache.write('d/new', 'new');
      await cache.append('d/299', ' more');
      const expected = await cache.snapshot();
      await world.pause(ROUND_TRIP_MS);
      await interrupt({ world, cache });
      await world.pause(5000);
      t.strictSame(await cache.vfs.sync(), []);
      t.strictSame(world.snapshot(), expected);
    }),
  );
}
