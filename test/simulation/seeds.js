/** Runs many seeds of a simulation, for a script whose arguments are COUNT [FIRST]. */
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { availableParallelism, tmpdir } from 'node:os';
import { join } from 'node:path';
import { inspect } from 'node:util';

/** What a seed has killed waits for ever, and so keeps its memory. */
const SEEDS_PER_WORKER = 250;
const [count, first = 1] = process.argv.slice(2).map(Number);

/** Resolves to whether the seed passed. The steps of a failure are saved. */
function trySeed({ simulate, name }, seed, trace) {
  const steps = [];
  return simulate(seed, trace ?? ((line) => steps.push(line))).then(
    () => true,
    (error) => {
      const actual = error.actual === undefined ? '' : inspect(error.actual, { breakLength: Infinity });
      const saved = join(tmpdir(), `jcfs-${name}-${seed}.txt`);
      if (!trace) writeFileSync(saved, [...steps, error.stack].join('\n'));
      console.log(`seed ${seed}: ${trace ? error.stack : `${error.message.split('\n')[0]} (${saved})`}`, actual);
      return false;
    },
  );
}

async function countFailures() {
  let [next, failures] = [first, 0];
  const work = async () => {
    while (next < first + count) {
      const worker = fork(process.argv[1]);
      const died = once(worker, 'exit').then(() => Promise.reject(new Error('a worker died')));
      for (let done = 0; done < SEEDS_PER_WORKER && next < first + count; done++) {
        worker.send(next++);
        const [passed] = await Promise.race([once(worker, 'message'), died]);
        if (!passed) failures++;
      }
      worker.disconnect();
      await died.catch(() => {});
    }
  };
  await Promise.all(Array.from({ length: Number(process.env.WORKERS ?? availableParallelism()) }, work));
  return failures;
}

/** Uses all cores. With a count of 1, it prints every step. */
export async function runSeeds(simulation) {
  if (process.send) return process.on('message', async (seed) => process.send(await trySeed(simulation, seed)));
  const failures = count === 1 ? Number(!(await trySeed(simulation, first, console.log))) : await countFailures();
  console.log(`${count} seeds, ${failures} failed`);
  process.exitCode = failures > 0 ? 1 : 0;
}
