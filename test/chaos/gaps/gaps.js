/**
 * Real git and SQLite on both sides of a gap. In each round a pinned mount works offline ("mine"), while the server or
 * a second mount works on the same files ("theirs"). The link then heals, and the conflicts are checked and resolved.
 * A seed fixes every choice.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { callMount } from '../../../dist/admin/call-mount.js';
import { listKnownCaches } from '../../../dist/admin/known-caches.js';
import { mountAt } from '../../../dist/fuse/mount-table.js';
import { Random } from '../../simulation/random.js';
import { eventually } from '../../support/processes.js';
import { Rig } from '../../support/rig.js';
import { Database } from './database.js';
import { Repository } from './repository.js';

const KEEPS = ['mine', 'theirs', 'both'];
const WRITERS = [['mine', 'theirs'], ['mine', 'theirs'], ['mine', 'theirs'], ['mine'], ['theirs']];

class Run {
  faults = [];
  /** What has been done in this round, to show with a fault. */
  steps = [];
  counts = { rounds: 0, commits: 0, conflicts: 0 };
  /** By side: the folder that it works in. */
  roots = {};

  constructor(seed, isRough) {
    Object.assign(this, { isRough, random: new Random(seed), rig: new Rig() });
    /** Each has a `name` in the export, and the methods that `round` calls. */
    this.subjects = [
      new Repository(this, 'repository'),
      new Database(this, 'app.db', ['wal']),
      new Database(this, 'plain.db', ['delete', 'delete', 'truncate', 'persist']),
    ];
  }

  async setUp() {
    const { rig } = this;
    for (const subject of this.subjects) await subject.create();
    await rig.serve([]);
    for (let count = 0; count < 2; count++) await (await rig.addClient()).mount();
    await rig.sh('jcfs pin $M');
  }

  async round() {
    const { rig, random, subjects } = this;
    const where = random.pick(['S', 'S', 'M2']);
    this.roots = { mine: rig.env.M, theirs: rig.env[where] };
    this.steps = [`round ${this.counts.rounds}, with theirs on $${where}`];
    // The first round has every conflict, so that a short run has some.
    const writers = new Map(subjects.map((each) => [each, this.counts.rounds ? random.pick(WRITERS) : WRITERS[0]]));
    for (const [subject, sides] of writers) await subject.begin(sides);
    await rig.settle();
    await rig.first.goOffline();
    for (const [subject, sides] of writers) for (const side of sides) await subject.work(side);
    await rig.second.sync();
    await this.#heal();

    const conflicts = await this.#conflicts();
    this.counts.conflicts += conflicts.length;
    this.steps.push(...conflicts.map(({ kind, path, detail }) => `conflict (${kind}) at ${path}: ${detail}`));
    const conflictsOf = ({ name }) => conflicts.filter(({ path }) => path.startsWith(name));
    for (const [subject, sides] of writers) {
      if (sides.length === 1 && conflictsOf(subject).length > 0)
        this.faults.push(`${subject.name} has a conflict, though only ${sides[0]} wrote`);
      await subject.check(conflictsOf(subject));
    }
    await this.#checkAgreement('after the gap');
    for (const subject of subjects) await subject.close?.();
    await rig.settle();
    if (this.faults.length > 0) return;

    const keeps = await this.#resolve(conflicts);
    for (const subject of subjects)
      await subject.checkResolved(conflictsOf(subject).flatMap((one) => keeps.get(one) ?? []));
    await this.#checkAgreement('after resolving');
    if (this.faults.length === 0) this.counts.rounds++;
  }

  /** Notes a fault unless the script succeeds. */
  async expect(what, script) {
    const { status, stdout, stderr } = await this.rig.attempt(`set -e; ${script}`);
    if (status !== 0) this.faults.push(`${what}: ${`${stdout}${stderr}`.slice(0, 600)}`);
  }

  async #heal() {
    const { rig, random } = this;
    const { first } = rig;
    first.link.roundTripMs = random.pick([0, 0, 10]);
    const isInterrupted = this.isRough && random.chance(0.4);
    // On a slow link, the fault can fall among the writes of one file.
    if (isInterrupted) first.link.bitsPerSecond = random.pick([Infinity, 8e6]);
    first.link.up();
    if (isInterrupted) {
      const [fault, afterMs] = [
        random.pick(['a cut', 'a kill of the controller']),
        random.below(random.pick([100, 300, 900])),
      ];
      this.steps.push(`${fault}, ${afterMs} ms into the sync`);
      const interrupted = first.sync().catch(() => {});
      await sleep(afterMs);
      if (fault === 'a cut') await this.#cutAndCheck();
      else await rig.server.stop('SIGKILL').then(() => rig.serve());
      first.link.bitsPerSecond = Infinity;
      first.link.up();
      await interrupted;
    }
    // The first tries may meet a connection that the fault has left dead.
    const syncAll = () => Promise.all(rig.clients.map((client) => client.sync()));
    await eventually(() => syncAll().catch((error) => ((this.lastError = error), sleep(200))), 60_000);
    // The command also flushes mapped pages. Its status only tells whether there are new conflicts.
    await rig.attempt('jcfs sync $M2; jcfs sync $M');
    await rig.settle();
    first.link.roundTripMs = 0;
  }

  /** What has arrived before a cut must be sound by itself. */
  async #cutAndCheck() {
    const { rig } = this;
    await rig.first.goOffline();
    const isAway = ({ isConnected }) => !isConnected;
    await eventually(async () => (await listKnownCaches(rig.stateDir)).some(isAway));
    for (const subject of this.subjects) await subject.checkSound?.();
  }

  #conflicts(client = this.rig.first) {
    return callMount(mountAt(client.path), 'conflicts', null);
  }

  /** Resolves to what was kept, by conflict. Closing a database or resolving one conflict may have ended another. */
  async #resolve(conflicts) {
    const { rig, random } = this;
    const [keeps, usual] = [new Map(), random.chance(0.5) ? random.pick(KEEPS) : undefined];
    for (const conflict of conflicts) {
      const { number, kind, path } = conflict;
      if (!(await this.#conflicts()).some((open) => open.number === number)) continue;
      const keep = kind === 'undone' ? 'theirs' : (usual ?? random.pick(KEEPS));
      keeps.set(conflict, keep);
      this.steps.push(`--keep ${keep} for ${path}`);
      await this.expect(`--keep ${keep} for ${path}`, `jcfs conflicts $M --number ${number} --keep ${keep}`);
    }
    await rig.settle();
    for (const client of rig.clients)
      for (const { path, detail } of await this.#conflicts(client))
        this.faults.push(`a conflict is left in ${client.path}, at ${path}: ${detail}`);
    return keeps;
  }

  /** SQLite writes its index of a WAL through a mapping, which the controller notices only when that ends. */
  async #checkAgreement(when) {
    const skipped = this.subjects.some(({ isOpen }) => isOpen) ? "-x '*-shm'" : '';
    for (const where of ['$M', '$M2']) await this.expect(`${where} differs ${when}`, `diff -rq ${skipped} $S ${where}`);
  }
}

/**
 * Resolves to the faults that were found, and to counts of what was done. It stops after a round with a fault, whose
 * steps it then gives too. With `isRough`, some syncs are interrupted.
 */
export async function runGaps(seed, { rounds, isRough = false }) {
  const run = new Run(seed, isRough);
  try {
    await run.setUp();
    for (let count = 0; count < rounds && run.faults.length === 0; count++) await run.round();
  } catch (error) {
    run.faults.push(`${error.stack}${run.lastError ? `\nthe last failed sync: ${run.lastError.message}` : ''}`);
  } finally {
    for (const subject of run.subjects) await subject.kill?.();
    await run.rig.close();
  }
  return { faults: run.faults, steps: run.faults.length > 0 ? run.steps : [], counts: run.counts };
}
