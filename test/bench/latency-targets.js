/** Each target measures on `direct`, and reports what it found against its limit. */
import { writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { plant } from '../support/scratch.js';
import { fill } from './fixture.js';
import { expectSame, fromCold, median, medians, NPM, timed } from './measure.js';

const seconds = async (rig, script) => (await timed(rig, script)).seconds;

async function mountAcross(rig, roundTripMs, { bitsPerSecond = Infinity, flags = [] } = {}) {
  const client = await rig.addClient(flags);
  Object.assign(client.link, { roundTripMs, bitsPerSecond });
  return client.mount();
}

export const LATENCY_TARGETS = {
  async grep(rig, report) {
    await rig.sh(`cp -r ${NPM} $S/npm`);
    const grep = (root) => timed(rig, `cd ${root}/npm; grep -rl 'Symbol.asyncIterator' .`);
    const client = await mountAcross(rig, 90);
    const cold = await grep('$M');
    report("`grep -r` of npm's tree at 90 ms, cold", cold.seconds / 0.09, 35, 'round trips');
    expectSame(cold.output.split('\n').sort().join(), (await grep('$S')).output.split('\n').sort().join(), 'grep');
    const [hot, local] = await medians(21, ...['$M', '$S'].map((root) => async () => (await grep(root)).seconds));
    report('the same, hot', hot / local, 1.3, 'times the local disk');
    const [remounted] = await medians(3, () => client.remount().then(async () => (await grep('$M')).seconds));
    report('the same, first pass after a remount', remounted / local, 20, 'times the local disk');
    await rig.sh('diff -r $M/npm $S/npm');
  },

  async tree(rig, report) {
    await fill(rig);
    await mountAcross(rig, 90);
    const check = 'diff -r $M/tree $S/tree';
    const [cold] = await medians(5, fromCold(rig, 'cd $M/tree; find . -type f -exec cksum {} + >/dev/null', { check }));
    report("npm's lib/ read at 90 ms, cold", cold / 0.09, 5, 'round trips');
  },

  async build(rig, report) {
    await fill(rig);
    await rig.sh('cp -a $S/build $T/; make -sC $T/build');
    await mountAcross(rig, 180);
    const cold = await seconds(rig, 'make -sC $M/build');
    const rebuild = (root) => () =>
      rig.sh(`make -sC ${root}/build clean`).then(() => seconds(rig, `make -sC ${root}/build`));
    const [hot, local] = await medians(9, rebuild('$M'), rebuild('$T'));
    report('the build at 180 ms, hot', hot / local, 1.15, 'times the local disk');
    report('the same, cold', (cold - local) / 0.18, 6, 'round trips more than the local disk');
  },

  async streams(rig, report) {
    await fill(rig);
    await rig.sh('mv $S/large/file $S/; sync -f $S');
    await mountAcross(rig, 180);
    const [large, untar] = await medians(
      5,
      fromCold(rig, 'cat $M/file >/dev/null', { check: 'cmp $M/file $S/file' }),
      fromCold(rig, 'tar -C $M/unpacked --no-same-owner -xf $T/tree.tar; jcfs sync $M', {
        before: 'rm -rf $S/unpacked/*',
        check: 'diff -r $S/tree $S/unpacked',
      }),
    );
    report('32 MiB at 180 ms, cold', large / 0.18, 5, 'round trips');
    report("untar of npm's lib/ and `jcfs sync` at 180 ms", untar / 0.18, 6, 'round trips');
  },

  async queueing(rig, report) {
    const wanted = Array.from({ length: 16 }, (_, index) => `wanted/${index}/file`);
    plant(rig.export, Object.fromEntries(wanted.map((path) => [path, 'x'.repeat(4000)])));
    await rig.sh('head -c 24M /dev/urandom | tee $T/up >$S/down');
    await mountAcross(rig, 90, { bitsPerSecond: 20e6 });
    await rig.sh('ls $M/wanted');
    for (const [name, load] of Object.entries({
      readahead: 'cat $M/down >/dev/null',
      upload: 'cp $T/up $M/; jcfs sync $M',
    })) {
      const loading = rig.sh(load);
      const waits = [];
      // The reads are far enough apart that prefetch does not take them for a walk.
      for (const path of wanted.splice(0, 8))
        waits.push(await sleep(950).then(() => seconds(rig, `cat $M/${path} >/dev/null`)));
      await loading;
      report(`a small file behind ${name} at 20 Mbit/s, worst of 8`, Math.max(...waits) / 0.09, 3, 'round trips');
    }
  },

  async propagation(rig, report) {
    plant(rig.export, { f: '000' });
    await mountAcross(rig, 180);
    await mountAcross(rig, 180);
    await rig.sh('cat $M/f $M2/f');
    let count = 100;
    for (const [name, root] of Object.entries({ 'another mount': '$M2', 'the folder itself': '$S' })) {
      const change = () =>
        `printf ${++count} 1<>${root}/f; until read -rn3 seen <$M/f; [ $seen = ${count} ]; do sleep 0.002; done`;
      const [wait] = await medians(5, () => seconds(rig, change()));
      report(`a change in ${name}, until it is readable`, wait / 0.18, 2.5, 'round trips');
    }
  },

  async reconnection(rig, report) {
    const names = Array.from({ length: 10 }, (_, index) => `f${index}`);
    plant(rig.export, Object.fromEntries(names.map((name) => [name, 'old'])));
    const client = await mountAcross(rig, 180);
    await rig.sh('cat $M/*');
    const waits = [];
    for (let size = 10; size < 15; size++) {
      await client.goOffline();
      for (const name of names) writeFileSync(`${rig.export}/${name}`, 'x'.repeat(size));
      let connectedAt;
      client.link.filter = () => (connectedAt ??= performance.now());
      client.link.up();
      await rig.sh(`until [ "$(stat -c %s $M/* | uniq)" = ${size} ]; do sleep 0.002; done`);
      waits.push(performance.now() - connectedAt);
    }
    // The proxy accepts at once, so TCP's own handshake is added.
    report('10 files changed in a gap, from connecting until current', median(waits) / 180 + 1, 4, 'round trips');
  },
};
