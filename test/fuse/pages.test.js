/** The kernel must never show a program bytes that nobody wrote. The files here hold no zero byte. */
import t from 'tap';
import { Rig } from '../support/rig.js';

const SETUPS = [
  ['--coherence', 'journal'],
  ['--coherence', 'close-to-open'],
  ['--coherence', 'journal', '--driver', 'fuse-native'],
];

for (const mount of SETUPS) {
  t.test(`tail -f prints what the server appends (${mount.join(' ')})`, async (t) => {
    const rig = await Rig.start(t, { files: { log: 'first\n' }, mount });
    const append = `import time
for n in range(1500): print('line', n, flush=True); time.sleep(0.002)`;
    await rig.sh(`
      (python3 -c "${append}" >>$S/log; jcfs sync $M) & writer=$!
      for n in 1 2; do tail -c +1 -s 0.001 --pid $writer -f $M/log >$T/seen$n & tails+=($!); done
      for pid in $writer \${tails[*]}; do wait $pid; done`);
    t.equal(await rig.sh('wc -l <$S/log'), '1501');
    t.match(await rig.attempt('cmp $T/seen1 $S/log && cmp $T/seen2 $S/log'), { status: 0, stdout: /^$/ });
  });
}

for (const mount of SETUPS) {
  // Unlike read(2), splice(2) asks for no attributes, so it can spin on the last page while a stat raises the size.
  t.test(`a reader that spins at the end of a growing file reads no padding (${mount.join(' ')})`, async (t) => {
    const rig = await Rig.start(t, { files: { log: 'x' }, mount });
    const seen = await rig.python(`
import select, time
finished, finish = os.pipe()
fd, log = os.open(M + '/log', os.O_RDONLY), os.open(S + '/log', os.O_WRONLY | os.O_APPEND)
if os.fork() == 0:
    for size in range(2, 401):
        os.write(log, b'x')
        while os.fstat(fd).st_size < size: os.close(os.open(M + '/log', os.O_RDONLY)) if ${Number(mount.includes('close-to-open'))} else time.sleep(0.001)
    # The kernel reports a size that has crossed an invalidation, but does not keep it, so the last one takes another stat.
    while not select.select([finished], [], [], 0.01)[0]: os.fstat(fd)
    os._exit(0)
(out, into), seen = os.pipe(), b''
while len(seen) < 400:
    if os.splice(fd, into, 4096, offset_src=len(seen)): seen += os.read(out, 4096)
os.write(finish, b'.')
print(seen.count(0), os.wait()[1])`);
    t.equal(seen, '0 0');
  });
}

for (const mount of SETUPS) {
  t.test(
    `a read that races with a truncation through the same mount gets no padding (${mount.join(' ')})`,
    async (t) => {
      const rig = await Rig.start(t, { files: { f: 'x'.repeat(206_000) }, mount });
      const zeros = await rig.python(`
import multiprocessing, time
done, zeros = multiprocessing.Event(), multiprocessing.Value('i')
def read():
    fd = os.open(M + '/f', os.O_RDONLY)
    while not done.wait(0.001): zeros.value += os.pread(fd, 1 << 20, 191_000).count(0)
reader = multiprocessing.Process(target=read)
reader.start()
fd = os.open(M + '/f', os.O_WRONLY)
for _ in range(500):
    os.ftruncate(fd, 200_000)
    os.pwrite(fd, b'x' * 6000, 200_000)
done.set()
reader.join()
print(zeros.value, reader.exitcode)`);
      t.equal(zeros, '0 0');
    },
  );
}

t.test('an append that lands after the lines of the server is read back where it landed', async (t) => {
  const rig = await Rig.start(t, { files: { log: 'first\n' } });
  const wrong = await rig.python(`
import subprocess
ours, theirs = (os.open(folder + '/log', os.O_RDWR | os.O_APPEND) for folder in (M, S))
wrong = 0
for round in range(6):
    known = len(os.pread(ours, 4096, 0))
    os.write(theirs, b'theirs %d\\n' % round)
    subprocess.run(['jcfs', 'sync', M], check=True)
    # A read that ends within the size caches the page again, and leaves the kernel with its old size.
    os.pread(ours, known, 0)
    os.write(ours, b'ours %d\\n' % round)
    wrong += os.pread(ours, 6, known) != b'theirs'
    subprocess.run(['jcfs', 'sync', M], check=True)
print(wrong)`);
  t.equal(wrong, '0');
});

