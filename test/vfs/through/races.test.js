import t from 'tap';
import { diodRig, serveWithDiod } from '../../support/foreign.js';
import { Rig } from '../../support/rig.js';

const TRY = `def error(call, *args):
    try: call(*args)
    except OSError as failure: return errno.errorcode[failure.errno]
`;

t.test(
  'a file that was replaced or moved on the server is not truncated in place of the one that is open',
  async (t) => {
    const rig = await diodRig(t, { files: { a: 'old', new: 'precious', b: '0123456789' } });
    const script = `${TRY}a, b = os.open(M + '/a', os.O_RDWR), os.open(M + '/b', os.O_RDWR)
os.rename(S + '/new', S + '/a'); os.rename(S + '/b', S + '/c'); assert os.system('jcfs sync $M && ls $M >/dev/null') == 0
print(error(os.ftruncate, a, 0), error(os.ftruncate, b, 3))`;
    t.equal(await rig.python(script), 'ESTALE ESTALE');
    t.equal(await rig.sh('cat $S/a $S/c'), 'precious0123456789');
  },
);

t.test('appends and renames that race with stats lose nothing', async (t) => {
  const rig = await diodRig(t, { files: { 'd/log': 'first\n' } });
  const script = `import threading
log, done = os.open(M + '/d/log', os.O_WRONLY | os.O_APPEND), []
def look():
    while not done: os.fstat(log); os.close(os.open('/proc/self/fd/%d' % log, os.O_RDONLY))
lookers = [threading.Thread(target=look) for _ in range(3)]
for looker in lookers: looker.start()
for count in range(300):
    os.write(log, b'%d\\n' % count)
    if count % 30 == 0: os.rename(M + '/d', M + '/e'); os.rename(M + '/e', M + '/d')
done.append(True)
for looker in lookers: looker.join()
print(os.fstat(log).st_nlink, len(set(open(S + '/d/log'))))`;
  t.equal(await rig.python(script), '1 301');
});

t.test('after a restart of the server, a descriptor does not write into a new file with the same qid', async (t) => {
  const rig = await diodRig(t, { files: { f: 'old' } });
  const working = rig.attempt(
    'exec 3<>$M/f; touch $T/ready; until [ -e $T/go ]; do sleep 0.02; done; printf X >&3; printf X >&3',
  );
  await rig.sh('until [ -e $T/ready ]; do sleep 0.02; done');
  await rig.diod.stop('SIGKILL');
  await rig.sh('rm $S/f; echo precious >$S/f');
  await serveWithDiod(rig);
  await rig.sh('touch $T/go');
  t.match(await working, { status: 1, stderr: /Stale file handle[^]*Stale file handle/ });
  t.equal(await rig.sh('cat $S/f'), 'precious');
});

for (const coherence of ['close-to-open', 'none', 'strict']) {
  t.test(`fallocate never shrinks a file that has grown on the server: ${coherence}`, async (t) => {
    const rig = await Rig.start(t, {
      files: { grown: 'small', shrunk: 'x'.repeat(9000) },
      mount: ['--coherence', coherence],
    });
    const script = `grown, shrunk = (os.open(M + name, os.O_RDWR) for name in ['/grown', '/shrunk'])
with open(S + '/grown', 'a') as file: file.write('x' * 99995)
os.truncate(S + '/shrunk', 1)
for file in grown, shrunk: os.posix_fallocate(file, 0, 4096); os.close(file)`;
    await rig.python(script);
    t.equal(await rig.sh('jcfs sync $M; stat -c %s $S/* $M/* | xargs'), '100000 4096 100000 4096');
  });
}

t.test('O_CREAT opens a file that has appeared on the server, with fuse-native', async (t) => {
  const rig = await diodRig(t, { mount: ['--driver', 'fuse-native', '--window', '1h'] });
  const script = `${TRY}for name, flags in ('/shared', 0), ('/own', os.O_EXCL):
    assert not os.path.exists(M + name); open(S + name, 'w').close()
    print(error(os.open, M + name, os.O_CREAT | os.O_WRONLY | flags))`;
  t.equal(await rig.python(script), 'None\nEEXIST');
});

t.test("a flush that uses another program's descriptor outlives its close", async (t) => {
  const rig = await diodRig(t, { files: { f: '', other: 'x' }, mount: ['--coherence', 'none'] });
  rig.first.link.roundTripMs = 2;
  const script = `import threading, time
reader, end = os.open(M + '/f', os.O_RDONLY), time.time() + 3
def repeat(work):
    while time.time() < end: work()
def open_briefly(): fd = os.open(M + '/f', os.O_WRONLY); time.sleep(0.001); os.close(fd)
# A rename makes the flush wait between finding the descriptor and using it.
def move(): os.rename(M + '/other', M + '/moved'); os.rename(M + '/moved', M + '/other')
failures = []
threading.excepthook = lambda failure: failures.append(failure.exc_value)
threads = [threading.Thread(target=repeat, args=[work]) for work in [move] + 2 * [open_briefly, lambda: os.fsync(reader)]]
for thread in threads: thread.start()
for thread in threads: thread.join()
print(failures, sorted(os.listdir(M)))`;
  t.equal(await rig.python(script), "[] ['f', 'other']");
});
