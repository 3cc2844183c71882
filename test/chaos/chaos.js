/**
 * Real programs on two real mounts and on the export, with a busy CPU and the faults of faults.js. The programs check
 * each byte as they read it. After each round they stop, and the mounts must agree with the export. A seed fixes the
 * settings and each program's choices, but not how the kernel schedules them.
 */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, statSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { callMount } from '../../dist/admin/call-mount.js';
import { mountAt } from '../../dist/fuse/mount-table.js';
import { Random } from '../simulation/random.js';
import { Group } from '../support/groups.js';
import { eventually, PATH, succeed } from '../support/processes.js';
import { Rig } from '../support/rig.js';
import { castFor, DATABASE, FILES, FOLDERS, REPOSITORY, SHARED_LOG } from './cast.js';
import { FAULTS, GROUP_FAULTS } from './faults.js';

const PROGRAMS = fileURLToPath(new URL('programs.py', import.meta.url));
const UNRELIABLE_MAIN = fileURLToPath(new URL('unreliable-main.js', import.meta.url));
/** A program that has not stopped this long after it was told to is hung. */
const STOP_LIMIT_MS = 90_000;
const SETUPS = [
  ['journal', 'direct'],
  ['close-to-open', 'direct'],
  ['strict', 'direct'],
  ['journal', 'direct'],
  ['none', 'direct'],
  ['journal', 'fuse-native'],
  ['journal', 'direct'],
  ['close-to-open', 'fuse-native'],
];

export function settingsOf(seed) {
  const random = new Random(seed);
  const [coherence, driver] = SETUPS[seed % SETUPS.length];
  return {
    coherence,
    driver,
    pauseMs: random.pick([10, 20, 40]),
    faultGapMs: random.pick([2000, 3000, 5000]),
    busyLoops: random.pick([1, 2, 3]),
  };
}

class Run {
  faults = [];
  counts = { rounds: 0, strikes: 0, steps: 0, bytes: 0, commits: 0, excused: 0 };

  constructor(seed, layout) {
    Object.assign(this, {
      seed,
      settings: { ...settingsOf(seed), ...layout },
      random: new Random(~seed),
      rig: new Rig(),
    });
  }

  serve = () => this.rig.serve([], { what: [this.settings.isScoped ? this.rig.env.ABOVE : this.rig.env.SERVED] });

  async setUp() {
    const { rig, settings } = this;
    // A version manager's wrapper can take longer to start than Python does.
    this.python = await succeed('python3', ['-c', 'import sys; print(sys.executable)']);
    await this.#start('plant', 'S', Object.keys(FILES).join()).stop();
    await rig.sh(`cd $S; mkdir ${FOLDERS} copies; touch ${SHARED_LOG}; git init -q ${REPOSITORY}
      git config --global user.name test; git config --global user.email test@example.org; git config --global gc.auto 0
      sqlite3 ${DATABASE} 'create table rows (key integer primary key, body blob)'`);
    await (settings.isGroup ? this.#startGroup() : this.#startController());
    const flags = ['--coherence', settings.coherence, '--driver', settings.driver];
    for (let count = 0; count < 2; count++) {
      const client = Object.assign(await (this.group ?? rig).addClient(flags), { main: UNRELIABLE_MAIN });
      if (settings.isScoped) client.source += '/team/served';
      await client.mount();
    }
    rig.env.A = rig.first.source;
    // git and SQLite must be able to work on while the link is down. The server's files keep changing under their pins.
    if (settings.coherence === 'journal')
      await rig.sh(
        `jcfs pin $M/${REPOSITORY} $M/${DATABASE} $M/server.{log,large,replaced} $M/${SHARED_LOG}; jcfs pin $M2/${SHARED_LOG}`,
      );
  }

  async #startController() {
    const { rig } = this;
    // In a scoped run the controller serves a folder further up, and the mounts attach this one.
    rig.env.ABOVE = `${rig.root}/above`;
    // The controller sees the export through a bind mount, which a fault can take away from it alone.
    rig.env.SERVED = `${rig.env.ABOVE}/team/served`;
    await rig.sh('mkdir -p $SERVED; mount --bind $S $SERVED');
    rig.cleanups.push(() => rig.attempt('umount --lazy $SERVED'));
    await this.serve();
  }

