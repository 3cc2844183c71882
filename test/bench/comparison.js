import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from '../support/processes.js';
import { Rig } from '../support/rig.js';
import { fill } from './fixture.js';
import { expectSame, figure, MiB, peakMiB, table, timed } from './measure.js';
import { runAlone } from './run-alone.js';

const READ = 'find . -type f -exec cksum {} + | sort | cksum';
const GIT_STATUS = 'git -c safe.directory="*" --no-optional-locks status --porcelain';
const PAUSE_MS = 2000;
const OUTPUTS = 'cksum ? ?.o | cksum';

/** The workloads, in order. The output of each script and its `check` must be the same as on the local disk. */
export const WORK = [
  { name: 'read tree, cold', folder: 'tree', script: READ },
  { name: 'build, cold', folder: 'build', script: 'make -s', check: OUTPUTS },
  { name: 'rebuild, nothing to do', folder: 'build', script: 'make -s' },
  { name: 'clean', folder: 'build', script: 'make -s clean' },
  { name: 'build, hot', folder: 'build', script: 'make -s', check: OUTPUTS },
  { name: 'read tree, again', folder: 'tree', script: READ },
  { name: 'git status, cold', folder: 'repo', script: GIT_STATUS },
  { name: 'git status, again', folder: 'repo', script: GIT_STATUS },
  { name: '32 MiB, cold', folder: 'large', script: 'cksum file' },
  {
    name: 'untar, until on the server',
    folder: 'unpacked',
    script: 'tar -m --no-same-owner --no-same-permissions -xf $T/tree.tar',
    uploads: true,
  },
  { name: 'remount, 5 changed, read tree', folder: 'tree', script: READ, remounts: true },
];

async function untilUploaded(rig) {
  const began = performance.now();
  const hasArrived = async () => {
    if ((await rig.attempt('diff -rq $S/tree $S/unpacked')).status === 0) return true;
    await sleep(200);
    return false;
  };
  await eventually(hasArrived, 600_000);
  return (performance.now() - began) / 1000;
}

async function measureWork(rig, mounted, { folder, script, uploads }) {
  const counts = async () => [(await mounted.requests?.()) ?? 0, mounted.link?.totalBytes ?? 0];
  const before = await counts();
  const result = await timed(rig, `cd $M/${folder}; ${script}; ${(uploads && mounted.flush) || ''}`);
  const waited = uploads ? await untilUploaded(rig) : 0;
  if (mounted.link && !mounted.flush) result.seconds += waited;
  const [requests, bytes] = (await counts()).map((count, index) => count - before[index]);
  return { ...result, requests, bytes };
}

async function measureSubject(subject, { roundTripMs, bitsPerSecond = Infinity }, expected) {
  const rig = new Rig();
  const results = { rows: [], peakMiB: 0 };
  try {
    const mounted = await runAlone(async () => {
      await fill(rig);
      const started = await subject.start(rig);
      Object.assign(started.link ?? {}, { roundTripMs, bitsPerSecond });
      await started.mount();
      return started;
    });
    const notePeak = () => (results.peakMiB = Math.max(results.peakMiB, mounted.pid ? peakMiB(mounted.pid()) : 0));
    for (const [index, work] of WORK.slice(0, subject.onlyFirst).entries()) {
      if (work.remounts) {
        notePeak();
        await runAlone(async () => {
          await mounted.umount();
          await rig.sh('for file in $(find $S/tree -type f | sort | sed -n 1,5p); do echo changed >>$file; done');
          await mounted.mount();
        });
      }
      // Without a pause, prefetch would take two workloads for one walk, and fetch files that must start cold.
      await sleep(PAUSE_MS);
      const row = await runAlone(() => measureWork(rig, mounted, work));
      if (work.check) row.output += await rig.sh(`cd $M/${work.folder}; ${work.check}`, { timeoutMs: 600_000 });
      row.isWrong = expected !== undefined && row.output !== expected.rows[index].output;
      if (row.isWrong && subject.name.startsWith('jcfs'))
        expectSame(row.output, expected.rows[index].output, `${subject.name}: ${work.name}`);
      results.rows.push(row);
    }
    notePeak();
    await mounted.umount();
    return results;
  } finally {
    await rig.close();
  }
}

/** Like Promise.all, but rejects only once all have ended, so that each gets to unmount. */
const allEnded = (promises) => Promise.allSettled(promises).then(() => Promise.all(promises));

/**
 * Resolves to a list for each link, with the results of each subject. The first subject is the local disk.
 * Subjects that may be bound by the processors run alone. The others mostly wait for the link, and run side by side.
 */
export async function compare([local, ...others], links) {
  await measureSubject(local, {});
  const expected = await measureSubject(local, {});
  const results = links.map(() => [expected]);
  const waiting = [];
  for (const [row, link] of links.entries()) {
    for (const [column, subject] of others.entries()) {
      const measure = async () => (results[row][column + 1] = await measureSubject(subject, link, expected));
      if (subject.isQuick || link.roundTripMs === 0) await measure();
      else waiting.push(measure);
    }
  }
  await allEnded(waiting.map((measure) => measure()));
  return results;
}

export function describe(subjects, results, withCosts) {
  const head = ['', ...subjects.map(({ name }) => name)];
  const rowsOf = (show) =>
    WORK.map(({ name }, index) => [name, ...results.map(({ rows }) => (rows[index] ? show(rows[index]) : ''))]);
  const times = table(
    head,
    rowsOf(({ seconds, isWrong }) => figure(seconds) + (isWrong ? ' (wrong result)' : '')),
  );
  const memory = ['peak memory, MiB', ...results.map((result) => figure(result.peakMiB))];
  const costs = table(head, [...rowsOf(({ requests, bytes }) => `${requests} / ${figure(bytes / MiB)}`), memory]);
  return withCosts ? `${times}\n\nRequests / MiB on the wire:\n\n${costs}` : times;
}
