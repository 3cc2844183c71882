import t from 'tap';
import { Rig } from '../../support/rig.js';
import { countUnder, countWithSqlite, conflictsIn, STRICT } from '../../vfs/strict/workloads.js';

const rig = await Rig.start(t, { files: { fcntl: '0', flock: '0', l: 'data', mapped: '0000' }, mount: STRICT });

const PRELUDE = `import fcntl, struct, threading, time
here, there = os.open(M + '/l', os.O_RDWR), os.open(S + '/l', os.O_RDWR)
def gets(call, fd, kind, *span):
    try: return call(fd, kind | fcntl.LOCK_NB, *span) is None
    except BlockingIOError: return False
def blocker(fd):
    kind, _, start, length, _ = struct.unpack('hhqqi', fcntl.fcntl(fd, fcntl.F_GETLK, struct.pack('hhqqi', fcntl.F_WRLCK, 0, 0, 0, 0)))
    return 'none' if kind == fcntl.F_UNLCK else '%s:%d+%d' % ('rw'[kind], start, length)
SH, EX, UN, lockf, flock = fcntl.LOCK_SH, fcntl.LOCK_EX, fcntl.LOCK_UN, fcntl.lockf, fcntl.flock
`;

for (const [holder, other] of [
  ['here', 'there'],
  ['there', 'here'],
]) {
  t.test(
    `locks ${holder === 'here' ? 'in the mount exclude the server' : 'on the server exclude the mount'}`,
    async (t) => {
      const script = `a, b = ${holder}, ${other}
lockf(a, SH, 10, 10); print(blocker(b), gets(lockf, b, EX, 1, 19), gets(lockf, b, SH, 1, 19), gets(lockf, a, EX, 10, 10))
lockf(b, UN); lockf(a, EX, 0, 10); print(blocker(b), gets(lockf, b, SH, 1, 1 << 40), gets(lockf, b, EX, 10, 0))
lockf(b, UN); lockf(a, UN); print(blocker(b))
flock(a, SH); print(gets(flock, b, SH), gets(flock, b, EX), gets(flock, a, EX), gets(flock, b, SH))
lockf(a, EX); threading.Timer(0.1, os.close, [a]).start(); flock(b, EX); lockf(b, EX); print('waited')`;
      t.same((await rig.python(PRELUDE + script)).split('\n'), [
        'r:10+10 False True False',
        'w:10+0 False True',
        'none',
        'True False True False',
        'waited',
      ]);
    },
  );
}

for (const kind of ['fcntl', 'flock']) {
  t.test(`a counter under ${kind}, shared with a program on the server`, async (t) => {
    await countUnder(rig, kind, [rig.first.path, rig.export]);
    t.same([await rig.sh(`cat $S/${kind}`), conflictsIn(rig)], ['80', []]);
  });
}

t.test('the mount and a program on the server write records of one file, each under its own lock', async (t) => {
  const script = `import fcntl, time
fd = os.open(sys.argv[1] + '/records', os.O_RDWR)
start, stop, count = int(sys.argv[2]), os.environ['T'] + '/stop', 0
while count < 19 if start == 0 else not os.path.exists(stop):
    fcntl.lockf(fd, fcntl.LOCK_EX, 4, start)
    count = int(os.pread(fd, 4, start)); time.sleep(0.005); os.pwrite(fd, b'%04d' % (count + 1), start)
    fcntl.lockf(fd, fcntl.LOCK_UN, 4, start)
print('%04d' % (count + 1))`;
  await rig.sh('printf 00000000 >$M/records');
  rig.first.link.roundTripMs = 10;
  const [, last] = await Promise.all([
    rig.python(script, rig.first.path, '0').finally(() => rig.sh('touch $T/stop')),
    rig.python(script, rig.export, '4'),
  ]);
  rig.first.link.roundTripMs = 0;
  t.same([await rig.sh('cat $S/records'), conflictsIn(rig)], [`0020${last}`, []]);
});

t.test('sqlite3 in the mount and on the server', async (t) => {
  t.same([await countWithSqlite(rig, [rig.first.path, rig.export]), conflictsIn(rig)], ['ok\n40', []]);
});

t.test('whoever gets a lock reads what the last holder wrote through a mapping', async (t) => {
  const script = `a, b = os.open(M + '/mapped', os.O_RDWR), os.open(S + '/mapped', os.O_RDWR)
os.pread(a, 4, 0); pages = mmap.mmap(b, 4)
flock(b, EX); pages[:] = b'1111'; flock(b, UN)
flock(a, EX); print(os.pread(a, 4, 0).decode())`;
  t.equal(await rig.python(PRELUDE + script), '1111');
});

t.test('locks on the server end with the lease of a mount that is cut off', async (t) => {
  const holder = rig.sh('exec 3<$M/l; flock 3; touch $T/ready; until [ -e $T/go ]; do sleep 0.02; done');
  await rig.sh('until [ -e $T/ready ]; do sleep 0.02; done');
  await rig.first.goOffline();
  t.equal(await rig.sh('flock -n $S/l echo free || echo held; flock $S/l echo free; touch $T/go'), 'held\nfree');
  await holder;
  rig.first.link.up();
  await t.resolves(rig.sh('jcfs sync $M'), 'one sync brings it back');
});

t.test('flock(1) on a file that is opened with O_TRUNC excludes the server', async (t) => {
  const step = '( flock 9; n=$(cat $d/count); echo $((n + 1)) >$d/count ) 9>$d/lock';
  await rig.sh(`echo 0 >$S/count; jcfs sync $M
for d in $M $S; do for i in $(seq 40); do ${step}; sleep 0.005; done & done; wait; jcfs sync $M`);
  t.equal(await rig.sh('cat $S/count $M/count; ls $S | grep -c conflict || true'), '80\n80\n0');
});

t.test('a read lock on a program does not keep the server from running it', async (t) => {
  await rig.sh('cp /bin/true $S/program; jcfs sync $M');
  const script = "lockf(os.open(M + '/program', os.O_RDONLY), SH); print(os.system(S + '/program'))";
  t.equal(await rig.python(PRELUDE + script), '0');
});
