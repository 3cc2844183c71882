// Usage: soak.js COUNT [FIRST]. With a count of 1 it prints every step of that seed.
import { simulate } from './simulate.js';

const [count, first = 1] = process.argv.slice(2).map(Number);
let failures = 0;
for (let seed = first; seed < first + count; seed++) {
  await simulate(seed, count === 1 ? console.log : undefined).catch((error) => {
    failures++;
    console.log(`seed ${seed}: ${count === 1 ? error.stack : error.message.split('\n')[0]}`, error.actual ?? '');
  });
}
console.log(`${count} seeds, ${failures} failed`);
process.exitCode = failures > 0 ? 1 : 0;
