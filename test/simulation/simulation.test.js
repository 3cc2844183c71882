import t from 'tap';
import { runScript } from './run-script.js';
import { simulate } from './simulate.js';

const QUICK_SEEDS = 25;
const QUICK_SCOPED_SEEDS = 8;

const stall = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);

t.test('quick seeds', async (t) => {
  t.equal(await runScript('soak.js', String(QUICK_SEEDS)), `${QUICK_SEEDS} seeds, 0 failed`);
});

t.test('quick seeds in a subfolder', async (t) => {
  t.equal(await runScript('scoped-soak.js', String(QUICK_SCOPED_SEEDS)), `${QUICK_SCOPED_SEEDS} seeds, 0 failed`);
});

t.test('a seed replays the same steps, however slow the machine is', async (t) => {
  const [fast, slow] = [[], []];
  await simulate(6, (line) => fast.push(line));
  await simulate(6, (line) => slow.push(line) % 4 === 0 && stall(25));
  t.ok(fast.length > 100 && fast.some((line) => line.includes('loses power')));
  t.strictSame(slow, fast);
});
