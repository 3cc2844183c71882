// Usage: soak.js COUNT [FIRST]. Runs COUNT seeds on all cores. With a count of 1, it prints every step.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { availableParallelism, tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { simulate } from './simulate.js';

const [count, first = 1] = process.argv.slice(2).map(Number);

/** Resolves to whether the seed passed. The steps of a failure are saved. */
function trySeed(seed, trace) {
  const steps = [];
  return simulate(seed, trace ?? ((line) => steps.push(line))).then(
    () => true,
    (error) => {
      const actual = error.actual === undefined ? '' : JSON.stringify(error.actual);
      const saved = join(tmpdir(), `jcfs-seed-${seed}.txt`);
      if (!trace) writeFileSync(saved, [...steps, error.stack].join('\n'));
      console.log(`seed ${seed}: ${trace ? error.stack : `${error.message.split('\n')[0]} (${saved})`}`, actual);
      return false;
    },
  );
}

async function countFailures() {
  let [next, failures] = [first, 0];
  const work = async () => {
    const worker = fork(fileURLToPath(import.meta.url));
    const died = once(worker, 'exit').then(() => Promise.reject(new Error('a worker died')));
    while (next < first + count) {
      worker.send(next++);
      const [passed] = await Promise.race([once(worker, 'message'), died]);
      if (!passed) failures++;
    }
    worker.disconnect();
    await died.catch(() => {});
  };
  await Promise.all(Array.from({ length: Number(process.env.WORKERS ?? availableParallelism()) }, work));
  return failures;
}

if (process.send) process.on('message', async (seed) => process.send(await trySeed(seed)));
else {
  const failures = count === 1 ? Number(!(await trySeed(first, console.log))) : await countFailures();
  console.log(`${count} seeds, ${failures} failed`);
  process.exitCode = failures > 0 ? 1 : 0;
}
