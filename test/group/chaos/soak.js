/** node test/group/chaos/soak.js FAILOVERS [SEED [FAULT...]]. With names of faults, it strikes with those in turn. */
import { makeScratch, removeScratch } from '../../support/scratch.js';
import { runGroupChaos } from './chaos.js';
import { FAULTS } from './faults.js';

const [failovers, seed = 0] = process.argv.slice(2, 4).map(Number);
const script = process.argv.slice(4);
if (!(failovers >= 0) || !Number.isInteger(seed) || script.some((name) => !Object.hasOwn(FAULTS, name)))
  throw new Error(
    `usage: soak.js FAILOVERS [SEED [FAULT...]], where a fault is one of ${Object.keys(FAULTS).join(' ')}`,
  );

const logFolder = makeScratch();
const trace = (line) => console.log(`${new Date().toISOString().slice(11, 23)} ${line}`);
trace(`seed ${seed}, with logs in ${logFolder}`);
const scripted = script.length > 0 && { script, overlap: 0, patience: 1 };
const { faults, counts, delays, peakMiB } = await runGroupChaos(seed, { failovers, logFolder, trace, ...scripted });

const seconds = (ms) => (ms / 1000).toFixed(1);
console.log('seconds until writes went on, as median/longest (count):');
for (const [fault, byWriter] of Object.entries(delays).sort()) {
  const columns = Object.entries(byWriter).map(([writer, times]) => {
    times.sort((one, other) => one - other);
    return `${writer} ${seconds(times[times.length >> 1])}/${seconds(times.at(-1))} (${times.length})`;
  });
  console.log(`  ${fault.padEnd(22)}${columns.sort().join('  ')}`);
}
const listed = (numbers, show) => Object.entries(numbers).map(show).join(', ');
console.log(`peak resident memory: ${listed(peakMiB, ([name, size]) => `${name} ${size} MiB`)}`);
console.log(`${listed(counts, ([what, count]) => `${count} ${what}`)}, ${faults.length} faults`);
if (faults.length === 0) removeScratch(logFolder);
process.exitCode = faults.length > 0 ? 1 : 0;
