// Usage: soak.js CUTS [FIRST_SEED]. Each seed has a server of its own, and makes up to ten cuts.
import { cutUnderLoad } from './cuts.js';
import { LAYOUTS } from './power-rig.js';

const CUTS_PER_SEED = 10;

const [wanted, firstSeed = 1] = process.argv.slice(2).map(Number);
if (!(wanted > 0 && firstSeed >= 0)) throw new Error('usage: soak.js CUTS [FIRST_SEED]');

const total = { cuts: 0, lossyCuts: 0, changes: 0 };
for (let seed = firstSeed; total.cuts < wanted; seed++) {
  const layout = LAYOUTS[seed % LAYOUTS.length];
  const result = await cutUnderLoad({ cuts: Math.min(CUTS_PER_SEED, wanted - total.cuts), seed, layout });
  if (result.faults.length > 0) {
    console.error([...result.steps, 'faults:', ...result.faults].join('\n'));
    console.log(`seed ${seed} (${layout}) has ${result.faults.length} faults after ${result.cuts} power cuts`);
    process.exit(1);
  }
  for (const count of Object.keys(total)) total[count] += result[count];
}
console.log(`${total.cuts} power cuts, ${total.lossyCuts} took writes back, ${total.changes} changes, nothing lost`);
// Cuts that take nothing back prove nothing.
if (total.lossyCuts === 0) process.exit(1);
