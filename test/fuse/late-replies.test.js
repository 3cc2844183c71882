import t from 'tap';
import { Rig } from '../support/rig.js';

/** A real-time loop keeps the lister off its core from before the reply until after the invalidations. Needs root. */
const LIST_LATE = `
import signal, time
daemon, core = int(sys.argv[1]), {max(os.sched_getaffinity(0))}
def on_core(work):
    child = os.fork()
    if child == 0:
        os.sched_setaffinity(0, core); work(); os._exit(0)
    return child
def hog():
    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    os.kill(daemon, signal.SIGCONT)
    end = time.monotonic() + 0.6
    while time.monotonic() < end: pass
for folder in os.listdir(S):
    fd = os.open(f'{M}/{folder}', os.O_RDONLY); os.fstat(fd)
    os.kill(daemon, signal.SIGSTOP)
    try:
        lister = on_core(lambda: os.listdir(fd))
        time.sleep(0.2)
        loop = on_core(hog)
        time.sleep(0.15)
        for name in os.listdir(f'{S}/{folder}'):
            with open(f'{S}/{folder}/{name}', 'a') as file: file.write('more')
        assert os.waitpid(loop, 0)[1] == 0
    finally: os.kill(daemon, signal.SIGCONT)
    assert os.waitpid(lister, 0)[1] == 0`;

t.test('files that grow while a starved program lists them have their new sizes after sync', async (t) => {
  const paths = Array.from({ length: 40 }, (_, index) => `d${index % 4}/f${index}`);
  const rig = await Rig.start(t, { files: Object.fromEntries(paths.map((path) => [path, 'x'])) });
  // The cache then has every listing, and the kernel none.
  await rig.sh('ls -lR $M');
  await rig.first.remount();
  await rig.python(LIST_LATE, String(rig.first.pid));
  await rig.first.sync();
  t.equal(await rig.sh(`cd $M; stat -c %s ${paths.join(' ')} | sort -u`), '5');
});
