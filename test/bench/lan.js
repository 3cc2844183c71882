/** Work on a link with no delay, beside sshfs and rclone. Each run has a new export, mount and cache. */
import { setTimeout as sleep } from 'node:timers/promises';
import { eventually, succeed } from '../support/processes.js';
import { Rig } from '../support/rig.js';
import { makeScratch, removeScratch } from '../support/scratch.js';
import { expectSame, figure, median, NPM, table, timed } from './measure.js';

const TREES = 'for n in 1 2 3 4 5; do cp -a $F/npm $S/npm$n; done';
const GIT = 'git -c safe.directory="*"';
const SAME_TREE = 'diff -r $F/npm $S/npm';
const python = (script) => `python3 -c '${script}'`;

/** Empties the page cache of the files, without touching that of the rest of the machine. */
const EVICT = `sync -f $S; find $S $T/../*-cache -type f -size +1M -exec dd if={} iflag=nocache count=0 status=none \\; 2>/dev/null || true`;

/**
 * `prepare` fills the export, and `warm` runs on a mount before the one that is timed. `check` runs once the work is on the
 * server, and `output` must be the same everywhere. `goal` is the most that jcfs may take, as a multiple of another subject's time.
 */
export const LAN_WORK = [
  {
    name: 'read 512 MiB, cold',
    prepare: 'cp $F/large $S',
    script: 'cat $M/large >/dev/null',
    check: 'cmp $M/large $F/large',
    goal: [2, 'sshfs'],
  },
  {
    name: 'the same from the disk cache',
    prepare: 'cp $F/large $S',
    warm: 'cat $M/large >/dev/null',
    script: 'cat $M/large >/dev/null',
    check: 'cmp $M/large $F/large',
    goal: [1.3, 'local disk'],
  },
  {
    name: 'write 512 MiB and fsync',
    script: 'dd if=$F/large of=$M/large bs=1M conv=fsync status=none',
    check: 'cmp $S/large $F/large',
    goal: [2, 'sshfs'],
  },
  {
    name: 'copy 512 MiB within the mount',
    prepare: 'cp $F/large $S',
    script: 'cp $M/large $M/copy; sync $M/copy',
    check: 'cmp $S/copy $F/large',
    goal: [1, 'sshfs'],
  },
  {
    name: 'stat five npm trees, cold',
    prepare: TREES,
    script: `find $M -type f -printf '%s %P\\n' | sort | cksum`,
    goal: [1, 'sshfs'],
  },
  {
    name: 'untar npm',
    script: 'tar -C $M --no-same-owner -xf $F/npm.tar',
    check: SAME_TREE,
    flushes: true,
    goal: [1, 'sshfs'],
  },
  {
    name: 'git clone',
    script: `${GIT} clone -q --no-local $F/repo.git $M/npm`,
    check: `${SAME_TREE} -x .git`,
    flushes: true,
    goal: [1, 'sshfs'],
  },
  {
    name: 'rm -r',
    prepare: TREES,
    script: 'rm -r $M/npm?',
    check: 'test -z "$(ls $S)"',
    flushes: true,
    goal: [1, 'sshfs'],
  },
  {
    name: '20,000 appends of 100 bytes',
    script: python(`import os
fd = os.open(os.environ["M"] + "/log", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
for n in range(20000): os.write(fd, b"%99d\\n" % n)
os.close(fd)`),
    check: `seq -f %99g 0 19999 | cmp - $S/log`,
    flushes: true,
    goal: [1.5, 'sshfs'],
  },
  {
    name: '200 SQLite commits',
    script: python(`import os, sqlite3
db = sqlite3.connect(os.environ["M"] + "/db", isolation_level=None)
db.execute("CREATE TABLE t (n, text)")
for n in range(200): db.execute("INSERT INTO t VALUES (?, ?)", (n, "x" * 100))
db.close()`),
    check: `test "$(sqlite3 -readonly $S/db 'SELECT count(*) FROM t')" = 200`,
    // SQLite does not sync the removal of its last journal.
    flushes: true,
    goal: [2, 'sshfs'],
  },
];

async function makeFixture() {
  const folder = makeScratch();
  const script = `head -c 512M /dev/urandom >large; cp -rL ${NPM} npm; find npm -type d -empty -delete; tar -cf npm.tar npm
    git init -q --bare --template= repo.git; export GIT_DIR=repo.git GIT_WORK_TREE=npm; git add -Af
    git -c user.name=bench -c user.email=bench@example.org commit -qm npm; git gc -q`;
  await succeed('bash', ['-ec', script], { cwd: folder });
  return folder;
}

/** Resolves to the seconds and the output. The seconds include sending the work, where a subject would otherwise do that later. */
async function runOnce(subject, { prepare = 'true', warm, script, check = 'true', flushes }, fixture) {
  const rig = new Rig();
  rig.env.F = fixture;
  try {
    await rig.sh(`${prepare}; sync -f $S`);
    const mounted = await subject.start(rig, { isDirect: true });
    await mounted.mount();
    if (warm) {
      await rig.sh(warm);
      await mounted.umount();
      await rig.sh(EVICT);
      await mounted.mount();
    }
    await sleep(300);
    const result = await timed(rig, `${script}\n${(flushes && mounted.drain) || ''}`);
    const hasArrived = async () => (await rig.attempt(check)).status === 0;
    const began = performance.now();
    if (!subject.writesBack) await rig.sh(check);
    else if (!(await hasArrived())) {
      await eventually(hasArrived, 300_000);
      result.seconds += (performance.now() - began) / 1000;
    }
    await mounted.umount();
    return result;
  } finally {
    await rig.close();
  }
}

/** Resolves to the median seconds, by work and then by subject. The subjects take turns. The first is the local disk. */
export async function compareOnLan(subjects, works, rounds) {
  const fixture = await makeFixture();
  try {
    const rows = [];
    for (const work of works) {
      const runs = subjects.map(() => []);
      for (let round = 0; round < rounds; round++) {
        for (const [index, subject] of subjects.entries()) {
          if (round >= (subject.rounds ?? rounds)) continue;
          runs[index].push(await runOnce(subject, work, fixture));
          expectSame(runs[index].at(-1).output, runs[0][0].output, `${subject.name}: ${work.name}`);
        }
      }
      rows.push(runs.map((results) => median(results.map(({ seconds }) => seconds))));
      // The table comes many minutes later, and not at all if a run fails.
      console.error(`${work.name}: ${rows.at(-1).map(figure).join(', ')} s`);
    }
    return rows;
  } finally {
    removeScratch(fixture);
  }
}

export function describeLan(subjects, works, rows) {
  const names = subjects.map(({ name }) => name);
  const verdict = ({ goal: [most, other] }, row) => {
    const ratio = row[names.indexOf('jcfs')] / row[names.indexOf(other)];
    return Number.isNaN(ratio) ? '' : `${figure(ratio)} × ${other}; at most ${most}${ratio > most ? ', missed' : ''}`;
  };
  return table(
    ['milliseconds', ...names, 'jcfs, and its goal'],
    works.map((work, index) => [
      work.name,
      ...rows[index].map((seconds) => figure(1000 * seconds)),
      verdict(work, rows[index]),
    ]),
  );
}
