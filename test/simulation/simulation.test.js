import t from 'tap';
import { simulate } from './simulate.js';

const QUICK_SEEDS = 25;

t.test('quick seeds', async (t) => {
  for (let seed = 1; seed <= QUICK_SEEDS; seed++) await t.resolves(simulate(seed), `seed ${seed}`);
});

t.test('a seed replays the same steps', async (t) => {
  const traces = [[], []];
  for (const trace of traces) await simulate(3, (line) => trace.push(line));
  t.ok(traces[0].length > 100);
  t.strictSame(traces[0], traces[1]);
});
