/**
 * Three strict caches work through changes of leader, in simulated time. In odd seeds their links are sound, and no call
 * may fail. Usage: failovers.js COUNT [FIRST].
 */
import assert from 'node:assert/strict';
import { isExpected } from '../../../dist/base/errors.js';
import { Random } from '../../simulation/random.js';
import { runSeeds } from '../../simulation/seeds.js';
import { World } from '../../simulation/world.js';
import { isSequentiallyConsistent, staleReads } from './checker.js';
import { LEADER, lockOf } from './leader.js';
import { FILES, work } from './simulate.js';

const FAULTS = 8;
const digits = (number) => Buffer.from(String(number).padStart(8, '0'));

/** Repeats a step until the run is over. Resolves to a record of each, which the step fills in. */
async function repeat({ world, random, trace, isOver }, step) {
  const records = [];
  while (!isOver()) {
    const record = { number: records.length };
    await step(record).catch((error) => {
      if (!isExpected(error)) throw error;
      record.failed = error.message;
    });
    records.push(record);
    trace(JSON.stringify(record));
    await world.pause(1 + random.below(random.pick([1000, 8000])));
  }
  return records;
}

/** Increments a counter under a lock. The lock was held at least `from` a time `until` the last call that succeeded began. */
async function count(run, cache, isFlock) {
  const { world, random } = run;
  const { vfs, caller } = cache;
  const ino = await cache.ino('counter');
  vfs.hold(ino);
  return () =>
    repeat(run, async (record) => {
      const underLock = async (call) => {
        const startMs = world.time.now;
        const result = await call();
        record.until = startMs;
        await world.pause(random.below(600));
        return result;
      };
      try {
        await vfs.locks.set(ino, lockOf('write', { isFlock }), true, caller);
        run.lastHolder = cache;
        record.from = record.until = world.time.now;
        const value = Number(await underLock(() => vfs.read(ino, 0, 8))) + 1;
        assert.equal(Number(await underLock(() => vfs.read(ino, 0, 8))), value - 1, 'nobody else wrote under the lock');
        await underLock(() => vfs.write(ino, 0, digits(value), {}, caller));
        record.value = value;
        await vfs.locks.set(ino, lockOf('read', { isFlock }), false, caller);
        assert.equal(Number(await underLock(() => vfs.read(ino, 0, 8))), value, 'nobody else wrote under the lock');
      } finally {
        await vfs.locks.set(ino, lockOf('unlock', { isFlock }), false, caller);
      }
    });
}

/** Appends a line, and tries for a folder that only one cache can make. */
function appendAndMake(run, cache) {
  return repeat(run, async (record) => {
    record.line = `${cache.name}${record.number}`;
    await cache.append('log', `${record.line}\n`);
    record.isAppended = true;
    record.isMade = await cache.mkdir(`made-${record.number}`).then(
      () => true,
      (error) => (error.code === 'EEXIST' ? false : Promise.reject(error)),
    );
  });
}

/** Kills the leader at its next change of the export, or after a second without one. */
async function killAtChange(world, hook) {
  world.hooks[hook] = () => world.killController();
  for (let tries = 0; tries < 20 && world.isServing; tries++) await world.pause(50);
  world.hooks[hook] = () => {};
  world.killController();
}

async function changeLeader({ world, random, trace }) {
  const kind = random.pick(['handover', 'kill', 'beforeChange', 'afterChange']);
  trace(kind);
  if (kind === 'handover') await world.stopController();
  else if (kind === 'kill') world.killController();
  else await killAtChange(world, kind);
  await world.pause(random.below(random.pick([100, 5000])));
  await world.startController();
}

async function fault(run, areLinksSound) {
  const { world, random, trace } = run;
  const { wire, name } = (random.chance(0.6) && run.lastHolder) || random.pick(world.caches);
  const kind = areLinksSound ? 'sound' : random.pick(['sound', 'break', 'cut', 'silence', 'up', 'down']);
  trace(`${name}: ${kind}`);
  if (kind === 'break') wire.breakConnections();
  else if (kind === 'cut' || kind === 'silence') wire[kind]();
  else if (kind !== 'sound') wire.losing.add(kind);
  if (kind !== 'sound') await world.pause(random.below(random.pick([500, 7000])));
  await changeLeader(run);
  // The next leader may go while the caches are reclaiming.
  if (random.chance(0.4)) await world.pause(random.below(700)).then(() => changeLeader(run));
  if (kind !== 'sound') await world.pause(random.below(7000));
  wire.up();
  await world.pause(2000 + random.below(3000));
}

function check({ history, counts, appends, files }, areLinksSound) {
  assert.ok(isSequentiallyConsistent(history), 'the history is sequentially consistent');
  assert.deepEqual(staleReads(history), [], 'no read is stale');
  const held = counts.filter(({ from }) => from).sort((one, other) => one.from - other.from);
  const twice = held.filter(({ from }, index) => index > 0 && from < held[index - 1].until);
  assert.deepEqual(twice, [], 'the lock is never held twice');
  const values = held.flatMap(({ value }) => value ?? []);
  assert.ok(values.length >= 3, 'the counter was incremented');
  assert.deepEqual(
    values.filter((value, index) => value <= values[index - 1]),
    [],
    'no increment is lost',
  );
  const lines = files.log.split('\n').slice(0, -1);
  assert.equal(new Set(lines).size, lines.length, 'no line is appended twice');
  assert.deepEqual(
    appends.filter(({ isAppended, line }) => isAppended && !lines.includes(line)),
    [],
    'no line is lost',
  );
  const made = appends.filter(({ isMade }) => isMade).map(({ number }) => number);
  assert.equal(new Set(made).size, made.length, 'no folder is made twice');
  assert.deepEqual(
    Object.keys(files).filter((name) => name.includes('conflict')),
    [],
  );
  if (!areLinksSound) return;
  assert.deepEqual(
    [...history.flat(), ...counts, ...appends].filter(({ failed }) => failed),
    [],
    'no call fails',
  );
  assert.equal(Number(files.counter), values.length);
}

function simulate(seed, trace) {
  const random = new Random(seed);
  const areLinksSound = seed % 2 === 1;
  const files = { ...FILES, counter: '00000000', log: '' };
  return World.run({ files, caches: 3, settings: { strict: true }, controller: LEADER }, async (world, ...caches) => {
    let isOver = false;
    world.trace = (line) => trace(`${world.time.now} ${line}`);
    const run = { world, random, trace: world.trace, isOver: () => isOver };
    const workers = await Promise.all(caches.map((cache) => work(world, cache, random, run.isOver)));
    const counters = await Promise.all(caches.map((cache) => count(run, cache, seed % 4 < 2)));
    for (const { wire } of caches) wire.delayMs = () => 1 + random.below(30);
    const faults = async () => {
      for (let done = 0; done < FAULTS; done++) await fault(run, areLinksSound);
      await world.pause(8000);
      isOver = true;
    };
    const [history, counts, appends] = await Promise.all([
      Promise.all(workers.map((start) => start())),
      Promise.all(counters.map((start) => start())),
      Promise.all(caches.map((cache) => appendAndMake(run, cache))),
      faults(),
    ]);
    check({ history, counts: counts.flat(), appends: appends.flat(), files: world.snapshot() }, areLinksSound);
  });
}

await runSeeds({ simulate, name: 'failovers' });
