import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { Random } from '../simulation/random.js';
import { ROOT, startUntil } from '../support/processes.js';
import { Rig } from '../support/rig.js';

const NUMBERS_PER_ROUND = 1_000_000;

export const contentOf = (number) => `${number} `.repeat(number % 10 === 0 ? 50_000 : 1 + (number % 500));

/** SIGKILLs the mount or the controller while a program writes, and resolves to all that is wrong afterwards. */
export async function killUnderLoad(rounds, t) {
  const rig = await Rig.start(t);
  const random = new Random(rounds);
  const acknowledged = [];
  try {
    for (let round = 1; round <= rounds; round++) {
      const writer = await startUntil(
        process.execPath,
        [`${ROOT}test/kills/writer.js`, rig.first.path, round * NUMBERS_PER_ROUND],
        /^\d+\n/,
      );
      await sleep(random.below(400));
      const killsMount = round % 2 === 0;
      await (killsMount ? rig.first.crash() : rig.server.stop('SIGKILL'));
      // The mount comes back first: a call of the writer may be waiting for the dead mount.
      await (killsMount ? rig.first.mount() : rig.serve());
      await writer.stop('SIGKILL');
      acknowledged.push(...writer.output.match(/^\d+$/gm).map(Number));
    }
    const conflicts = await rig.first.sync();
    const log = readFileSync(`${rig.export}/log`, 'latin1').trimEnd().split('\n').map(Number);
    const logged = new Set(log);
    const stored = (number) =>
      readFileSync(`${rig.export}/${number - (number % NUMBERS_PER_ROUND)}/${number}`, 'latin1');
    const faults = {
      conflicts,
      lost: acknowledged.filter((number) => !logged.has(number) || stored(number) !== contentOf(number)),
      repeatedOrOutOfOrder: log.filter((number, index) => !(number > (log[index - 1] ?? 0))),
      differences: (
        await rig.attempt('diff -r $M $S 2>&1 || echo differs; jcfs check $M >/dev/null || echo damage', {
          timeoutMs: 600_000,
        })
      ).stdout,
    };
    return { acknowledged: acknowledged.length, faults };
  } finally {
    if (!t) await rig.close();
  }
}

export const NO_FAULTS = { conflicts: [], lost: [], repeatedOrOutOfOrder: [], differences: '' };