for (const coherence of ['journal', 'close-to-open']) {
  t.test(`a file that shrinks while it is fetched ends, and is not padded with zeros (${coherence})`, async (t) => {
    const rig = await Rig.start(t, { mount: ['--coherence', coherence] });
    rig.first.link.roundTripMs = 30;
    const wrong = await rig.python(`
import threading, time
wrong = 0
for round in range(20):
    name = '/f%d' % round
    with open(S + name, 'wb') as file: file.write(b'x' * 100_000)
    while not os.path.exists(M + name) or os.stat(M + name).st_size < 100_000: time.sleep(0.01)
    fd = os.open(M + name, os.O_RDONLY)
    def meddle():
        os.truncate(S + name, 1000)
        # Without a journal, an open is how the mount learns of the truncation.
        os.close(os.open(M + name, os.O_RDONLY))
    thread = threading.Thread(target=meddle); thread.start()
    time.sleep(round / 1000)
    data = os.pread(fd, 100_000, 0)
    wrong += 0 in data or len(data) < 1000
    thread.join(); os.close(fd)
print(wrong)`);
    t.equal(wrong, '0');
  });
}

for (const driver of ['direct', 'fuse-native']) {
  t.test(`nor is it padded if a stat is answered during the read (${driver})`, async (t) => {
    const rig = await Rig.start(t, { files: { f: 'x'.repeat(100_000) }, mount: ['--driver', driver] });
    await rig.sh('stat $M/f');
    rig.first.link.roundTripMs = 600;
    const read = await rig.python(`
import threading
fd = os.open(M + '/f', os.O_RDONLY)
os.truncate(S + '/f', 1000)
stat = threading.Timer(0.1, os.stat, [M + '/f']); stat.start()
data = os.pread(fd, 50_000, 0)
print(len(data), 0 in data)`);
    t.equal(read, '1000 False');
  });
}

t.test('in close-to-open, sync refreshes a file that is open or mapped', async (t) => {
  const rig = await Rig.start(t, { files: { f: 'old' }, mount: ['--coherence', 'close-to-open'] });
  const seen = await rig.python(`
import subprocess
mapped = mmap.mmap(os.open(M + '/f', os.O_RDONLY), 3, prot=mmap.PROT_READ)
before = mapped[:]
os.write(os.open(S + '/f', os.O_WRONLY), b'new')
subprocess.run(['jcfs', 'sync', M], check=True)
print(before, mapped[:])`);
  t.equal(seen, "b'old' b'new'");
});

for (const mount of SETUPS) {
  t.test(`the bytes of a write that has failed are not read back (${mount.join(' ')})`, async (t) => {
    const rig = new Rig(t);
    // A mount with a journal accepts a write until its cache is full, and one without until the export is.
    const hasJournal = mount.includes('journal');
    await rig.sh(`mount -t tmpfs -o size=${hasJournal ? '8m' : '64k'} small $S; truncate -s 65000 $S/holes`);
    rig.cleanups.push(() => rig.sh('umount $S'));
    await rig.serve([]);
    await (await rig.addClient([...mount, '--cache-size', '1M'])).mount();
    await rig.sh('cat $M/holes >/dev/null');
    if (hasJournal) await rig.first.goOffline();
    const left = await rig.python(`
import time
fd, filler = os.open(M + '/holes', os.O_RDWR), os.open(M + '/filler', os.O_WRONLY | os.O_CREAT)
def fails(fd, data, offset):
    try: os.pwrite(fd, data, offset)
    except OSError as error: return error.errno == errno.ENOSPC
while not fails(filler, b'f' * 4096, os.fstat(filler).st_size): pass
for offset, length in (100, 10000), (16384, 16384), (64000, 5000):
    os.pread(fd, 65536, 0)
    assert fails(fd, b'x' * length, offset)
    # On a busy machine, the reply may have to leave before the pages are gone.
    for _ in range(300):
        if b'x' in os.pread(fd, 65536, 0): time.sleep(0.01)
    print(os.pread(fd, 65536, 0).count(b'x'))`);
    t.equal(left, '0\n0\n0');
  });
}
