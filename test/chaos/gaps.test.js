import t from 'tap';
import { runGaps } from './gaps/gaps.js';

t.test('git and SQLite stay sound when both sides of a gap use them', async (t) => {
  const { faults, steps, counts } = await runGaps(0, { rounds: 2 });
  t.strictSame(faults, [], 'no faults', { steps });
  t.ok(counts.rounds === 2 && counts.conflicts >= 3, 'both rounds were checked, and had conflicts');
});
