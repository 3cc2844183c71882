/** node test/chaos/soak.js MINUTES [FIRST_SEED] */
import { runChaos, settingsOf } from './chaos.js';
import { runGaps } from './gaps/gaps.js';

const [minutes, firstSeed = 0] = process.argv.slice(2).map(Number);
if (!(minutes > 0) || !Number.isInteger(firstSeed)) throw new Error('usage: soak.js MINUTES [FIRST_SEED]');
const end = Date.now() + minutes * 60_000;
const totals = { seeds: 0, faults: 0 };

for (let seed = firstSeed; Date.now() < end; seed++) {
  const { faults, counts } = await runChaos(seed, { rounds: 3, roundMs: 8000 });
  // A third of the seeds also run in a subfolder, and a third on a group. Three is prime to the number of setups.
  const scoped = seed % 3 === 0 && (await runChaos(seed, { rounds: 2, roundMs: 8000, isScoped: true }));
  faults.push(...(scoped ? scoped.faults : []).map((fault) => `in a subfolder: ${fault}`));
  const grouped = seed % 3 === 1 && (await runChaos(seed, { rounds: 2, roundMs: 15_000, isGroup: true }));
  faults.push(...(grouped ? grouped.faults : []).map((fault) => `on a group: ${fault}`));
  const gaps = await runGaps(seed, { rounds: 6, isRough: true });
  faults.push(...gaps.faults.map((fault) => `across a gap: ${fault}`));
  Object.assign(counts, { gaps: gaps.counts.rounds, conflicts: gaps.counts.conflicts });
  console.log(`seed ${seed} ${JSON.stringify(settingsOf(seed))}: ${faults.length} faults`);
  for (const fault of faults.slice(0, 10)) console.log(`  ${fault}`);
  for (const [what, count] of Object.entries({ seeds: 1, faults: faults.length, ...counts }))
    totals[what] = (totals[what] ?? 0) + count;
}

const { seeds, rounds, strikes, steps, bytes, commits, excused, gaps, conflicts, faults } = totals;
console.log(
  `${seeds} seeds, ${rounds} check points, ${strikes} disruptions, ${steps} steps, ${bytes} bytes checked, ` +
    `${commits} commits, ${excused} excused errors, ${gaps} gaps with ${conflicts} conflicts, ${faults} faults`,
);
process.exitCode = faults > 0 ? 1 : 0;
