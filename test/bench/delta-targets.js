/** What a small change, on the server or in the mount, costs a mount that has the file cached, beside what it costs rsync. */
import { expectSame, median, medians, peakMiB, timed } from './measure.js';

const ROUND_TRIP_MS = 40;
const withLineInserted = (folder) => `{ head -c 9000000 ${folder}/f; echo inserted; tail -c +9000001 ${folder}/f; }`;

const changesIn = (folder) => ({
  'an append': `echo line >>${folder}/f`,
  'a patch': `printf $RANDOM | dd of=${folder}/f bs=1 seek=5000000 conv=notrunc status=none`,
  'a touch': `touch ${folder}/f`,
  'an insertion, saved by rename': `${withLineInserted(folder)} >${folder}/new; mv ${folder}/new ${folder}/f`,
  'an insertion, rewritten in place': `${withLineInserted(folder)} >$T/new; cat $T/new >${folder}/f`,
});

async function cacheFile(rig, size) {
  await rig.sh(`head -c ${size} /dev/urandom >$S/f; cp -p $S/f $T/copy`);
  const client = await (await rig.addClient()).mount();
  await timed(rig, 'cmp $M/f $S/f; jcfs sync $M');
  client.link.roundTripMs = ROUND_TRIP_MS;
  return client;
}

async function kibDuring({ link }, work) {
  const before = link.totalBytes;
  await work();
  return (link.totalBytes - before) / 1024;
}

const kibIn = (rsyncStats) =>
  [...rsyncStats.matchAll(/Total bytes \w+: (\d+)/g)].reduce((sum, [, bytes]) => sum + Number(bytes), 0) / 1024;

async function rsyncKiB(rig) {
  return kibIn((await timed(rig, 'rsync --no-whole-file --times --ignore-times --stats --no-h $S/f $T/copy')).output);
}

async function reportChanges(rig, report, folder, size, limitKiB) {
  const client = await cacheFile(rig, size);
  const where = `${folder === '$S' ? 'on the server' : 'in the mount'}, in ${size.replace(/(\D)$/, ' $1iB')}`;
  for (const [name, change] of Object.entries(changesIn(folder))) {
    const kib = await kibDuring(client, () => timed(rig, `${change}; jcfs sync $M; cmp $M/f $S/f`));
    report(`${name}, ${where} (rsync: ${(await rsyncKiB(rig)).toFixed(0)} KiB)`, kib, limitKiB, 'KiB on the wire');
  }
  if (folder === '$M') {
    const kib = await kibDuring(client, () => timed(rig, 'cp $M/f $M/copy; jcfs sync $M; cmp $S/f $S/copy'));
    report(`a copy, ${where}`, kib, limitKiB, 'KiB on the wire');
    await timed(rig, 'rm $S/copy; cp $S/f $S/uncached; jcfs sync $M');
    const uncached = await kibDuring(client, () =>
      timed(rig, 'cp $M/uncached $M/copy; jcfs sync $M; cmp $S/f $S/copy'),
    );
    report('the same, of a file that is not cached', uncached, limitKiB, 'KiB on the wire');
  }
  return client;
}

/** A mount that caches nothing asks the controller at each call, while the first has the whole file confirmed. */
async function reportOthersWait(rig, report) {
  await rig.sh('echo small >$S/small');
  await (await rig.addClient(['--coherence', 'none'])).mount();
  let isConfirming = true;
  const confirming = timed(rig, 'touch $S/f; jcfs sync $M; cat $M/f >/dev/null').finally(() => (isConfirming = false));
  const waits = [];
  while (isConfirming) waits.push((await timed(rig, 'stat $M2/small')).seconds);
  await confirming;
  report("another client's `stat` while 1 GiB is hashed, median", 1000 * median(waits), undefined, 'ms');
  report('the same, at worst', 1000 * Math.max(...waits), undefined, 'ms');
}

function reportMemory(rig, report, client) {
  report('memory of the mount during those changes', peakMiB(client.pid), 300, 'MiB');
  report('memory of the controller during those changes', peakMiB(rig.server.child.pid), 300, 'MiB');
}

const RESTORED = { folders: 100, filesPerFolder: 100, fileBytes: 107_375 };

export const DELTA_TARGETS = {
  deltas: (rig, report) => reportChanges(rig, report, '$S', '24M', 256),
  deltaWrites: (rig, report) => reportChanges(rig, report, '$M', '24M', 256),
  largeDeltaWrites: async (rig, report) =>
    reportMemory(rig, report, await reportChanges(rig, report, '$M', '1G', 2048)),

  async restore(rig, report) {
    const { folders, filesPerFolder, fileBytes } = RESTORED;
    await timed(
      rig,
      `for d in $(seq ${folders}); do mkdir $S/$d; head -c ${filesPerFolder * fileBytes} /dev/urandom | split -b ${fileBytes} - $S/$d/; done`,
    );
    const client = await (await rig.addClient()).mount();
    await timed(rig, 'jcfs pin $M');
    await client.goOffline();
    await rig.server.stop();
    const { output } = await timed(
      rig,
      `for f in $M/1/a[a-j]; do echo line >>$f; done; rm -r $M/2
      mv $S $T/old; rsync -aHX $T/old/ $S/; jcfs accept $S --state-dir ${rig.stateDir} >/dev/null
      rsync -a --no-whole-file --ignore-times --stats --no-h $S/ $T/old/`,
    );
    await rig.serve();
    client.link.roundTripMs = ROUND_TRIP_MS;
    const kib = await kibDuring(client, () => {
      client.link.up();
      return timed(rig, 'jcfs sync $M; jcfs pin --check $M; diff -r $M $S');
    });
    const percentOf = (some) => (100 * 1024 * some) / (folders * filesPerFolder * fileBytes);
    const rsync = percentOf(kibIn(output)).toFixed(2);
    report(
      `a restored export of 10,000 files and 1 GiB (rsync: ${rsync}%)`,
      percentOf(kib),
      1,
      '% of its size on the wire',
    );
  },

  async largeDeltas(rig, report) {
    const client = await reportChanges(rig, report, '$S', '1G', 2048);
    const [lines, costs] = [[], []];
    const addLine = async () => {
      const line = `line ${lines.length}`;
      const script = `echo ${line} >>$S/f; until seen=$(tail -c 7 $M/f); [ "$seen" = '${line}' ]; do sleep 0.002; done`;
      costs.push(await kibDuring(client, async () => lines.push(await timed(rig, `${script}; echo $seen`))));
      expectSame(lines.at(-1).output, line, 'tail');
      return lines.at(-1).seconds;
    };
    const [seconds] = await medians(7, addLine);
    report('a new line of that file, until `tail` shows it', (1000 * seconds) / ROUND_TRIP_MS, 3, 'round trips');
    report('the same, at worst', Math.max(...costs), 16, 'KiB on the wire');
    await reportOthersWait(rig, report);
    reportMemory(rig, report, client);
  },
};
