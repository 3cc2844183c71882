import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import t from 'tap';
import { World } from '../simulation/world.js';
import { StandInGroup } from '../support/stand-in-group.js';

const inGroup = (files, body) =>
  World.run({ files, caches: 0 }, async (world) => body(await new StandInGroup(world).found(), world));

const linkOf = (cache) => cache.vfs.context.link;

async function msUntilOnline(world, cache, epoch) {
  const startMs = world.time.now;
  await linkOf(cache).changed.until(() => linkOf(cache).session && linkOf(cache).group?.epoch === epoch);
  return world.time.now - startMs;
}

t.test('a follower is enough to mount, and so is a list with a silent member', (t) =>
  inGroup({ f: 'text' }, async (group, world) => {
    t.equal(await (await group.addCache(['c'])).read('f'), 'text');
    group.members.b.wire.silence();
    const startMs = world.time.now;
    const cache = await group.addCache(['b', 'c']);
    t.ok(world.time.now - startMs < 100);
    t.match(cache.vfs.status().group, { name: 'g', leader: 'a', epoch: 1 });
  }),
);

t.test('a new cache waits for an election, and fails with the reason if none ends', (t) =>
  inGroup({}, async (group, world) => {
    group.loseLeader();
    group.leader = null;
    await t.rejects(group.addCache(['b']), /b does not lead/);
    const starting = group.addCache(['b']);
    await world.pause(4000);
    await group.elect('c');
    t.match((await starting).vfs.status().group, { leader: 'c' });
  }),
);

for (const how of ['cut', 'silence']) {
  t.test(`a mount finds the next leader at once, and cheaply (${how})`, (t) =>
    inGroup({ f: 'text' }, async (group, world) => {
      const cache = await group.addCache(['a']);
      await cache.change('f', { mode: 0o600 });
      await cache.vfs.sync();
      const { bytes } = group;
      group.loseLeader(how);
      await cache.write('g', 'written meanwhile');
      await world.pause(4500);
      await group.elect('b');
      t.ok((await msUntilOnline(world, cache, 2)) < 50);
      t.same(await cache.vfs.sync(), []);
      t.same(world.snapshot(), { f: 'text', g: 'written meanwhile' });
      t.ok(group.bytes - bytes < 16 << 10, `${group.bytes - bytes} bytes`);
      t.ok(linkOf(cache).hasContinued);
    }),
  );
}

t.test('a leader of an older epoch is not followed', (t) =>
  inGroup({}, async (group, world) => {
    const cache = await group.addCache(['a']);
    await world.pause(100);
    group.members.b.claims = { epoch: 7, leader: null };
    group.announce();
    await world.pause(30_000);
    t.equal(cache.vfs.status().state, 'offline');
    group.epoch = 1000;
    await group.handOver('c');
    await msUntilOnline(world, cache, 1001);
  }),
);

t.test('a member that is started by itself draws no mount away from its group', (t) =>
  inGroup({}, async (group, world) => {
    const cache = await group.addCache(['a']);
    await world.pause(100);
    await world.stopController();
    await world.startController();
    await world.pause(30_000);
    t.equal(cache.vfs.status().state, 'offline');
    for (const name of 'bc') group.members[name].wire.cut();
    await cache.vfs.sync();
    t.match(cache.vfs.status(), { state: 'online', group: undefined });
  }),
);

t.test('members are remembered, also by a mount that began with a lone controller', (t) =>
  World.run({ caches: 0 }, async (world) => {
    const group = new StandInGroup(world);
    const memory = { remember: (remembered) => (memory.remembered = remembered) };
    const { wire } = group.members.a;
    group.members.a.wire = world.addCache().wire;
    const cache = await group.addCache(['a'], {}, memory);
    t.equal(memory.remembered, undefined);
    group.members.a.wire = wire;
    await group.found();
    await msUntilOnline(world, cache, 1);
    await cache.vfs.close();
    group.loseLeader('silence');
    await group.elect('c');
    await cache.start();
    t.match(cache.vfs.status(), { state: 'online', group: { leader: 'c' } });
  }),
);

t.test('no call fails at a handover, whenever that comes', async (t) => {
  const big = randomBytes(600_000).toString('latin1');
  const files = { big, 'dir/a': 'a', 'pinned/b': 'b', 'pinned/c': 'c' };
  // A cache whose very first operations are in doubt cannot go on with its journal.
  for (const delayMs of [-50, 0, 1, 2, 3, 5, 8]) {
    await inGroup(files, async (group, world) => {
      const cache = await group.addCache(['a'], { limit: { bytes: 4 << 20 }, prefetch: false });
      await cache.write('saved', 'text');
      const moving = world.pause(Math.max(0, delayMs)).then(() => group.handOver('b'));
      await world.pause(Math.max(0, -delayMs));
      const results = await Promise.all([
        cache.readBytes('big').then((bytes) => bytes.equals(readFileSync(`${world.export}/big`))),
        cache.list('dir'),
        cache.ino('saved').then(async (ino) => (await cache.vfs.fsync(ino), world.snapshot().saved)),
        cache.vfs.sync(),
        cache.vfs.parts.pinner.pin('pinned', () => {}),
        cache.vfs.changesBelow('dir', undefined),
        moving,
      ]);
      t.same(results.slice(0, 4), [true, ['a'], 'text', []], `after ${delayMs} ms`);
    });
  }
});

t.test('a writer that fills the cache waits for the next leader', (t) =>
  inGroup({}, async (group, world) => {
    const cache = await group.addCache(['a'], { limit: { bytes: 2 << 20 } });
    await cache.write('f', '');
    const moving = group.handOver('b');
    await world.pause(50);
    for (let offset = 0; offset < 4 << 20; offset += 1 << 17) await cache.writeAt('f', offset, randomBytes(1 << 17));
    await moving;
    t.same(await cache.vfs.sync(), []);
  }),
);

t.test('two mounts append to one file across handovers', (t) =>
  inGroup({ log: 'start\n' }, async (group, world) => {
    const caches = [await group.addCache(['a']), await group.addCache(['b'])];
    const lines = ['start'];
    const appending = caches.map(async (cache) => {
      for (let count = 0; count < 60; count++, await world.pause(17)) {
        lines.push(`${cache.name}${count}`);
        await cache.append('log', `${cache.name}${count}\n`);
      }
    });
    for (const name of 'bc') await world.pause(100).then(() => group.handOver(name));
    await Promise.all(appending);
    for (const cache of caches) t.same(await cache.vfs.sync(), []);
    t.same(world.snapshot().log.trim().split('\n').sort(), lines.sort());
  }),
);

t.test('without a leader for long, a mount is offline', (t) =>
  inGroup({ cold: 'x'.repeat(100_000) }, async (group, world) => {
    const cache = await group.addCache(['a'], { prefetch: false });
    await cache.write('f', 'text');
    group.loseLeader();
    await t.rejects(cache.read('cold'), /offline: .*leader is out of reach at a/);
    const startMs = world.time.now;
    await cache.vfs.fsync(await cache.ino('f'));
    await t.rejects(cache.vfs.sync(), /offline/);
    t.ok(world.time.now - startMs < 100);
  }),
);
