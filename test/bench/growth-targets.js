/** Costs that must not grow with the oplog, the pins or the conflicts: ten times the work, at most twelve times the time. */
import { ROOT } from '../support/processes.js';
import { Rig } from '../support/rig.js';
import { manyFiles, plant } from '../support/scratch.js';
import { expectSame, medians, timed } from './measure.js';

/** `measure` gets a new rig for each run, and resolves to seconds. */
async function growth(count, measure, rounds = 3) {
  const once = (size) => async () => {
    const rig = await Rig.start(undefined, { mounts: 0 });
    return measure(rig, size).finally(() => rig.close());
  };
  const [small, large] = await medians(rounds, once(count), once(10 * count));
  return large / small;
}

async function workOffline(rig, client, count) {
  await client.goOffline();
  const work = (folder) => timed(rig, `python3 ${ROOT}test/bench/offline-work.py ${folder} ${count}`);
  const { seconds, output } = await work('$M/work');
  expectSame(output, (await work('$T')).output, 'the number of failed calls');
  return seconds;
}

export const GROWTH_TARGETS = {
  async offline(_, report) {
    const ratio = await growth(5000, async (rig, count) => {
      const client = await (await rig.addClient()).mount();
      await rig.sh('mkdir $M/work');
      const seconds = await workOffline(rig, client, count);
      client.link.up();
      await rig.sh('jcfs sync $M; diff -r $T $S/work', { timeoutMs: 600_000 });
      return seconds;
    });
    report('50,000 calls offline, many of which fail', ratio, 12, 'times as long as 5,000');
  },

  async pins(_, report) {
    const ratio = await growth(300, async (rig, count) => {
      plant(rig.export, manyFiles(count, 1));
      await (await rig.addClient()).mount();
      const script =
        'jcfs pin $M/d* >/dev/null; for f in $S/d*/*; do echo new >>$f; done; for f in $M/d*; do echo >$f/g; done';
      const { seconds } = await timed(rig, `${script}; jcfs sync $M`);
      await rig.sh('diff -r $S $M');
      return seconds;
    });
    report('3,000 folders pinned one by one, and changed on both sides', ratio, 12, 'times as long as 300');
  },

  async refusals(_, report) {
    const ratio = await growth(200, async (rig, count) => {
      const client = await (await rig.addClient()).mount();
      await rig.sh('mkdir $M/closed; jcfs sync $M');
      await client.goOffline();
      await rig.sh(`for n in $(seq ${count}); do echo $n >$M/closed/f$n; done; chattr +i $S/closed`);
      rig.cleanups.push(() => rig.sh('chattr -i $S/closed'));
      client.link.up();
      const { seconds } = await timed(
        rig,
        'jcfs sync $M &>/dev/null || true; jcfs conflicts $M --keep theirs --all; jcfs sync $M',
      );
      expectSame(await rig.sh('ls $M/closed'), '', 'the refused files');
      return seconds;
    });
    report('2,000 refused files, reported and discarded', ratio, 12, 'times as long as 200');
  },
};
