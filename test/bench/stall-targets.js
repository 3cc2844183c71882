/** How long one client's uncached `stat`, or its write, takes while another client keeps the controller busy. */
import { setTimeout as sleep } from 'node:timers/promises';
import { addHangingDisk } from '../support/hanging-disk.js';
import { Rig } from '../support/rig.js';
import { plant } from '../support/scratch.js';
import { mountDirectly } from './measure.js';

const PROBES = 6000;
/** Each probe is in a folder that the mount has not listed, and whose parent is too large to be listed by a lookup. */
const STAT = { name: '`stat`', code: 'os.stat(path)' };
const WRITE = {
  name: 'new file with `fsync`',
  code: "fd = os.open(path + '.new', os.O_CREAT | os.O_WRONLY); os.write(fd, b'new'); os.fsync(fd); os.close(fd)",
};

const probeScript = ({ code }) => `import time
waits = []
while not os.path.exists(sys.argv[1]) and len(waits) < ${PROBES}:
    path = f"{os.environ['M2']}/elsewhere/d{len(waits)}/f"
    began = time.perf_counter()
    ${code}
    waits.append(time.perf_counter() - began)
    time.sleep(0.005)
waits.sort()
print(1000 * waits[len(waits) * 99 // 100], 1000 * waits[-1])`;

async function probeDuring(report, what, prepare, probe = STAT) {
  const rig = new Rig();
  try {
    plant(rig.export, Object.fromEntries(Array.from({ length: PROBES }, (_, index) => [`elsewhere/d${index}/f`, ''])));
    const disk = await addHangingDisk(rig, { f: 'old' });
    await rig.serve([]);
    await mountDirectly(rig);
    await mountDirectly(rig, '--prefetch', 'off');
    // The first lookup in the root lists it, and so would itself ask the disk that hangs.
    await rig.sh('stat $M2/elsewhere');
    const load = await prepare(rig, disk);
    const [waits] = await Promise.all([
      rig.python(probeScript(probe), `${rig.env.T}/done`),
      load().finally(() => rig.sh('touch $T/done')),
    ]);
    const [percentile, worst] = waits.split(' ').map(Number);
    report(
      `another client's ${probe.name} while ${what} (${worst.toFixed(0)} ms at worst)`,
      percentile,
      50,
      'ms at the 99th percentile',
    );
  } finally {
    await rig.close();
  }
}

const hanging = (script) => async (rig, disk) => {
  await rig.sh('stat $M/slow/f; jcfs prune $M --max-size 0 >/dev/null');
  return () => (disk.hang(), Promise.all([rig.sh(script), sleep(5000).then(disk.resume)]));
};

/** The disk hangs only once the controller is in the write itself, after the lookups that a thread makes ahead of it. */
async function hangingInWrite(rig, disk) {
  const hanging = disk.hangAt('-hangs');
  await rig.sh('echo -hangs >>$M/slow/f');
  await hanging;
  return () => sleep(5000).then(disk.resume);
}

export const STALL_TARGETS = {
  async stalls(_, report) {
    await probeDuring(report, 'one writes 1 GiB', async (rig) => {
      await rig.sh('head -c 1G /dev/urandom >$T/large; sync -f $T');
      return () => rig.sh('dd if=$T/large of=$M/large bs=1M conv=fsync status=none', { timeoutMs: 300_000 });
    });
    await probeDuring(report, 'a read of the disk hangs for 5 s', hanging('cat $M/slow/f'));
    await probeDuring(report, 'a write hangs for 5 s', hanging('echo new >>$M/slow/f; sync $M/slow/f'));
    await probeDuring(report, 'a write hangs for 5 s', hangingInWrite, WRITE);
  },
};
