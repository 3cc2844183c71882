import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { eventually, startUntil } from '../support/processes.js';
import { Rig } from '../support/rig.js';

/** Resolves to a function that returns how often the server has flushed anything but its own state. */
async function watchFlushes(rig) {
  const log = join(rig.env.T, 'flushes');
  const args = ['-f', '-y', '-e', 'trace=fsync,fdatasync,syncfs', '-o', log, '-p', String(rig.server.child.pid)];
  const tracer = await startUntil('strace', args, /attached/);
  rig.cleanups.push(() => tracer.stop());
  return () => readFileSync(log, 'utf8').split(`<${rig.export}`).length - 1;
}

const SETUPS = [
  ...['journal', 'strict', 'close-to-open', 'none'].map((coherence) => ['--coherence', coherence]),
  ['--coherence', 'none', '--driver', 'fuse-native'],
];

for (const mount of SETUPS) {
  t.test(`O_SYNC and O_DSYNC writes reach the server's disk (${mount.join(' ')})`, async (t) => {
    const rig = await Rig.start(t, { files: { full: 'old', empty: '' }, mount });
    const flushes = await watchFlushes(rig);
    for (const [name, flag] of Object.entries({ full: 'O_SYNC', empty: 'O_DSYNC' })) {
      const before = flushes();
      await rig.python(`os.write(os.open(M + '/${name}', os.O_WRONLY | os.${flag}), b'new')`);
      t.ok(flushes() > before, flag);
    }
  });
}

for (const coherence of ['close-to-open', 'none']) {
  t.test(`what a closed descriptor wrote is flushed (${coherence})`, async (t) => {
    const rig = await Rig.start(t, { mount: ['--coherence', coherence] });
    const flushes = await watchFlushes(rig);
    for (const command of ['sync $M/f', 'jcfs sync $M', 'jcfs umount $M']) {
      await rig.sh('echo more >>$M/f');
      const before = flushes();
      await rig.sh(command);
      t.ok(flushes() > before, command);
    }
  });
}

t.test('after a reconnection, bytes that a power cut could have taken back are fetched again', async (t) => {
  const rig = await Rig.start(t, { files: { f: 'bytes in memory' }, mount: ['--coherence', 'close-to-open'] });
  const { link } = rig.first;
  // The second read comes long enough after the change for the ctime to be trusted.
  await rig.sh('cat $M/f; sleep 2.1; cat $M/f');
  // No call can change a file and keep its ctime, so the link fakes a server that has lost the bytes.
  link.filter = (chunk) => {
    if (chunk.includes('bytes in memory')) chunk.write('bytes from disk', chunk.indexOf('bytes in memory'));
    return true;
  };
  t.equal(await rig.sh('cat $M/f'), 'bytes in memory');
  await rig.first.goOffline();
  t.equal(await rig.sh('cat $M/f'), 'bytes in memory', 'the cached bytes are still served offline');
  link.up();
  await eventually(async () => (await rig.first.status()).state === 'online');
  t.equal(await rig.sh('cat $M/f'), 'bytes from disk');
});
