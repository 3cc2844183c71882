import t from 'tap';
import { PLANTED_FAULTS } from './planted-faults.js';
import { runScript } from './run-script.js';

for (const name of Object.keys(PLANTED_FAULTS)) {
  t.test(`the simulation catches ${name}`, async (t) => {
    const { seed, otherFailures } = JSON.parse(await runScript('planted-faults.js', name));
    if (!t.ok(seed, `seed ${seed} fails`, { otherFailures })) return;
    t.match(await runScript('soak.js', '1', String(seed)), /\n1 seeds, 0 failed$/, 'and passes without the fault');
  });
}
