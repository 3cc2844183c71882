import t from 'tap';
import { runChaos, settingsOf } from './chaos.js';

for (const [seed, isScoped] of [[0], [1], [2], [3, true]]) {
  t.test(
    `seed ${seed}: ${Object.values(settingsOf(seed)).slice(0, 2).join(' on ')}${isScoped ? ', in a subfolder' : ''}`,
    async (t) => {
      const { faults, counts } = await runChaos(seed, { rounds: 1, roundMs: 6000, isScoped });
      t.strictSame(faults, []);
      t.ok(counts.bytes > 0, 'bytes were read and checked');
      t.ok(counts.strikes > 0 && counts.rounds === 1, 'faults struck, and the round was checked');
    },
  );
}
