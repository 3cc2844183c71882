import { randomBytes } from 'node:crypto';
import t from 'tap';
import { MiB } from '../../dist/base/bytes.js';
import { TransferMeter } from '../../dist/cli/transfer-meter.js';
import { Rig } from '../support/rig.js';

t.test('the rate and the time left follow the last few seconds', async (t) => {
  const meter = new TransferMeter();
  const at = (seconds, doneMiB) => meter.describe({ doneBytes: doneMiB * MiB, totalBytes: 500 * MiB }, 1000 * seconds);
  t.equal(at(0, 100), '100 MiB of 500 MiB');
  t.equal(at(2, 120), '120 MiB of 500 MiB, 10 MiB/s, 38s left', 'what was done before the start does not count');
  t.equal(at(12, 130), '130 MiB of 500 MiB, 1 MiB/s, 6m left');
  t.equal(at(20, 130), '130 MiB of 500 MiB, 0 B/s');
  t.equal(at(21, 50), '50 MiB of 500 MiB', 'a count that falls starts afresh');
});

t.test('a bar on a terminal shows them', async (t) => {
  const rig = await Rig.start(t, { files: { large: randomBytes(4 * MiB) } });
  rig.first.link.bitsPerSecond = 12 * MiB;
  t.match(
    await rig.sh('script -qec "stty cols 80; jcfs pin $M/large" /dev/null'),
    /of 4 MiB, [\d.]+ .iB\/s, \d+[sm] left/,
  );
});
