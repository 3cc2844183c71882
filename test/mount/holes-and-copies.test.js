import t from 'tap';
import { between } from '../support/assertions.js';
import { Disks } from '../support/disks.js';
import { Rig } from '../support/rig.js';

const [KiB, MiB] = [1 << 10, 1 << 20];
const SPARSE = `truncate -s 64G $f; for at in 0 1000 65535; do
  head -c 64K /dev/urandom | dd of=$f bs=1M seek=$at conv=notrunc status=none; done`;
const DATA_RANGES = `
fd, at = os.open(sys.argv[1], os.O_RDONLY), 0
try:
    while True:
        start = os.lseek(fd, at, os.SEEK_DATA)
        at = os.lseek(fd, start, os.SEEK_HOLE)
        print(start, at, __import__('zlib').crc32(os.pread(fd, at - start, start)))
except OSError as error:
    print(errno.errorcode[error.errno])`;

async function wireBytes({ first: { link } }, work) {
  const before = link.totalBytes;
  await work();
  return link.totalBytes - before;
}

const dataIn = (rig, path) => rig.python(DATA_RANGES, path);
const kibOnDisk = async (rig, path) => Number(await rig.sh(`du -k ${path} | cut -f1`));

for (const coherence of ['journal', 'strict']) {
  t.test(`holes stay holes on the wire, in the cache and on the server (${coherence})`, async (t) => {
    const rig = await Rig.start(t, { mount: ['--coherence', coherence] });
    const { M, S } = rig.env;
    await rig.sh(`f=$S/image; ${SPARSE}; jcfs sync $M`);
    const expected = await dataIn(rig, `${S}/image`);
    const bytes = await wireBytes(rig, async () => {
      t.equal(await dataIn(rig, `${M}/image`), expected, 'SEEK_DATA and SEEK_HOLE find what they find on the server');
      await rig.sh('cmp -n 32M $M/image $S/image; cp $M/image $M/copy; jcfs pin $M/image; jcfs sync $M');
    });
    between(t, bytes, 192 * KiB, 512 * KiB, 'bytes for a read, a copy and a pin');
    t.equal(await dataIn(rig, `${S}/copy`), expected);
    between(t, await kibOnDisk(rig, '$S/copy'), 192, 256, 'KiB that the copy takes');
    between(t, await kibOnDisk(rig, '$C'), 192, 8192, 'KiB that the cache takes');
  });

  t.test(`a punched hole frees the server's blocks, and written zeros do not (${coherence})`, async (t) => {
    const rig = await Rig.start(t, { mount: ['--coherence', coherence] });
    await rig.sh('head -c 8M /dev/urandom | tee $T/f >$S/f; jcfs sync $M');
    const bytes = await wireBytes(rig, () =>
      rig.sh(`for f in $M/f $T/f; do fallocate -p -o 1000 -l 4M $f; fallocate -p -o 7M -l 1T $f
        dd if=/dev/zero of=$f bs=1M seek=5 count=1 conv=notrunc status=none; done; jcfs sync $M; cmp $S/f $T/f`),
    );
    between(t, bytes, 1, 32 * KiB, 'bytes');
    between(t, await kibOnDisk(rig, '$S/f'), 3072, 3100, 'KiB left');
    await t.resolves(rig.sh('cmp $M/f $T/f'));
  });
}

t.test('a hole that is punched offline outlives a remount, and a write beside it', async (t) => {
  const rig = await Rig.start(t);
  await rig.sh('head -c 1M /dev/urandom | tee $T/f >$M/f; jcfs sync $M');
  await rig.first.goOffline();
  await rig.sh(`for f in $M/f $T/f; do fallocate -p -l 640K $f
    printf x | dd of=$f bs=1K seek=640 conv=notrunc status=none; done`);
  await rig.first.crash();
  await rig.sh('jcfs umount $M || true');
  rig.first.link.up();
  await rig.first.mount();
  await rig.sh('jcfs sync $M; cmp $S/f $T/f');
  t.equal(await kibOnDisk(rig, '$S/f'), 384);
});

