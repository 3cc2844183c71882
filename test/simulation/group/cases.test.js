/** What seeds have found, as cases that do not drift when the simulation changes. */
import {
  appendFileSync,
  chmodSync,
  existsSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import t from 'tap';
import { Mirror } from '../../../dist/group/follower/mirror.js';
import { LocalObjects } from '../../../dist/group/follower/local-objects.js';
import { describeMembers, Registry } from '../../../dist/group/registry.js';
import { snapshot } from '../../support/scratch.js';
import { LOSES_ALL } from '../cuts.js';
import { Random } from '../random.js';
import { differingCopies } from './copies.js';
import { GROUP } from './machine.js';
import { GroupWorld } from './world.js';

const CUT = { ...LOSES_ALL, below: () => 0, fraction: () => 0, chance: () => false };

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
    former.cutPower(CUT);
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

t.test('a follower that cannot tell an edit from its own interrupted work', async (t) => {
  const endLease = (world, { name }) => world.etcd.endLease(world.inEtcd(`present/${name}`).lease);
  async function editAfterCrash(world, leader, edited, cache) {
    await cache.stat('a');
    await world.pause(2000);
    // The first step on an entry is the sync of the log.
    edited.doom = { changes: 1, run: () => [leader, edited].forEach((machine) => machine.kill()) };
    await cache.append('a', ' and more');
    while (edited.member) await world.pause(1);
    writeFileSync(`${edited.folder}/a`, 'wrong', { flag: 'r+' });
    endLease(world, edited);
    edited.start();
  }

  t.test('lets the others stand first', (t) =>
    run({ files: { a: 'right' }, caches: 1 }, async (world, leader, edited, intact, cache) => {
      await editAfterCrash(world, leader, edited, cache);
      await world.pause(1000);
      intact.life.freeze(false);
      endLease(world, leader);
      await world.pause(250);
      intact.life.thaw(true);
      await world.pause(5000);
      t.equal(world.leader, intact);
      for (const { folder } of [edited, intact]) t.equal(readFileSync(`${folder}/a`, 'utf8'), 'right and more');
    }),
  );

  t.test('takes the file from another, if it has had to lead', (t) =>
    run({ files: { a: 'right' }, caches: 1 }, async (world, leader, edited, intact, cache) => {
      await editAfterCrash(world, leader, edited, cache);
      intact.life.freeze(false);
      await world.until(() => world.leader === edited, 'it does not lead');
      intact.life.thaw(true);
      await world.pause(10_000);
      t.equal(world.leader, edited);
      for (const { folder } of [edited, intact]) t.equal(readFileSync(`${folder}/a`, 'utf8'), 'right and more');
      t.strictSame(await cache.snapshot(), { a: 'right and more' });
      t.strictSame(edited.setAside.filter(Boolean), ['wrong and more']);
    }),
  );

  t.test('stops leading if a checksum shows the edit first', (t) =>
    run({ files: { a: 'right' }, caches: 1 }, async (world, leader, edited, intact, cache) => {
      await cache.read('a');
      await editAfterCrash(world, leader, edited, cache);
      intact.life.freeze(false);
      await world.until(() => world.inEtcd('record').epoch > 1, 'it does not lead');
      intact.life.thaw(true);
      await world.pause(15_000);
      for (const { folder } of [edited, intact]) t.equal(readFileSync(`${folder}/a`, 'utf8'), 'right and more');
      t.strictSame(edited.setAside.filter(Boolean), ['wrong and more']);
    }),
  );

  t.test('stops leading if that repair fails midway', (t) =>
    run({ files: { a: 'right' }, caches: 1 }, async (world, leader, edited, intact, cache) => {
      await editAfterCrash(world, leader, edited, cache);
      intact.life.freeze(false);
      await world.until(() => world.leader === edited, 'it does not lead');
      await world.pause(500);
      edited.isDiskFull = true;
      intact.life.thaw(true);
      await world.pause(10_000);
      edited.isDiskFull = false;
      await world.pause(10_000);
      t.equal(world.leader, intact);
      for (const { folder } of [edited, intact]) t.equal(readFileSync(`${folder}/a`, 'utf8'), 'right and more');
    }),
  );
});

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
    next.cutPower(CUT);
    for (const name of ['a', 'b']) rmSync(`${former.folder}/${name}`);
    former.start();
    next.start();
    await world.pause(15_000);
    t.ok(next.isServing);
    t.equal(readFileSync(`${former.folder}/a`, 'utf8'), 'durable');
  }),
);

t.test('a power cut takes a leader back to a copy that it made as a follower, and leaves its state', async (t) => {
  const options = { files: { a: 'old' }, size: 2, memberOptions: { minCopies: 1 }, mayLosePower: true, caches: 1 };
  const afterCut = (change, check) =>
    run(options, async (world, former, next, cache) => {
      await cache.snapshot();
      former.kill();
      await world.until(() => next.isServing && world.inEtcd('record').inSync.length === 1, 'no other member leads');
      await cache.vfs.sync();
      await change(world, next, cache);
      await world.pause(200);
      await next.stateFolder.state.database.makeDurable();
      next.cutPower(CUT);
      t.equal(readFileSync(`${next.folder}/a`, 'utf8'), 'old');
      next.start();
      await world.pause(20_000);
      await cache.vfs.sync();
      await check(next, cache);
    });

  await afterCut(
    async (world, _, cache) => {
      // The edit arrives only with the save, so no record tells of the file in between.
      cache.wire.silence();
      await cache.change('a', { size: 0 });
      await cache.append('a', 'edited');
      await world.pause(1000);
      await cache.goOffline();
      await cache.append('new', 'saved');
      await cache.rename('new', 'a');
      cache.wire.up();
      while (snapshot(world.leader.folder).a !== 'saved') await world.pause(10);
    },
    (next) => t.strictSame(snapshot(next.folder), { a: 'saved' }, 'the writer meets no conflict'),
  );
  await afterCut(
    (world, next) => {
      chmodSync(`${next.folder}/a`, 0o600);
      world.fileTimes.observe(next.folder);
      next.announceEvents(0);
    },
    async (next, cache) =>
      t.equal((await cache.stat('a')).mode, statSync(`${next.folder}/a`).mode, 'a lost chmod is not shown'),
  );
});

