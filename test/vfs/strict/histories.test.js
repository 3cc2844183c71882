import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { runScript } from '../../simulation/run-script.js';
import { World } from '../../simulation/world.js';
import { Rig } from '../../support/rig.js';
import { isSequentiallyConsistent, staleReads } from './checker.js';
import { lockOf } from './leader.js';

const FILES = { x: '00000000', y: '00000000', z: '00000000' };

const countSucceeded = (calls, wanted) => calls.filter(({ kind, failed }) => kind === wanted && !failed).length;

/**
 * Reads and writes through descriptors that stay open, until $T/stop appears. Once ten of its writes have succeeded, it
 * creates $T/worked-NUMBER.
 */
const WORKER = `import json, random, time
mount, number, stop = sys.argv[1], int(sys.argv[2]), os.environ['T'] + '/stop'
random.seed(number)
files = {name: os.open(mount + '/' + name, os.O_RDWR) for name in 'xyz'}
for fd in files.values(): os.pread(fd, 8, 0)
open(os.environ['T'] + '/ready' + str(number), 'w').close()
calls, writes = [], 0
while not os.path.exists(stop):
    call = {'kind': random.choice(['read', 'read', 'write']), 'file': random.choice('xyz'), 'value': number * 1000000 + len(calls), 'start': time.monotonic()}
    try:
        if call['kind'] == 'write': os.pwrite(files[call['file']], b'%08d' % call['value'], 0)
        else: call['value'] = int(os.pread(files[call['file']], 8, 0))
    except OSError: call['failed'] = True
    calls.append({**call, 'end': time.monotonic()})
    writes += call['kind'] == 'write' and 'failed' not in call
    if writes == 10: open(os.environ['T'] + '/worked-' + str(number), 'w').close()
    time.sleep(0.1 if 'failed' in call else random.random() / 100)
print(json.dumps(calls))`;

async function record(rig, faults) {
  const workers = rig.clients.map(({ path }, index) => rig.python(WORKER, path, String(index + 1)));
  await rig.sh('until [ $(ls $T | grep -c ready) = 3 ]; do sleep 0.02; done');
  await faults();
  await rig.sh('until [ $(ls $T | grep -c worked) = 3 ]; do sleep 0.02; done; touch $T/stop');
  return (await Promise.all(workers)).map((output) => JSON.parse(output));
}

t.test('three strict mounts stay sequentially consistent through delays, cuts, silence and a restart', async (t) => {
  const rig = await Rig.start(t, { files: FILES, mounts: 3, mount: ['--coherence', 'strict'] });
  const [a, b, c] = rig.clients.map(({ link }) => link);
  const steps = [
    [() => {}, 1500],
    [() => (a.roundTripMs = 40), 1500],
    [() => b.cut(), 1000],
    [() => b.up(), 2000],
    [() => c.stall(), 6500],
    [() => c.up(), 2000],
    [() => rig.server.stop('SIGKILL').then(() => rig.serve()), 7500],
  ];
  const history = await record(rig, async () => {
    for (const [fault, durationMs] of steps) await Promise.resolve(fault()).then(() => sleep(durationMs));
  });
  for (const calls of history)
    t.ok(countSucceeded(calls, 'write') >= 10 && countSucceeded(calls, 'read') > 0, 'each mount got its work done');
  t.ok(
    history.flat().some(({ failed }) => failed),
    'the faults were felt',
  );
  t.ok(isSequentiallyConsistent(history));
  t.strictSame(staleReads(history), []);
});

