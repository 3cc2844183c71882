import t from 'tap';
import { PLANTED_FAULTS } from './planted-faults.js';
import { runScript } from './run-script.js';

/** The first three prove one of the simulation's checks each. `make soak` plants the others too. */
const names = Object.keys(PLANTED_FAULTS).slice(0, process.env.ALL_FAULTS ? undefined : 3);

for (const name of names) {
  t.test(`the simulation catches ${name}`, async (t) => {
    const { seed, otherFailures } = JSON.parse(await runScript('planted-faults.js', name));
    if (!t.ok(seed, `seed ${seed} fails`, { otherFailures })) return;
    t.match(await runScript('soak.js', '1', String(seed)), /\n1 seeds, 0 failed$/, 'and passes without the fault');
  });
}
