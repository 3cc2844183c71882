import { readdirSync, readFileSync } from 'node:fs';
import { constants } from 'node:os';
import t from 'tap';
import { Rig } from '../support/rig.js';

/** Calls libc itself, since Python tries a call again after EINTR. */
const TICKING = `
import ctypes, signal
libc = ctypes.CDLL(None, use_errno=True)
failures = []
def call(name, *args):
    result = getattr(libc, name)(*args)
    if result < 0: failures.append(name + ' ' + errno.errorcode[ctypes.get_errno()])
    return result
def report():
    print(failures, flush=True)
    # A regular exit would take the handlers away while signals still come.
    os._exit(0)
def tick(number):
    signal.signal(number, lambda *_: None)
    parent = os.getpid()
    if os.fork() == 0:
        import time
        while os.getppid() == parent: os.kill(parent, number); time.sleep(0.01)
        os._exit(0)
`;

for (const coherence of ['journal', 'strict', 'close-to-open', 'none']) {
  t.test(`handled signals fail no call (${coherence})`, async (t) => {
    const rig = await Rig.start(t, { files: { empty: '', 'd/cold': 'cold' }, mount: ['--coherence', coherence] });
    rig.first.link.roundTripMs = 60;
    const failures = await rig.python(`${TICKING}
for number in signal.SIGALRM, signal.SIGINT, signal.SIGTERM: tick(number)
os.chdir(M)
for name in b'empty', b'new', b'd/cold':
    fd = call('open', name, os.O_RDWR | os.O_CREAT, 0o644)
    call('read', fd, ctypes.create_string_buffer(9), 9)
    call('write', fd, b'data', 4)
    call('fsync', fd)
    call('close', fd)
call('mkdir', b'folder', 0o755)
call('rename', b'new', b'folder/new')
report()`);
    t.equal(failures, '[]');
    t.equal(await rig.sh('jcfs sync $M; cd $S; cat empty folder/new d/cold'), 'datadatacolddata');
  });
}

t.test('a handled signal does not fail a call on an empty file while the link is silent', async (t) => {
  const rig = await Rig.start(t, { files: { empty: '' }, mount: ['--coherence', 'close-to-open'] });
  const { link } = rig.first;
  let stalls = 0;
  link.filter = (chunk) => {
    if (chunk.includes('the bytes')) {
      stalls++;
      link.stall();
      setTimeout(() => link.up(), 2500);
    }
    return true;
  };
  const failures = await rig.python(`${TICKING}
tick(signal.SIGALRM)
call('write', os.open(M + '/empty', os.O_WRONLY), b'the bytes', 9)
report()`);
  t.strictSame([failures, stalls, await rig.sh('cat $S/empty')], ['[]', 1, 'the bytes']);
});

t.test('git checks out a branch while it shows progress', async (t) => {
  const rig = await Rig.start(t, { mounts: 0 });
  await rig.sh(`cd $T; git init -q -b one r; cd r; git config user.name test; git config user.email test@example.org
    for n in $(seq 12); do echo one >$S/f$n; done; git config core.worktree $S; git add -A; git commit -qm one
    git checkout -qb two; for n in $(seq 12); do echo two >$S/f$n; done; git commit -qam two`);
  await (await rig.addClient(['--coherence', 'strict'])).mount();
  rig.first.link.roundTripMs = 60;
  await rig.sh('cd $T/r; git config core.worktree $M; GIT_PROGRESS_DELAY=0 git checkout --progress one');
  t.equal(await rig.sh('cat $S/f* | uniq -c | xargs'), '12 one');
});

t.test('any signal that kills ends a wait', async (t) => {
  const rig = await Rig.start(t, { files: { 'a/f': '', 'b/f': '' }, mount: ['--prefetch', 'off'] });
  await rig.sh('ls $M');
  rig.first.link.stall();
  t.hasStrict(await rig.attempt('timeout -s USR1 0.5 ls $M/a'), { status: 124 });
  t.hasStrict(await rig.attempt('ulimit -c 0; timeout -s ABRT 0.5 ls $M/b'), { status: 124 });
  t.equal((await rig.first.status()).state, 'online', 'they did not wait for the link to be given up');
});

t.test('a handled signal ends a wait for a lock', async (t) => {
  const rig = await Rig.start(t, { files: { l: '' }, mount: ['--coherence', 'strict'], mounts: 2 });
  t.hasStrict(await rig.attempt('set -e; exec 3<$M/l; flock 3; flock -E 7 -w 0.3 $M2/l true'), { status: 7 });
});

t.test('a handled signal ends a wait for a device', async (t) => {
  const rig = await Rig.start(t, { files: { device: '' }, mount: ['--coherence', 'close-to-open'] });
  const TREAD = 116;
  rig.first.link.filter = (chunk, direction) => direction === 'down' || chunk[4] !== TREAD;
  const failures = await rig.python(`${TICKING}
tick(signal.SIGALRM)
call('read', os.open(M + '/device', os.O_RDONLY), ctypes.create_string_buffer(9), 9)
report()`);
  t.equal(failures, "['read EINTR']");
});

t.test('the threads that libfuse cancels at the end of a mount cannot be in a signal handler', async (t) => {
  const rig = await Rig.start(t, { files: { f: 'x' }, mount: ['--driver', 'fuse-native'] });
  await rig.sh('cat $M/f');
  const tasks = `/proc/${rig.first.pid}/task`;
  const blocks = (thread, signal) => {
    const [, mask] = /SigBlk:\s*(\w+)/.exec(readFileSync(`${tasks}/${thread}/status`, 'latin1'));
    return Boolean(BigInt(`0x${mask}`) & (1n << BigInt(constants.signals[signal] - 1)));
  };
  // libfuse blocks SIGQUIT in its workers. A thread of Node's that blocks it blocks all signals.
  const workers = readdirSync(tasks).filter((thread) => blocks(thread, 'SIGQUIT') && !blocks(thread, 'SIGUSR2'));
  t.same(new Set(workers.map((thread) => blocks(thread, 'SIGCHLD'))), new Set([true]));
  t.notOk(blocks(rig.first.pid, 'SIGCHLD'), 'the main thread still gets it');
});
