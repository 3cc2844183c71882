import { closeSync, mkdirSync, openSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { LEASE_MS } from '../../../dist/journal/leases.js';
import { StyxClient } from '../../../dist/styx/client.js';
import { LinuxOpen, LockStatus } from '../../../dist/styx/constants.js';
import { setFlock } from '../../../dist/tree/kernel-locks.js';
import { Random } from '../../simulation/random.js';
import { runScript } from '../../simulation/run-script.js';
import { Wire } from '../../simulation/wire.js';
import { World } from '../../simulation/world.js';
import { StandInGroup } from '../../support/stand-in-group.js';
import { LEADER, lockOf } from './leader.js';

const FLOCK = { isFlock: true };
const LOST = { code: 'EIO', message: /lock on the file was lost/ };

function inGroup(name, body, more) {
  const options = { files: { f: 'base', g: '' }, caches: 2, settings: { strict: true }, controller: LEADER, ...more };
  t.test(name, (t) =>
    World.run(options, async (world, ...caches) => {
      for (const cache of caches) await cache.snapshot();
      await body(t, world, ...caches);
    }),
  );
}

async function lock(cache, type, { mayWait = false, signal, ...more } = {}) {
  const caller = { ...cache.caller, abortSignal: () => signal };
  await cache.vfs.locks.set(await cache.ino('f'), lockOf(type, more), mayWait, caller);
}

async function failOver(world, options) {
  world.killController();
  await world.pause(1000);
  await world.startController(options);
}

/** Resolves to the simulated time that the work takes. */
async function timeOf(world, work) {
  const startMs = world.time.now;
  await work();
  return world.time.now - startMs;
}

const isWithheld = async (world, cache) => (await timeOf(world, () => cache.write('g', 'x'))) > LEASE_MS - 1000;

inGroup('locks are reclaimed, and writes go on once all holders are back', async (t, world, a, b) => {
  await lock(a, 'write', { start: 1, end: 3 });
  await lock(a, 'read', FLOCK);
  await failOver(world);
  t.notOk(await isWithheld(world, b));
  await t.rejects(lock(b, 'read'), { code: 'EAGAIN' });
  await t.rejects(lock(b, 'write', FLOCK), { code: 'EAGAIN' });
  await lock(b, 'write', { start: 3 });
  t.equal(await a.read('f'), 'base');
});

inGroup('a holder that stays away is waited for, and loses its lock', async (t, world, a, b) => {
  await lock(a, 'write');
  a.wire.silence();
  await failOver(world);
  t.ok(await isWithheld(world, b));
  await lock(b, 'write');
  await lock(b, 'unlock');
  await failOver(world);
  a.wire.up();
  await t.rejects(a.read('f'), LOST);
});

inGroup('a holder is waited for by the leader after the next, too', async (t, world, a, b) => {
  await lock(a, 'write');
  a.wire.cut();
  await failOver(world);
  await b.read('f');
  await failOver(world);
  const refused = t.rejects(lock(b, 'write'), { code: 'EAGAIN' });
  await world.pause(2000);
  a.wire.up();
  await refused;
  t.equal(await a.read('f'), 'base');
});

inGroup('a lock that expired is not reclaimed, while another holder is awaited', async (t, world, a, b) => {
  await lock(a, 'write');
  a.wire.cut();
  await lock(b, 'write', { mayWait: true });
  b.wire.cut();
  await failOver(world);
  a.wire.up();
  await t.rejects(a.read('f'), LOST);
  b.wire.up();
  t.equal(await b.read('f'), 'base');
});

inGroup('an unmounted cache is not waited for', async (t, world, a, b) => {
  await a.vfs.close();
  await failOver(world);
  t.notOk(await isWithheld(world, b));
});

const DOUBTS = {
  'a power cut': async (world) => world.cutPower(new Random(1)),
  'a time as a lone controller': (world) => failOver(world, { group: undefined }),
};
for (const [name, doubt] of Object.entries(DOUBTS)) {
  const body = async (t, world, a, b) => {
    await lock(a, 'write');
    await world.pause(2000);
    for (const { wire } of [a, b]) wire.cut();
    await doubt(world);
    await failOver(world);
    for (const { wire } of [a, b]) wire.up();
    t.ok(await isWithheld(world, b));
    await t.rejects(a.read('f'), LOST);
  };
  inGroup(`after ${name}, the stored holders count for nothing`, body, { mayLosePower: true });
}

inGroup('in a state that went back, the stored holders count for nothing', async (t, world, a, b) => {
  await lock(a, 'write');
  world.killController();
  const restore = world.backUpState();
  await world.startController();
  await b.write('g', 'later');
  world.killController();
  restore();
  await world.startController();
  t.ok(await isWithheld(world, b));
  await t.rejects(a.read('f'), LOST);
});

inGroup('a lock that a program on the new leader has taken is lost, and others stay', async (t, world, a, b) => {
  const other = await a.ino('g');
  await lock(a, 'write', FLOCK);
  await a.vfs.locks.set(other, lockOf('write'), false, a.caller);
  world.killController();
  const fd = openSync(join(world.export, 'f'), 'r');
  t.teardown(() => closeSync(fd));
  t.ok(setFlock(fd, 'write'));
  await world.pause(10);
  await world.startController();
  await t.rejects(a.read('f'), LOST);
  t.equal(await a.read('g'), '');
  t.ok(await b.vfs.locks.find(await b.ino('g'), lockOf('read')));
});

inGroup('a stock client gets no lock that may yet be reclaimed', async (t, world, a) => {
  await lock(a, 'write');
  a.wire.cut();
  await failOver(world);
  const client = new StyxClient(new Wire(world.time, (stream) => world.accept(stream)).dial());
  await client.negotiate();
  await client.attach(0, '');
  await client.walk(0, 0, ['f']);
  await client.request('lopen', { fid: 0, flags: LinuxOpen.RDWR });
  const request = { fid: 0, type: 1, flags: 0, start: 0n, length: 0n, processId: 1, clientId: 'c' };
  t.equal((await client.request('lock', request)).status, LockStatus.BLOCKED);
  await world.pause(LEASE_MS);
  t.equal((await client.request('lock', request)).status, LockStatus.SUCCESS);
});

t.test('locks and a change outlive a leader that freezes', (t) =>
  World.run({ files: { f: 'base' }, caches: 0 }, async (world) => {
    const group = await new StandInGroup(world).found();
    const [a, b] = [await group.addCache(['a'], { strict: true }), await group.addCache(['c'], { strict: true })];
    await lock(a, 'write');
    await world.pause(LEASE_MS);
    group.loseLeader('silence');
    const appending = a.append('f', ' more');
    await world.pause(4500);
    t.ok((await timeOf(world, () => Promise.all([group.elect('b'), appending]))) < 1000);
    await t.rejects(lock(b, 'read'), { code: 'EAGAIN' });
    t.equal(await b.read('f'), 'base more');
  }),
);

inGroup('a wait for a lock goes on, and can be interrupted', async (t, world, a, b) => {
  const interrupter = new AbortController();
  await lock(a, 'write');
  const waiting = lock(b, 'write', { mayWait: true });
  const interrupted = lock(b, 'write', { mayWait: true, owner: 2n, signal: interrupter.signal });
  for (let count = 0; count < 10; count++) await world.pause(300).then(() => failOver(world));
  await world.pause(300);
  world.killController();
  await world.pause(300);
  interrupter.abort();
  await t.rejects(interrupted, { code: 'EINTR' });
  await a.vfs.locks.releaseOwner(a.vfs.context.store.lookup({ folder: 1, name: 'f' }), 1n);
  await world.startController();
  await t.resolves(waiting);
});

inGroup('a flock that waits to become exclusive is not claimed as shared', async (t, world, a, b) => {
  for (const cache of [a, b]) await lock(cache, 'read', FLOCK);
  const waiting = lock(a, 'write', { ...FLOCK, mayWait: true });
  await world.pause(100);
  await lock(b, 'write', FLOCK);
  b.wire.delayMs = () => 50;
  await failOver(world);
  t.equal(await b.read('f'), 'base');
  await lock(b, 'unlock', FLOCK);
  await waiting;
});

for (const hook of ['beforeChange', 'afterChange']) {
  inGroup(`a change whose leader dies at ${hook} takes effect once, ahead of others`, async (t, world, a, b) => {
    world.hooks[hook] = () => world.killController();
    const appending = a.append('f', ' first');
    while (world.isServing) await world.pause(10);
    world.hooks[hook] = () => {};
    const following = b.append('f', ' second');
    a.wire.delayMs = () => 100;
    await world.startController();
    await Promise.all([appending, following]);
    t.equal(world.snapshot().f, 'base first second');
  });
}

inGroup("a cache's very first change is finished, if the leader never got it", async (t, world, a) => {
  a.wire.delayMs = () => 50;
  const writing = a.writeAt('f', 0, 'ours');
  await a.untilPending();
  await world.pause(20);
  await failOver(world);
  await writing;
  t.equal(world.snapshot().f, 'ours');
});

inGroup('a change fails if another cache has had the write lease in between', async (t, world, a, b) => {
  a.wire.delayMs = () => 50;
  const failing = t.rejects(a.writeAt('f', 0, 'ours'), { code: 'EIO' });
  await a.untilPending();
  a.wire.cut();
  await b.write('f', 'theirs');
  await failOver(world);
  a.wire.up();
  await failing;
  t.strictSame([await a.read('f'), world.snapshot()], ['theirs', { f: 'theirs', g: '' }]);
});

inGroup('a leader that hands over does not wait for caches that it has disconnected', async (t, world, a, b) => {
  b.wire.delayMs = () => 200;
  const writing = a.writeAt('f', 0, 'ours');
  await world.pause(50);
  t.ok((await timeOf(world, () => world.stopController())) < 100);
  await world.startController();
  await writing;
  t.equal(await b.read('f'), 'ours');
});

const CALLS = {
  'an fsync': async (cache) => cache.vfs.fsync(await cache.ino('f')),
  'a listing': (cache) => cache.list('new'),
  'a creation': (cache) => cache.create('new/file'),
};
for (const [name, call] of Object.entries(CALLS)) {
  const body = async (t, world, a) => {
    a.wire.delayMs = () => 20;
    for (let afterMs = 10; afterMs < 170; afterMs += 40) {
      world.outside((at) => (rmSync(at('new'), { recursive: true, force: true }), mkdirSync(at('new'))));
      await a.writeAt('f', 0, 'ours');
      const calling = call(a);
      await world.pause(afterMs);
      await failOver(world);
      await t.resolves(calling);
    }
    t.ok(name !== 'an fsync' || a.vfs.parts.writeback.isSynced);
  };
  inGroup(`${name} is finished, at whichever step its leader dies`, body, { caches: 1 });
}

inGroup('calls fail once no leader has come for long, and a later one gives the locks back', async (t, world, a) => {
  await lock(a, 'write');
  world.killController();
  await world.pause(10);
  await Promise.all([t.rejects(a.read('f'), { code: 'EIO' }), t.rejects(a.mkdir('d'), { code: 'EIO' })]);
  await world.startController();
  await a.vfs.context.link.connectNow();
  t.equal(await a.read('f'), 'base');
});

t.test('seeded changes of leader keep the history consistent, and no lock is held twice', async (t) => {
  t.match(await runScript('../vfs/strict/failovers.js', '4'), '4 seeds, 0 failed');
});
