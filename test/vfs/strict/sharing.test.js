import t from 'tap';
import { acceptance } from '../../mount/acceptance.js';
import { POSIX_CASES } from '../../mount/posix-cases.js';
import { exactly } from '../../support/assertions.js';
import { Rig } from '../../support/rig.js';

const strictRig = (t, files) => Rig.start(t, { files, mounts: 2, mount: ['--coherence', 'strict'] });
const onBoth = (script) => `work() { cd $1; ${script}; }; work $M 1 & p=$!; work $M2 2; wait $p`;

t.test('POSIX under strict', async (t) => {
  const cases = POSIX_CASES.filter(({ relies }) => !['sharedMaps', 'localLocks', 'caching'].includes(relies));
  await acceptance(t, await strictRig(t), cases);
});

t.test('a write shows at once, and hot reads ask nothing', async (t) => {
  const rig = await strictRig(t, { f: '00' });
  rig.second.link.roundTripMs = 30;
  await t.resolves(
    rig.sh('for i in $(seq 10 40); do printf $i 1<>$M/f; [ "$(cat $M2/f)" = $i ]; touch $M/n$i; test -e $M2/n$i; done'),
  );
  t.equal(
    await rig.second.requestsDuring(() => rig.sh('for i in $(seq 30); do cat $M2/f; ls $M2; sleep 0.1; done')),
    0,
  );
});

t.test('O_APPEND, O_EXCL, O_CREAT, mkdir and rename are atomic across mounts', async (t) => {
  const rig = await strictRig(t, Object.fromEntries(Array.from({ length: 20 }, (_, index) => [`job${index + 1}`, ''])));
  const race = `for i in $(seq 20); do echo $2 $i >>log; echo $2 >>shared$i
    (set -C; : >excl$i) 2>/dev/null && echo excl; mkdir dir$i 2>/dev/null && echo dir; mv job$i taken$2-$i 2>/dev/null && echo job; done; true`;
  const wins = (await rig.sh(onBoth(race))).split('\n').sort();
  t.strictSame(
    wins,
    ['dir', 'excl', 'job'].flatMap((kind) => Array(20).fill(kind)),
  );
  t.equal(
    await rig.sh('sort -u $S/log | wc -l; cat $S/shared* | wc -l; ls $S | grep -c conflict || true'),
    '40\n40\n0',
  );
});

t.test('sqlite3 with a rollback journal, from two mounts', async (t) => {
  const rig = await strictRig(t);
  await rig.sh(`sqlite3 $M/db 'create table t(x); insert into t values(0)'`);
  await rig.sh(onBoth(`for i in $(seq 20); do sqlite3 -cmd '.timeout 60000' db 'update t set x = x + 1'; done`));
  t.equal(await rig.sh(`sqlite3 $S/db 'pragma integrity_check; select x from t'`), 'ok\n40');
});

t.test('locks hold across mounts, and end with their holder', async (t) => {
  const rig = await strictRig(t, { l: '' });
  const tries = 'for m in $M $M2; do flock -n $m/l echo free || echo held; done';
  t.equal(
    await rig.sh(
      `exec 3<$M/l; flock 3; ${tries}; (exec 3<&-; flock $M2/l echo waited) & sleep 0.3; echo released; exec 3<&-; wait $!`,
    ),
    'held\nheld\nreleased\nwaited',
  );
  const ranges = `import fcntl, signal, time
a, b = os.open(M + '/l', os.O_RDWR), os.open(os.environ['M2'] + '/l', os.O_RDWR)
def gets(kind, start, length):
    try: return fcntl.lockf(b, kind | fcntl.LOCK_NB, length, start) is None
    except OSError: return False
ready, told = os.pipe()
child = os.fork()
if child == 0:
    fcntl.lockf(a, fcntl.LOCK_EX, 10, 10); fcntl.lockf(a, fcntl.LOCK_SH, 2, 14); os.write(told, b'1'); time.sleep(60)
os.read(ready, 1)
print(gets(fcntl.LOCK_EX, 0, 10), gets(fcntl.LOCK_SH, 19, 5), gets(fcntl.LOCK_SH, 14, 2), gets(fcntl.LOCK_EX, 14, 2))
os.kill(child, signal.SIGKILL); os.wait()
print(gets(fcntl.LOCK_EX, 0, 0))`;
  t.equal(await rig.python(ranges), 'True False True False\nTrue');
  t.hasStrict(
    await rig.attempt('set -e; exec 3<$M/l; flock 3; timeout 0.5 flock $M2/l true'),
    { status: 124 },
    'a wait can be interrupted',
  );
});

t.test('a mount that is cut off stops answering before others go on, and loses its locks', async (t) => {
  const rig = await strictRig(t, { f: 'old', l: 'data' });
  const holder = rig.attempt(
    'exec 3<$M2/l; flock 3; cat $M2/f; touch $T/ready; until [ -e $T/go ]; do sleep 0.02; done; cat <&3',
  );
  await rig.sh('until [ -e $T/ready ]; do sleep 0.02; done');
  rig.second.link.stall();
  await rig.sh('printf new 1<>$M/f; flock $M/l true');
  t.match(await rig.attempt('cat $M2/f'), exactly({ stdout: '', stderr: /Input\/output error/ }));
  rig.second.link.up();
  await rig.second.sync();
  t.equal(await rig.sh('cat $M2/f; touch $T/go'), 'new');
  t.match(await holder, exactly({ stdout: 'old', stderr: /Input\/output error/ }));
  t.equal(await rig.sh('cat $M2/l'), 'data');
});

t.test('a lock that was given up, or granted across a close, is neither lost nor left behind', async (t) => {
  const rig = await strictRig(t, { l: 'data' });
  const acrossClose = `import fcntl, threading, time
a, other, b = (os.open(root + '/l', os.O_RDWR) for root in (M, M, os.environ['M2']))
fcntl.lockf(b, fcntl.LOCK_EX)
waiter = threading.Thread(target=fcntl.lockf, args=(a, fcntl.LOCK_EX, 2)); waiter.start(); time.sleep(0.3)
os.close(other); fcntl.lockf(b, fcntl.LOCK_UN); waiter.join(); fcntl.lockf(a, fcntl.LOCK_UN, 2)
fcntl.lockf(b, fcntl.LOCK_EX | fcntl.LOCK_NB)
os.system('touch $T/ready; until [ -e $T/go ]; do sleep 0.02; done'); print(os.pread(a, 4, 0))`;
  const holder = rig.python(acrossClose);
  await Promise.race([holder, rig.sh('until [ -e $T/ready ]; do sleep 0.02; done')]);
  await rig.first.goOffline();
  rig.first.link.up();
  await rig.sh('jcfs sync $M; touch $T/go');
  t.equal(await holder, "b'data'");
});

t.test("the server's refusal comes back from the call", async (t) => {
  const rig = await strictRig(t, { f: 'kept' });
  t.match(await rig.attempt('truncate -s 1P $M/f'), { status: 1, stderr: /File too large/ });
  t.equal(await rig.sh('cat $M/f; jcfs sync $M'), 'kept');
});
