import { expectSame, medians, mountDirectly, NPM, timed } from './measure.js';

export const STRICT_TARGETS = {
  async strict(rig, report) {
    await rig.sh(`head -c 256M /dev/urandom >$S/large; cp -r ${NPM} $S/npm; sync -f $S`);
    await mountDirectly(rig, '--coherence', 'strict');
    const reads = {
      '256 MiB read hot under `strict`': 'cat large >/dev/null',
      "`grep -r` of npm's tree, hot under `strict`": "grep -rl 'Symbol.asyncIterator' npm | sort",
    };
    for (const [name, script] of Object.entries(reads)) {
      const read = (root) => timed(rig, `cd ${root}; ${script}`);
      expectSame((await read('$M')).output, (await read('$S')).output, name);
      const [hot, local] = await medians(11, ...['$M', '$S'].map((root) => async () => (await read(root)).seconds));
      report(name, hot / local, 2, 'times the local disk');
    }
    await rig.sh('cmp $M/large $S/large');
  },
};
