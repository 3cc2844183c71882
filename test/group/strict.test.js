import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { Group } from '../support/groups.js';
import { eventually } from '../support/processes.js';
import { STRICT } from '../vfs/strict/workloads.js';

/** Counts up until $T/stop appears, and prints how often. Each step adds a line with its time to a file in $T. Any error ends it. */
const COUNTER = `import fcntl, sqlite3, time
kind, folder, T = *sys.argv[1:], os.environ['T']
def under(lock):
    fd = os.open(folder + '/' + kind, os.O_RDWR)
    lock(fd, fcntl.LOCK_EX)
    count = int(os.pread(fd, 8, 0))
    os.pwrite(fd, b'?', 0); time.sleep(0.02); os.pwrite(fd, b'%d' % (count + 1), 0)
    os.close(fd)
def update():
    db = sqlite3.connect(folder + '/db', timeout=120, isolation_level=None)
    db.executescript('begin immediate; update t set x = x + 1; commit')
    db.close()
def append():
    with open(folder + '/append', 'a') as log: log.write('.')
step = {'fcntl': lambda: under(fcntl.lockf), 'flock': lambda: under(fcntl.flock), 'sqlite': update, 'append': append}[kind]
count = 0
with open('%s/steps-%s-%s' % (T, kind, os.path.basename(folder)), 'w', buffering=1) as steps:
    while not os.path.exists(T + '/stop'):
        step(); count += 1
        print(time.time(), file=steps); time.sleep(0.3 if kind == 'sqlite' else 0.1)
print(count)`;

const KINDS = ['fcntl', 'flock', 'sqlite', 'append'];

t.test('locks, SQLite and appends on two strict mounts go on through handovers, a kill and a freeze', async (t) => {
  const group = await Group.start(t, { files: { fcntl: '0', flock: '0', append: '' }, mounts: 2, mount: STRICT });
  const { rig, members } = group;
  const { T } = rig.env;
  await rig.sh(`sqlite3 $M/db 'create table t(x); insert into t values(0)'`);
  const counting = Promise.all(
    KINDS.map((kind) => Promise.all(rig.clients.map(({ path }) => rig.python(COUNTER, kind, path)))),
  );
  const steps = () =>
    readdirSync(T)
      .filter((name) => name.startsWith('steps'))
      .map((name) => readFileSync(join(T, name), 'utf8').split('\n').slice(0, -1).map(Number));
  let lastSeconds = 0;
  const untilAllGoOn = async (what) => {
    const nowSeconds = Date.now() / 1000;
    const hasGoneOn = () => steps().filter((times) => times.at(-1) > nowSeconds).length === 2 * KINDS.length;
    await Promise.race([eventually(hasGoneOn, 60_000), counting]);
    const times = steps()
      .flat()
      .filter((time) => time > lastSeconds)
      .sort();
    const longest = Math.max(...times.slice(1).map((time, index) => time - times[index]));
    t.comment(`${what}: the longest pause was ${longest.toFixed(2)} s`);
    lastSeconds = times.at(-2);
  };

  await untilAllGoOn('start');
  for (const name of 'ba') {
    await group.jcfs('handover', name);
    await untilAllGoOn('handover');
    await group.untilInSync();
  }
  await members.a.kill();
  const second = await group.leader(members.a);
  await untilAllGoOn('kill');
  await members.a.start();
  await group.untilInSync();
  process.kill(second.pid, 'SIGSTOP');
  await group.leader(second);
  await untilAllGoOn('freeze');
  process.kill(second.pid, 'SIGCONT');
  await group.untilInSync();
  writeFileSync(join(T, 'stop'), '');

  const sums = (await counting).map((counts) => String(Number(counts[0]) + Number(counts[1])));
  const report = `cat fcntl; echo; cat flock; echo; sqlite3 db 'select x from t'; wc -c <append; sqlite3 db 'pragma integrity_check'; ls`;
  const expected = [...sums, 'ok', 'append', 'db', 'fcntl', 'flock'];
  for (const { path } of rig.clients) t.same((await rig.sh(`cd ${path}; ${report}`)).split('\n'), expected);
  await group.untilEqual();
});
