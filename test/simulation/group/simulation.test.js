import t from 'tap';
import { runScript } from '../run-script.js';
import { PLANTED_FAULTS } from './planted-faults.js';

const QUICK_SEEDS = 12;

const stepsOf = (seed) => runScript('group/soak.js', '1', String(seed));

t.test('quick seeds of a group', async (t) => {
  t.equal(await runScript('group/soak.js', String(QUICK_SEEDS)), `${QUICK_SEEDS} seeds, 0 failed`);
});

t.test('a seed replays the same steps', async (t) => {
  const steps = await stepsOf(1);
  t.match(steps, /leading the group/);
  t.equal(await stepsOf(1), steps);
});

for (const name of Object.keys(PLANTED_FAULTS).slice(0, process.env.ALL_FAULTS ? undefined : 1)) {
  t.test(`the simulation catches ${name}`, async (t) => {
    const { seed, otherFailures } = JSON.parse(await runScript('group/planted-faults.js', name));
    if (!t.ok(seed, `seed ${seed} fails`, { otherFailures })) return;
    t.match(await stepsOf(seed), /\n1 seeds, 0 failed$/, 'and passes without the fault');
  });
}