t.test('holes that touch are one hole', async (t) => {
  const rig = await Rig.start(t);
  await rig.sh('head -c 1M /dev/urandom >$M/f; fallocate -p -o 512K -l 512K $M/f; fallocate -p -o 256K -l 256K $M/f');
  t.match(await dataIn(rig, `${rig.env.M}/f`), /^0 262144 \d+\nENXIO$/);
});

t.test('SEEK_DATA finds what a mapping has written into a hole', async (t) => {
  const rig = await Rig.start(t);
  const found = await rig.python(`
fd = os.open(M + '/f', os.O_RDWR | os.O_CREAT)
os.ftruncate(fd, 4 << 20)
with mmap.mmap(fd, 4 << 20) as mapped:
    mapped[1 << 20] = 1
    print(os.lseek(fd, 0, os.SEEK_DATA))`);
  between(t, Number(found), 0, MiB, 'the offset');
});

t.test('cp of a file that is not cached, or only partly, moves none of it', async (t) => {
  const rig = await Rig.start(t, { mounts: 2 });
  await rig.sh('head -c 20M /dev/urandom >$S/f; chmod 444 $S/f; echo old >$M/over; jcfs sync $M; cat $M2/over');
  await rig.sh('dd if=$M/f bs=4K count=1 skip=2000 status=none >/dev/null; printf patch 1<>$M/f');
  const bytes = await wireBytes(rig, () => rig.sh('cp -p $M/f $M/copy; cp $M/f $M/over; jcfs sync $M'));
  between(t, bytes, 1, 16 * KiB, 'bytes');
  await rig.settle();
  await t.resolves(rig.sh('for f in {$S,$M,$M2}/{copy,over}; do cmp $f $S/f; done; [ ! $S/copy -nt $S/f ]'));
  await rig.sh('echo more >>$M/over');
  t.strictSame(await rig.first.sync(), [], 'and the copy can be edited');
});

t.test('copy_file_range copies between any offsets, and stops at the end', async (t) => {
  const rig = await Rig.start(t);
  await rig.sh(
    'head -c 2M /dev/urandom >$S/f; head -c 300K /dev/urandom | tee $T/to >$M/to; jcfs sync $M; cat $M/to >/dev/null',
  );
  const counts = await rig.python(`
for source, target in [(M + '/f', M + '/to'), (S + '/f', os.environ['T'] + '/to')]:
    fds = os.open(source, os.O_RDONLY), os.open(target, os.O_WRONLY)
    print(os.copy_file_range(*fds, 200_000, 7, 1001), os.copy_file_range(*fds, 1 << 30, 1 << 20, 500_000))`);
  t.equal(counts, `200000 ${MiB}\n200000 ${MiB}`);
  await t.resolves(rig.sh('cmp $M/to $T/to; cmp $S/to $T/to'));
});

t.test('copies share their blocks where the export has reflinks, cached or not', async (t) => {
  const rig = new Rig(t);
  const device = await (await Disks.of(rig)).makeDevice('300M', 'mkfs.xfs', '-q', '-m', 'reflink=1');
  await rig.sh(`mount ${device} $S; head -c 8M /dev/urandom >$S/f`);
  await rig.serve([]);
  await (await rig.addClient()).mount();
  await rig.sh('cp $M/f $M/uncached; cmp $M/f $S/f; cp $M/f $M/cached; jcfs sync $M');
  for (const name of ['uncached', 'cached']) {
    const extents = await rig.sh(`cmp $S/${name} $S/f; filefrag -v $S/${name} | grep -E '^ +[0-9]+:'`);
    t.strictSame(
      extents.split('\n').filter((line) => !line.includes('shared')),
      [],
      name,
    );
  }
});