t.test('seeded histories in simulated time are sequentially consistent', async (t) => {
  const results = JSON.parse(await runScript('../vfs/strict/simulate.js', '15'));
  t.equal(results.length, 15);
  for (const [index, { history, names }] of results.entries()) {
    t.strictSame(
      [isSequentiallyConsistent(history), staleReads(history), names],
      [true, [], ['x', 'y']],
      `seed ${index + 1}`,
    );
    for (const kind of ['read', 'write']) {
      const fewest = Math.min(...history.map((calls) => countSucceeded(calls, kind)));
      t.ok(fewest >= 10, `each cache completed at least ${fewest} ${kind}s`);
    }
    t.ok(
      history.flat().some(({ failed }) => failed),
      'the faults were felt',
    );
  }
});

const LOST_ON_THE_WAY = {
  write: [(cache, ino) => cache.vfs.write(ino, 0, Buffer.from('ours'), {}, cache.caller), 'f'],
  creation: [(cache) => cache.create('g'), 'g'],
  removal: [(cache) => cache.remove('f'), 'f'],
  rename: [(cache) => cache.rename('f', 'g'), 'g'],
};
for (const [name, [change, contested]] of Object.entries(LOST_ON_THE_WAY)) {
  t.test(`a ${name} that failed is dropped if another mount has gone on since`, (t) =>
    World.run({ files: { f: 'base' }, caches: 2, settings: { strict: true } }, async (world, a, b) => {
      await a.snapshot();
      const ino = await a.ino('f');
      a.wire.delayMs = () => 50;
      const failing = t.rejects(change(a, ino), { code: 'EIO' });
      await a.untilPending();
      a.wire.cut();
      await failing;
      await b.write(contested, 'theirs');
      t.strictSame(await a.comeOnline(), []);
      const expected = { f: 'base', [contested]: 'theirs' };
      t.strictSame([await a.snapshot(), world.snapshot()], [expected, expected]);
    }),
  );

  t.test(`a ${name} that failed under a lock does not reach the lock's next holder`, (t) =>
    World.run({ files: { f: 'base', l: '' }, caches: 2, settings: { strict: true } }, async (world, a, b) => {
      const lock = async (cache) => cache.vfs.locks.set(await cache.ino('l'), lockOf('write'), true, cache.caller);
      await a.snapshot();
      const ino = await a.ino('f');
      await lock(a);
      a.wire.delayMs = () => 50;
      const failing = t.rejects(change(a, ino), { code: 'EIO' });
      await a.untilPending();
      await world.pause(20);
      a.wire.cut();
      await failing;
      await lock(b);
      await a.vfs.locks.releaseOwner(a.store.lookup({ folder: 1, name: 'l' }), 1n);
      t.strictSame(await a.comeOnline(), []);
      const expected = { f: 'base', l: '' };
      t.strictSame([await a.snapshot(), await b.snapshot(), world.snapshot()], [expected, expected, expected]);
      await change(a, ino);
      t.strictNotSame(world.snapshot(), expected, 'the change can be made again');
      t.strictSame([await a.snapshot(), await b.snapshot()], [world.snapshot(), world.snapshot()]);
    }),
  );
}

t.test('the checker rejects what journal mode does', async (t) => {
  const rig = await Rig.start(t, { files: FILES, mounts: 3 });
  for (const { link } of rig.clients) link.roundTripMs = 400;
  const history = await record(rig, () => sleep(1500));
  t.notOk(isSequentiallyConsistent(history));
  t.ok(staleReads(history).length > 0);
});

t.test('the checker tells a late view from an impossible one', async (t) => {
  const [write, read] = ['write', 'read'].map((kind) => (file, value) => ({ kind, file, value }));
  t.ok(
    isSequentiallyConsistent([
      [write('x', 1), read('y', 0)],
      [write('y', 2), read('x', 1)],
    ]),
  );
  t.notOk(
    isSequentiallyConsistent([
      [write('x', 1), read('y', 0)],
      [write('y', 2), read('x', 0)],
    ]),
  );
  t.notOk(
    isSequentiallyConsistent([
      [write('x', 1)],
      [write('x', 2)],
      [read('x', 1), read('x', 2)],
      [read('x', 2), read('x', 1)],
    ]),
  );
});
