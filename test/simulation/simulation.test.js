import t from 'tap';
import { runScript } from './run-script.js';
import { simulate } from './simulate.js';

const QUICK_SEEDS = 25;

t.test('quick seeds', async (t) => {
  t.equal(await runScript('soak.js', String(QUICK_SEEDS)), `${QUICK_SEEDS} seeds, 0 failed`);
});

t.test('a seed replays the same steps', async (t) => {
  const traces = [[], []];
  for (const trace of traces) await simulate(3, (line) => trace.push(line));
  t.ok(traces[0].length > 100);
  t.strictSame(traces[0], traces[1]);
});
