/** What seeds have found, as cases that do not drift when the simulation changes. */
import { appendFileSync, existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { LocalObjects } from '../../../dist/group/follower/local-objects.js';
import { LOSES_ALL } from '../cuts.js';
import { Random } from '../random.js';
import { differingCopies } from './copies.js';
import { GroupWorld } from './world.js';

const run = ({ files, caches = 0, mayLosePower, ...options }, body) =>
  GroupWorld.run({ files, caches, mayLosePower, controller: { random: new Random(1), ...options } }, (world, ...rest) =>
    body(world, ...world.machines, ...rest),
  );

t.test('a leader without followers that crashes as it raises the floor leads again', (t) =>
  run({ size: 1 }, async (world, only) => {
    await world.pause(2000);
    const { term } = world.inEtcd('floor');
    only.kill();
    only.start();
    while (world.inEtcd('floor').term === term) await world.pause(1);
    only.kill();
    only.start();
    await world.pause(10_000);
    t.ok(only.isServing);
  }),
);

t.test('a follower moves one link of a file onto a name that ends up as it was', (t) =>
  run({ files: { a: 'linked' }, size: 2, caches: 1 }, async (world, leader, _, cache) => {
    await cache.link('a', 'b');
    await cache.vfs.sync();
    await cache.goOffline();
    await cache.append('new', 'new');
    await cache.rename('new', 'b');
    await cache.exchange('a', 'b');
    await cache.comeOnline();
    await world.pause(2000);
    t.same(differingCopies(world), []);
  }),
);

t.test('a former leader applies none of the entries that a power cut has taken from its state', (t) =>
  run({ mayLosePower: true, caches: 1, mostDelayMs: 20 }, async (world, former, _, __, cache) => {
    await cache.append('a', 'text');
    await cache.vfs.sync();
    await world.pause(2000);
    await cache.append('a', ' and more');
    const { applied } = former.stateFolder.state.membership;
    while (former.stateFolder.log.head === applied.index) await world.pause(1);
    await former.stateFolder.log.sync();
    former.cutPower({ ...LOSES_ALL, below: () => 0, fraction: () => 0, chance: () => false });
    await world.until(() => world.leader?.isServing, 'no other member leads');
    former.start();
    while (!former.member || former.stateFolder.state.membership.led) await world.pause(1);
    const { state, log } = former.stateFolder;
    t.same([state.membership.applied.term, log.head], [0, state.membership.applied.index]);
  }),
);

t.test('a new leader replicates an edit that was made while it flushed its folder', (t) =>
  run({ size: 2 }, async (world, former, next) => {
    const { beginFlush } = LocalObjects.prototype;
    t.teardown(() => (LocalObjects.prototype.beginFlush = beginFlush));
    LocalObjects.prototype.beginFlush = function () {
      if (world.leader === next && !next.isServing) appendFileSync(`${next.folder}/edit`, 'text');
      return beginFlush.call(this);
    };
    await former.member.handOver(next.name);
    await world.pause(5000);
    t.ok(existsSync(`${former.folder}/edit`));
    t.same(differingCopies(world), []);
  }),
);

t.test('a follower that cannot tell an edit from its own interrupted work lets the others stand first', (t) =>
  run({ files: { a: 'right' }, caches: 1 }, async (world, leader, edited, intact, cache) => {
    const endLease = ({ name }) => world.etcd.endLease(world.inEtcd(`present/${name}`).lease);
    const { state, log } = edited.stateFolder;
    await cache.append('a', ' and more');
    while (log.head === state.membership.applied.index || [...log.framesOf(log.head, ['bytes'])].length === 0)
      await world.pause(1);
    for (const machine of [leader, edited]) machine.kill();
    writeFileSync(`${edited.folder}/a`, 'wrong', { flag: 'r+' });
    endLease(edited);
    edited.start();
    await world.pause(1000);
    intact.life.freeze(false);
    endLease(leader);
    await world.pause(250);
    intact.life.thaw(true);
    await world.pause(5000);
    for (const { folder } of [edited, intact]) t.equal(readFileSync(`${folder}/a`, 'utf8'), 'right and more');
  }),
);

t.test('a leader does not give way to a member that is ahead but cannot lead', (t) =>
  run({ files: { a: '', b: '' }, size: 2, mayLosePower: true, caches: 1 }, async (world, former, next, cache) => {
    await cache.append('a', 'durable');
    await cache.vfs.sync();
    await world.pause(3000);
    const indexOf = ({ stateFolder }, position) => stateFolder.state.membership[position].index;
    while (indexOf(former, 'settled') <= indexOf(next, 'applied') + 1) {
      await cache.append('b', 'x');
      await world.pause(5);
    }
    former.kill();
    next.cutPower({ ...LOSES_ALL, below: () => 0, fraction: () => 0, chance: () => false });
    for (const name of ['a', 'b']) rmSync(`${former.folder}/${name}`);
    former.start();
    next.start();
    await world.pause(15_000);
    t.ok(next.isServing);
    t.equal(readFileSync(`${former.folder}/a`, 'utf8'), 'durable');
  }),
);
