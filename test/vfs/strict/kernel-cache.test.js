import t from 'tap';
import { exactly } from '../../support/assertions.js';
import { Rig } from '../../support/rig.js';

const LARGE = 'a'.repeat(300_000);
const strictRig = (t, files, mounts = 2) => Rig.start(t, { files, mounts, mount: ['--coherence', 'strict'] });
const PRELUDE = `import threading, time
M2 = os.environ['M2']
reader, writer = os.open(M + '/f', os.O_RDONLY), os.open(M2 + '/f', os.O_WRONLY)
os.pread(reader, 1 << 20, 0)\n`;

t.test('a large file is read again from the kernel, and a small one is not', async (t) => {
  const rig = await strictRig(t, { large: LARGE, small: 'a' }, 1);
  const hitsOfSecondRead = async (name) => {
    await rig.sh(`cat $M/${name} >/dev/null`);
    const { hits } = await rig.first.status();
    await rig.python(`fd = os.open(M + '/${name}', os.O_RDONLY)\nfor _ in range(100): os.pread(fd, 1 << 20, 0)`);
    return (await rig.first.status()).hits - hits;
  };
  t.ok((await hitsOfSecondRead('large')) < 10);
  t.ok((await hitsOfSecondRead('small')) >= 100);
});

for (const [where, root] of Object.entries({ 'another mount': 'M2', 'this mount': 'M' })) {
  t.test(`an open file shows each change through ${where} as soon as that returns`, async (t) => {
    const rig = await strictRig(t, { f: LARGE });
    const script = `${PRELUDE}import random
random.seed(1)
writer, model = os.open(${root} + '/f', os.O_WRONLY), bytearray(b'a' * ${LARGE.length})
for step in range(100):
    at, data = random.randrange(len(model) - 9000, len(model) + 1), bytes([98 + step % 20]) * random.randrange(1, 6000)
    if step % 5 == 4:
        os.ftruncate(writer, at)
        del model[at:]
    else:
        os.pwrite(writer, data, at)
        model[at:at + len(data)] = data
    mode = 0o600 + step % 8
    if step % 3 == 0:
        os.fchmod(writer, mode)
        assert os.fstat(reader).st_mode & 0o777 == mode, step
    if step % 2: assert os.fstat(reader).st_size == len(model), step
    assert os.pread(reader, 1 << 20, 0) == model, step`;
    await t.resolves(rig.python(script));
  });
}

t.test('a read never ends before a write that has returned, while more writes follow', async (t) => {
  const rig = await strictRig(t, { f: LARGE });
  const script = `${PRELUDE}returned = ${LARGE.length}
def append():
    global returned
    for _ in range(600): returned += os.pwrite(writer, b'a' * 700, returned)
appending = threading.Thread(target=append)
appending.start()
wrong = []
def follow():
    while appending.is_alive():
        end = returned
        data = os.pread(reader, 5000, end - 100)
        if len(data) < 100 or data.strip(b'a'): wrong.append((end, len(data)))
followers = [threading.Thread(target=follow) for _ in range(3)]
for thread in followers: thread.start()
for thread in followers: thread.join()
print(wrong[:3])`;
  t.equal(await rig.python(script), '[]');
});

t.test('splice, which checks no attributes, shows a write that has returned', async (t) => {
  const rig = await strictRig(t, { f: LARGE });
  const script = `${PRELUDE}out, into = os.pipe()
for step in range(100):
    os.pwrite(writer, b'%4d' % step, 5000)
    os.splice(reader, into, 4, offset_src=5000)
    assert os.read(out, 4) == b'%4d' % step, step`;
  await t.resolves(rig.python(script));
});

t.test('the kernel serves nothing once the lease has run out, even if the mount is frozen', async (t) => {
  const rig = await strictRig(t, { f: LARGE });
  const script = `${PRELUDE}import signal
seen = []
def read():
    try: seen.append(os.pread(reader, 3, 0))
    except OSError as error: seen.append(errno.errorcode[error.errno])
os.kill(${rig.first.pid}, signal.SIGSTOP)
try:
    os.pwrite(writer, b'new', 0)
    reading = threading.Thread(target=read)
    reading.start()
    reading.join(0.3)
    print(seen)
finally:
    os.kill(${rig.first.pid}, signal.SIGCONT)
reading.join()
print(seen[0])`;
  const [whileFrozen, afterwards] = (await rig.python(script)).split('\n');
  t.match({ whileFrozen, afterwards }, exactly({ whileFrozen: '[]', afterwards: /^(b'new'|EIO)$/ }));
});

t.test('a mount that is cut off serves no old page, not even to splice or to the holder of a lost lock', async (t) => {
  const rig = await strictRig(t, { f: LARGE });
  const script = `${PRELUDE}import fcntl
def step(done, awaited):
    open(os.environ['T'] + done, 'w').close()
    while not os.path.exists(os.environ['T'] + awaited): time.sleep(0.02)
def error(call, *args, **named):
    try: call(*args, **named)
    except OSError as failure: return errno.errorcode[failure.errno]
fcntl.flock(reader, fcntl.LOCK_SH)
step('/ready', '/stalled')
os.pwrite(writer, b'new', 0)
print(error(os.splice, reader, os.pipe()[1], 3, offset_src=0))
step('/written', '/back')
print(error(os.pread, reader, 3, 200_000))`;
  const running = rig.python(script);
  await rig.sh('until [ -e $T/ready ]; do sleep 0.02; done');
  rig.first.link.stall();
  await rig.sh('touch $T/stalled; until [ -e $T/written ]; do sleep 0.02; done');
  rig.first.link.up();
  await rig.first.sync();
  await rig.sh('touch $T/back');
  t.equal(await running, 'EIO\nEIO');
});

for (const [where, root] of Object.entries({ 'another mount': 'M2', 'this mount': 'M' })) {
  t.test(`a file that ${where} keeps shortening never shows zeros, while other files change too`, async (t) => {
    const rig = await strictRig(t, { f: LARGE });
    rig.first.link.roundTripMs = root === 'M' ? 10 : 0;
    const script = `${PRELUDE}import multiprocessing
writer, done, zeros = os.open(${root} + '/f', os.O_WRONLY), multiprocessing.Event(), multiprocessing.Value('i')
def read():
    while not done.is_set(): zeros.value += os.pread(reader, 1 << 20, 285_000).count(0)
def write_elsewhere():
    other = os.open(M + '/other', os.O_WRONLY | os.O_CREAT)
    while not done.is_set(): os.pwrite(other, b'y', 0)
others = [multiprocessing.Process(target=work) for work in (read, read, write_elsewhere)]
for other in others: other.start()
for _ in range(60):
    os.ftruncate(writer, 294_000)
    os.pwrite(writer, b'a' * 6000, 294_000)
done.set()
for other in others: other.join()
print(zeros.value, [other.exitcode for other in others])`;
    t.equal(await rig.python(script), '0 [0, 0, 0]');
  });
}
