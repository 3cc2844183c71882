import t from 'tap';
import { runScript } from '../simulation/run-script.js';

const QUICK_SEEDS = 100;

t.test('quick seeds agree with the model', async (t) => {
  t.equal(await runScript('../model/soak.js', String(QUICK_SEEDS)), `${QUICK_SEEDS} seeds, 0 failed`);
});
