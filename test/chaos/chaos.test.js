import t from 'tap';
import { runChaos, settingsOf } from './chaos.js';

for (const seed of [0, 1, 2]) {
  t.test(`seed ${seed}: ${Object.values(settingsOf(seed)).slice(0, 2).join(' on ')}`, async (t) => {
    const { faults, counts } = await runChaos(seed, { rounds: 1, roundMs: 6000 });
    t.strictSame(faults, []);
    t.ok(counts.bytes > 0, 'bytes were read and checked');
    t.ok(counts.strikes > 0 && counts.rounds === 1, 'faults struck, and the round was checked');
  });
}
