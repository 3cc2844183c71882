import t from 'tap';
import { eventually, startUntil } from '../../support/processes.js';
import { Rig } from '../../support/rig.js';

/** Dirties a page, and writes to it again when told to: that second write moves no time and raises no event. */
const WRITER = `
import mmap, signal, sys
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1, signal.SIGTERM])
with open(sys.argv[1], 'r+b') as file, mmap.mmap(file.fileno(), 0) as pages:
    pages[:3] = b'one'
    print('dirty', flush=True)
    signal.sigwait([signal.SIGUSR1])
    pages[:3] = b'two'
    print('written', flush=True)
    signal.sigwait([signal.SIGTERM])`;

async function writeUnseen(t, rig, meanwhile = async () => {}) {
  await rig.sh('printf old >$S/f');
  const writer = await startUntil('python3', ['-c', WRITER, `${rig.export}/f`], /dirty/);
  t.teardown(() => writer.stop('SIGKILL'));
  await rig.first.sync();
  t.equal(await rig.sh('cat $M/f'), 'one');
  await meanwhile();
  writer.child.kill('SIGUSR1');
  await eventually(() => writer.output.includes('written'));
  return writer;
}

const shows = (rig, text) => eventually(async () => (await rig.sh('cat $M/f')) === text);

t.test('a write to a dirty mapped page shows once the program has ended', async (t) => {
  const rig = await Rig.start(t);
  await (await writeUnseen(t, rig)).stop();
  t.equal(await rig.sh('jcfs sync $M; cat $M/f'), 'two');
});

t.test('while the program runs, it shows at the next scan', async (t) => {
  const rig = await Rig.start(t, { serve: ['--poll', '200ms'] });
  await writeUnseen(t, rig);
  await t.resolves(shows(rig, 'two'));
});

t.test('it shows if the controller was down meanwhile', async (t) => {
  const rig = await Rig.start(t);
  await (await writeUnseen(t, rig, () => rig.server.stop())).stop();
  await rig.serve();
  await t.resolves(shows(rig, 'two'));
});

t.test('it shows on tmpfs, whose pages are never cleaned', async (t) => {
  const rig = new Rig(t);
  await rig.sh('mount -t tmpfs none $S');
  rig.cleanups.push(() => rig.sh('umount --lazy $S'));
  await rig.serve([]);
  await (await rig.addClient()).mount();
  const restart = () => rig.server.stop().then(() => rig.serve());
  await (await writeUnseen(t, rig, restart)).stop();
  t.equal(await rig.sh('jcfs sync $M; cat $M/f'), 'two');
});

t.test('opening a file for writing and closing it is no change', async (t) => {
  const rig = await Rig.start(t);
  await rig.sh('echo base >$S/f; jcfs sync $M; cat $M/f');
  await rig.first.goOffline();
  await rig.sh('echo mine >>$M/f; : <>$S/f');
  rig.first.link.up();
  t.equal(await rig.sh('jcfs sync $M; cat $S/f'), 'base\nmine');
});