  async #startGroup() {
    const { rig } = this;
    const group = (this.group = await Group.start(undefined, { rig, members: '' }));
    const [first, ...others] = await Promise.all([...'abc'].map((name) => group.prepare(name)));
    await Object.assign(first, { folder: rig.export }).start();
    await Promise.all(others.map((member) => member.start()));
    await group.untilInSync();
  }

  async round(lengthMs) {
    const { random, settings } = this;
    if (settings.coherence === 'journal') await this.#backUpCache();
    const programs = castFor(settings, random).map((part) => this.#start(...part));
    for (let count = 0; count < settings.busyLoops; count++) programs.push(this.#start('spin', 'T', ''));
    const faults = settings.isGroup ? GROUP_FAULTS : FAULTS;
    const usable = Object.entries(faults).filter(([, { appliesTo }]) => appliesTo?.(settings) ?? true);
    const weights = Object.fromEntries(usable.map(([name, { weight }]) => [name, weight]));
    try {
      await Promise.all(programs.map(({ started }) => started));
      for (const end = Date.now() + lengthMs; Date.now() < end; this.counts.strikes++) {
        await sleep(Math.min(random.below(settings.faultGapMs), end - Date.now()));
        await faults[random.weighted(weights)].strike(this);
        // A sync reconnects at once. Left alone, the mounts would back off and spend most of the round offline.
        for (const client of this.rig.clients) client.sync().catch(() => {});
      }
    } finally {
      await Promise.all(programs.map(({ stop }) => stop()));
    }
    await this.#checkPoint();
    this.counts.rounds++;
  }

  /** Copies the first cache while its process is stopped, for a consistent copy. Between rounds nothing is unsent. */
  async #backUpCache() {
    const { pid } = this.rig.first;
    process.kill(pid, 'SIGSTOP');
    await this.rig.sh('rm -rf $T/cache-backup; cp -a $C $T/cache-backup').finally(() => process.kill(pid, 'SIGCONT'));
  }

  #start(role, where, name) {
    const { env } = this.rig;
    const args = ['-B', PROGRAMS, role, env[where], name, this.random.below(1e9), this.settings.pauseMs];
    const child = spawn(this.python, args.map(String), { env: { ...env, PATH, LC_ALL: 'C' } });
    const closed = once(child, 'close');
    let output = '';
    for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (output += chunk));
    const stop = async () => {
      child.stdin.on('error', () => {}).end();
      const timer = setTimeout(() => child.kill('SIGKILL'), STOP_LIMIT_MS);
      const [status, signal] = await closed.finally(() => clearTimeout(timer));
      if (status !== 0) this.faults.push(`${role} on $${where}/${name} ended with ${status ?? signal}: ${output}`);
      for (const [, text] of output.matchAll(/^fault (.*)/gm)) this.faults.push(text);
      for (const [, what, count] of output.matchAll(/^count (\w+) (\d+)/gm)) this.counts[what] += Number(count);
    };
    return { started: Promise.race([once(child.stdout, 'data'), closed]), stop };
  }

  async #checkPoint() {
    const { rig } = this;
    for (const { link } of rig.clients) link.roundTripMs = 0;
    // The first tries may meet a connection that a fault has left dead.
    await eventually(() => Promise.all(rig.clients.map((client) => client.sync())).catch(() => sleep(200)));
    // The kernel reports once that mapped pages could not be written while the link was down. Clear that error.
    await rig.attempt('sync --file-system $M $M2');
    await this.#expect('sync', 'jcfs sync $M; jcfs sync $M2; jcfs sync $M');
    if (this.group) rig.env.S = (await this.group.leader()).folder;
    await this.group?.untilEqual();
    for (const [index, where] of ['$M', '$M2'].entries()) {
      // Sizes come first and by name, since a listing or a read could mend what the kernel had wrong.
      // The second mount never looks into the many small folders.
      const files = `find . ${index === 0 ? '' : `-name ${FOLDERS} -prune -o`} -type f -print0 | sort -z`;
      const sizes = (folder) => `<(cd $S; ${files} | (cd ${folder}; xargs -0 stat -c '%n %s'))`;
      const names = (folder) => `<(cd ${folder}; find . -maxdepth ${index === 0 ? 9 : 2} | sort)`;
      await this.#expect(`stale sizes in ${where}`, `diff ${sizes('$S')} ${sizes(where)}`);
      await this.#expect(`stale names in ${where}`, `diff ${names('$S')} ${names(where)}`);
      await this.#expect(`stale bytes in ${where}`, `diff -rq -x ${FOLDERS} $S ${where}`);
      for (const { path, detail } of await callMount(mountAt(rig.clients[index].path), 'conflicts', null))
        if (path !== SHARED_LOG) this.faults.push(`a conflict in ${where}, at ${path}: ${detail}`);
    }
    await this.#start('verify', 'S', Object.keys(FILES).join()).stop();
    await this.#checkAcknowledged();
    if (existsSync(`${rig.env.T}/${SHARED_LOG}.acknowledged`))
      await this.#start('verify_lines', 'S', SHARED_LOG).stop();
    await rig.sh(`rm -rf $S/${FOLDERS}/* $S/copies/*`);
  }

  async #checkAcknowledged() {
    const { S, T } = this.rig.env;
    for (const name of Object.keys(FILES).filter((name) => existsSync(`${T}/${name}.acknowledged`))) {
      const [size, acknowledged] = [statSync(`${S}/${name}`).size, readFileSync(`${T}/${name}.acknowledged`, 'utf8')];
      if (size < Number(acknowledged)) this.faults.push(`lost writes: ${name} has ${size} bytes of ${acknowledged}`);
    }
    const holdsCommits = (name, list) =>
      `touch $T/${name}.commits; lost=$(comm -23 <(sort $T/${name}.commits) <(${list} | sort)); echo $lost; [ -z "$lost" ]`;
    const [git, sqlite] = [`git -C $S/${REPOSITORY}`, `sqlite3 -readonly $S/${DATABASE}`];
    await this.#expect('git fsck', `${git} fsck --strict`);
    await this.#expect('lost git commits', holdsCommits(REPOSITORY, `${git} rev-list --all`));
    await this.#expect('integrity_check', `${sqlite} 'pragma integrity_check' | diff - <(echo ok)`);
    await this.#expect('lost rows', holdsCommits(DATABASE, `${sqlite} 'select key from rows'`));
  }

  async #expect(what, script) {
    const { status, stdout, stderr } = await this.rig.attempt(`set -e; ${script}`);
    if (status !== 0) this.faults.push(`${what}: ${`${stdout}${stderr}`.slice(0, 600)}`);
  }
}

/** Resolves to the faults that were found, and to counts of what was done. It stops after a round with a fault. */
export async function runChaos(seed, { rounds, roundMs, isScoped = false, isGroup = false }) {
  const run = new Run(seed, { isScoped, isGroup });
  try {
    await run.setUp();
    for (let count = 0; count < rounds && run.faults.length === 0; count++) await run.round(roundMs);
  } catch (error) {
    run.faults.push(error.stack);
  } finally {
    await run.rig.close();
  }
  return { faults: run.faults, counts: run.counts };
}
