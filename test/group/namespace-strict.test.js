import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { LEASE_MS } from '../../dist/journal/leases.js';
import { startGroups } from '../support/namespace.js';
import { eventually } from '../support/processes.js';
import { isSequentiallyConsistent, staleReads } from '../vfs/strict/checker.js';

const { rig, main, red } = await startGroups(t, { main: { x: '00000000' }, red: { y: '00000000', f: 'old' } });
await red.jcfs('attach', '--to', 'main', '--at', 'teams/red');
for (let count = 0; count < 3; count++) await (await main.addClient(['--coherence', 'strict'])).mount();

const WORKER = `import json, random, time
mount, number = sys.argv[1], int(sys.argv[2])
random.seed(number)
files = {name: os.open(mount + '/' + name, os.O_RDWR) for name in ['x', 'teams/red/y']}
open(os.environ['T'] + '/ready' + str(number), 'w').close()
while len(os.listdir(os.environ['T'])) < 6: time.sleep(0.01)
calls = []
for count in range(150):
    kind = 'write' if number <= 3 and random.random() < 0.3 else 'read'
    call = {'kind': kind, 'file': random.choice(list(files)), 'value': number * 1000000 + count, 'start': time.monotonic()}
    if kind == 'write': os.pwrite(files[call['file']], b'%08d' % call['value'], 0)
    else: call['value'] = int(os.pread(files[call['file']], 8, 0))
    calls.append({**call, 'end': time.monotonic()})
    time.sleep(random.random() / 200)
print(json.dumps(calls))`;

t.test('strict mounts are sequentially consistent across two groups', async (t) => {
  red.members.a.link.roundTripMs = 6;
  const workers = [...rig.clients, ...rig.clients].map(({ path }, index) =>
    rig.python(WORKER, path, String(index + 1)),
  );
  const history = (await Promise.all(workers)).map((output) => JSON.parse(output));
  red.members.a.link.roundTripMs = 0;
  for (const calls of history)
    t.ok(new Set(calls.filter(({ kind }) => kind === 'read').map(({ value }) => value)).size > 4);
  t.ok(isSequentiallyConsistent(history));
  t.strictSame(staleReads(history), []);
});

// Otherwise two mounts could see the writes to two groups in opposite orders.
for (const [how, prepare] of Object.entries({ cached: 'cat $M2/teams/red/f', fetched: 'jcfs prune $M2 --all' })) {
  t.test(`a write is not ${how} and shown while another mount may show the state before it`, async (t) => {
    await rig.sh(`printf old 1<>$M/teams/red/f; cat $M3/teams/red/f; ${prepare}`);
    const { pid } = rig.clients[2];
    process.kill(pid, 'SIGSTOP');
    const leasedUntilMs = Date.now() + LEASE_MS / 2;
    const writing = rig.sh('printf new 1<>$M/teams/red/f');
    await rig.sh('until [ $(cat $red/f) = new ]; do sleep 0.01; done');
    const reading = rig.sh('until [ $(cat $M2/teams/red/f) = new ]; do :; done; date +%s%3N');
    await Promise.race([reading, sleep(1000)]);
    const resumedMs = Date.now();
    process.kill(pid, 'SIGCONT');
    t.ok(Number(await reading) >= Math.min(resumedMs, leasedUntilMs));
    await writing;
  });
}

t.test('the way to a group stays open while the group above it is down', async (t) => {
  await main.members.a.kill();
  await eventually(async () => (await rig.first.status()).state === 'offline');
  t.equal(await rig.sh('echo on >$M/teams/red/f; cat $M2/teams/red/f'), 'on');
  t.equal((await rig.first.status()).state, 'offline');
});
