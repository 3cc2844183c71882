/** node test/chaos/gaps/soak.js COUNT [FIRST_SEED] */
import { runGaps } from './gaps.js';

const [count, firstSeed = 0] = process.argv.slice(2).map(Number);
if (!(count > 0) || !Number.isInteger(firstSeed)) throw new Error('usage: soak.js COUNT [FIRST_SEED]');

for (let seed = firstSeed; seed < firstSeed + count; seed++) {
  const { faults, steps, counts } = await runGaps(seed, { rounds: 6, isRough: true });
  console.log(`seed ${seed} ${JSON.stringify(counts)}: ${faults.length} faults`);
  for (const line of [...steps, ...faults.map((fault) => `FAULT ${fault}`)]) console.log(`  ${line}`);
  if (faults.length > 0) process.exitCode = 1;
}