t.test('a restored backup does not spread from a stopped leader while another member checks its copy', (t) =>
  run({ files: { a: 'acknowledged' }, size: 2 }, async (world, restored, slow) => {
    for (const machine of [slow, restored]) machine.kill();
    writeFileSync(`${restored.folder}/a`, 'backup');
    world.fileTimes.observe(restored.folder);
    const { survey } = Mirror.prototype;
    t.teardown(() => (Mirror.prototype.survey = survey));
    Mirror.prototype.survey = async function () {
      Mirror.prototype.survey = survey;
      await world.pause(60_000);
      return survey.call(this);
    };
    for (const machine of [slow, restored]) machine.start();
    await world.until(() => world.isWhole, 'the group did not recover');
    await world.pause(5000);
    for (const { folder } of [restored, slow]) t.equal(readFileSync(`${folder}/a`, 'utf8'), 'acknowledged');
    t.strictSame(restored.setAside.filter(Boolean), ['backup']);
  }),
);

t.test('without a leader, a member with an old disk is not shown as in sync', (t) =>
  run({ mayLosePower: true, caches: 1 }, async (world, leader, old, other, cache) => {
    old.kill();
    const restore = old.image();
    old.start();
    await world.until(() => world.isWhole, 'the group did not recover');
    await cache.append('a', 'text');
    await cache.vfs.sync();
    await world.pause(3000);
    for (const machine of [leader, old, other]) machine.kill();
    restore();
    old.start();
    await world.pause(10_000);
    const view = await new Registry(world.etcd.direct, GROUP).read();
    t.ok(view.record.inSync.includes(old.name));
    t.equal(describeMembers(view).find(({ name }) => name === old.name).state, 'catching-up');
  }),
);

for (const [what, joinerOf] of Object.entries({
  'a replaced disk': (_, lost) => lost,
  'a new member': (world, lost) => ((lost.isRetired = true), world.addMachine()),
}))
  t.test(`a restarted leader that waits for company takes ${what} with a copy for that`, (t) =>
    run({ files: { a: 'text' }, size: 2 }, async (world, leader, lost) => {
      for (const machine of [leader, lost]) machine.kill();
      const joiner = joinerOf(world, lost);
      joiner.replaceDisk(leader.folder);
      for (const machine of [leader, joiner]) machine.start();
      await world.pause(30_000);
      t.ok(world.inEtcd('record').inSync.includes(joiner.name) && leader.isServing);
    }),
  );

t.test('a power cut that takes all of a new export does not count as someone emptying it', (t) =>
  run({ size: 2, mayLosePower: true, caches: 1 }, async (world, leader, other, cache) => {
    await cache.append('a', 'text');
    await world.pause(200);
    await leader.stateFolder.state.database.makeDurable();
    other.kill();
    leader.cutPower(CUT);
    t.strictSame(snapshot(leader.folder), {});
    other.replaceDisk();
    for (const machine of [leader, other]) machine.start();
    await world.pause(30_000);
    t.strictSame(snapshot(other.folder), { a: 'text' });
  }),
);

t.test('a follower undoes an edit in a folder that was then moved', (t) =>
  run({ files: { 'd/a': 'text' }, size: 2 }, async (world, _, { folder }) => {
    rmSync(`${folder}/d/a`);
    renameSync(`${folder}/d`, `${folder}/moved`);
    world.fileTimes.observe(folder);
    world.machines[1].announceEvents(0);
    await world.pause(5000);
    t.same(differingCopies(world), []);
  }),
);

for (const seed of [27, 1006])
  t.test(`a lone writer that saves a file and changes its mode meets no conflict in failovers: ${seed}`, (t) => {
    const options = { files: { a: 'right', z: 'z' }, caches: 1, mostDelayMs: 20, mostFlushMs: 20 };
    return run({ ...options, random: new Random(seed) }, async (world, _, __, ___, cache) => {
      const [random, conflicts] = [new Random(seed), []];
      world.trace = (line) => line.includes('conflict') && conflicts.push(line);
      await cache.snapshot();
      if (random.chance(0.5)) await cache.link('a', 'b');
      await cache.vfs.sync();
      for (let step = 0; step < 100; step++) {
        const kind = random.below(20);
        if (kind < 6) await cache.change('a', { mode: 0o600 | random.below(64) });
        else if (kind < 10) await cache.append('a', 'x');
        else if (kind < 14) await cache.append('tmp', `s${step}`).then(() => cache.rename('tmp', 'a'));
        else if (kind < 17) await cache.append('z', 'x');
        else if (kind === 17 && world.leader) world.etcd.endLease(world.inEtcd('leader').lease);
        await world.pause(random.pick([0, 5, 30, 100]));
      }
      await world.pause(10_000);
      t.strictSame(conflicts, []);
    });
  });
