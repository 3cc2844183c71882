import { setTimeout as sleep } from 'node:timers/promises';
import { callMount } from '../../dist/admin/call-mount.js';
import { mountAt } from '../../dist/fuse/mount-table.js';
import { Random } from '../simulation/random.js';
import { differences, disagreements, listing } from '../support/listing.js';
import { eventually, ROOT, startUntil } from '../support/processes.js';
import { PowerRig, WRITEBACKS } from './power-rig.js';

const ROUNDS_PER_SEED = 1000;

const SET_UP = `mkdir -p $T/model/files $M/files $M/programs; cd $M/programs
git init -q --template= .; git config user.name test; git config user.email test@example.org; git config gc.auto 0
git commit -qm first --allow-empty; echo first >$T/git-commits
sqlite3 db "create table t(name, filler); insert into t values('first', '')"; echo first >$T/sqlite-commits
jcfs pin $M`;

/** On a copy, since these programs write where they read. */
const CHECK_PROGRAMS = `exec 2>&1; rm -rf $T/programs; cp -r $S/programs $T; cd $T/programs
git fsck --no-dangling --no-progress; git log --reverse --format=%s | diff $T/git-commits -; git status --short f
sqlite3 db 'pragma integrity_check' | grep -vx ok; sqlite3 db 'select name from t' | diff $T/sqlite-commits -`;

/** Files go away under it, and so does the server. Its job is to fill the second cache with what a cut takes back. */
const READER = 'echo reading; until [ -e $T/stop ]; do find $M2 -type f -exec cat {} + &>/dev/null; sleep 0.05; done';

/** Resolves to a function that stops the programs, and resolves to the writer's status and output. */
async function startLoad(rig, seed, runsPrograms) {
  const { env } = rig;
  await rig.sh('rm -f $T/stop');
  const args = [`${ROOT}test/power/writer.js`, env.M, `${env.T}/model`, seed, `${env.T}/stop`, runsPrograms];
  const start = async (...command) => {
    const program = await startUntil(...command, /\n/, { env });
    rig.cleanups.push(() => program.stop('SIGKILL'));
    return program;
  };
  const [writer, reader] = await Promise.all([start(process.execPath, args), start('bash', ['--norc', '-c', READER])]);
  return async () => {
    await rig.sh('touch $T/stop; timeout 60 tail -s 0.01 --pid $PID -f /dev/null', { env: { PID: writer.child.pid } });
    const [[status]] = await Promise.all([writer.exited, reader.exited]);
    return { status, output: writer.output };
  };
}

async function findFaults(rig) {
  const conflicts = [];
  for (const client of rig.clients) {
    await client.sync();
    conflicts.push(...(await callMount(mountAt(client.path), 'conflicts', null)));
  }
  const { pendingOps, unflushedOps } = await rig.first.status();
  const exported = (await listing(rig.export)).filter((line) => !line.startsWith('programs/'));
  return [
    ...conflicts.map(({ kind, path, detail }) => `conflict: ${kind} ${path}: ${detail}`),
    ...(pendingOps || unflushedOps ? [`after sync: ${pendingOps} pending, ${unflushedOps} unflushed`] : []),
    ...differences(await listing(`${rig.env.T}/model`), exported).map((line) => `export: ${line}`),
    ...(await rig.attempt(CHECK_PROGRAMS)).stdout.split('\n').filter(Boolean),
    ...(await disagreements(rig)),
  ];
}

async function letLoadRun(rig, random) {
  for (let pauses = 1 + random.below(3); pauses > 0; pauses--) {
    await sleep(random.below(450));
    if (random.chance(0.25)) await rig.sh(WRITEBACKS.metadata);
  }
}

/** A sync makes a mount connect at once. Those that a cut fails are no fault. */
async function reconnect({ clients, first }) {
  for (const client of clients) client.sync().catch(() => undefined);
  await eventually(async () => (await first.status()).state !== 'offline');
}

/** One or more cuts in a row, so that some come while the mount is still sending what the last one lost. */
async function runRound(rig, random, seed, maxCuts) {
  const round = { cuts: 0, lossyCuts: 0, steps: [] };
  for (const { link } of rig.clients) link.roundTripMs = random.pick([0, 0, 10, 60]);
  const cuts = Math.min(maxCuts, random.pick([1, 1, 1, 1, 2, 2, 4]));
  // git and SQLite read. What a cut may have taken back is fetched again, and cannot be read if the next comes first.
  const stopLoad = await startLoad(rig, seed, cuts === 1);
  while (round.cuts < cuts) {
    await (round.cuts === 0 || random.chance(0.4) ? letLoadRun(rig, random) : sleep(random.below(150)));
    const writeback = random.weighted({ nothing: 3, metadata: 3, 'the state': 2, 'the export': 1 });
    const lost = await rig.cutPower(writeback);
    round.steps.push(`cut after writeback of ${writeback}:`, ...lost);
    round.cuts++;
    if (lost.length > 0) round.lossyCuts++;
    await rig.boot();
    await reconnect(rig);
  }
  const { status, output } = await stopLoad();
  const faults = status === 0 ? await findFaults(rig) : [`the writer failed: ${output.slice(-1000)}`];
  return { ...round, faults, changes: output.split('\n').length - 1, steps: [output, ...round.steps] };
}

/**
 * Cuts the server's power while programs write through one mount and read through another. It stops at the first round
 * with faults, and `steps` then tells what that round did. `lossyCuts` counts the cuts that took something back.
 */
export async function cutUnderLoad({ cuts, seed, layout }) {
  const rig = new PowerRig();
  const random = new Random(seed);
  const total = { cuts: 0, lossyCuts: 0, changes: 0, faults: [], steps: [] };
  try {
    await rig.prepare({ layout });
    await rig.sh(SET_UP);
    await rig.settle();
    while (total.cuts < cuts && total.faults.length === 0) {
      const round = await runRound(rig, random, seed * ROUNDS_PER_SEED + total.cuts, cuts - total.cuts);
      for (const count of ['cuts', 'lossyCuts', 'changes']) total[count] += round[count];
      if (round.faults.length > 0) Object.assign(total, { faults: round.faults, steps: round.steps });
    }
    return total;
  } finally {
    await rig.close();
  }
}
