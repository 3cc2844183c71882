/**
 * The simulation, with a group of real members for its server. Most seeds run the usual work in journaled caches. Every fourth
 * has strict caches read and write two files, and checks their history.
 */
import { deepStrictEqual } from 'node:assert';
import { KEPT_FOR_FOLLOWER } from '../../../dist/group/leader/followers.js';
import { INLINE_BYTES } from '../../../dist/group/leader/recorder.js';
import { SEGMENT } from '../../../dist/group/state/log.js';
import { isSequentiallyConsistent, staleReads } from '../../vfs/strict/checker.js';
import { FILES, work } from '../../vfs/strict/simulate.js';
import { outsider, pathsInFolder, perform, randomAction, victimOf } from '../actions.js';
import { Random } from '../random.js';
import { look, Simulation, someOf } from '../simulate.js';
import { differingCopies, differingTables } from './copies.js';
import { GROUP_FAULTS, GroupFaults } from './faults.js';
import { GroupWorld } from './world.js';

const STEPS = { journaled: 70, strict: 7 };
const PAUSES_MS = [
  [0, 0, 1, 5, 30, 30, 300, 300, 2000],
  [0, 0, 0, 1, 1, 5, 5, 30, 30, 100, 1000],
];
/** A follower gets what no client waits for within this time. */
const CATCH_UP_MS = 2000;
const REAL_LIMITS = [INLINE_BYTES, SEGMENT, KEPT_FOR_FOLLOWER].map((limits) => [limits, { ...limits }]);

class GroupSimulation extends Simulation {
  static Faults = GroupFaults;

  resyncs = new Set();

  constructor(world, random, hasOneWriter, cacheFaults) {
    super(world, random, hasOneWriter);
    this.faultWeights = someOf(random, { ...GROUP_FAULTS, ...cacheFaults }, ['heal']);
    this.faultRate = random.pick([0.1, 0.2, 0.3]);
    this.pausesMs = random.pick(PAUSES_MS);
    world.onResync = (name) => this.faults.hasLostPower || this.resyncs.add(name);
  }

  async step() {
    const { world, random } = this;
    const cache = random.pick(world.caches);
    if (random.chance(this.faultRate)) await this.fault(cache);
    else if (random.chance(this.outsideRate)) await this.actOutside();
    else if (!cache.life.isOver && !cache.life.isBusy) this.act(cache);
    await world.pause(random.pick(this.pausesMs));
  }

  fault(cache) {
    const kind = this.random.weighted(this.faultWeights);
    this.world.trace(`${kind} ${cache.name}`);
    return this.faults[kind](cache);
  }

  /** In the folder of a member that takes itself for the leader. */
  async actOutside() {
    const { world, random } = this;
    const machine = random.pick(world.members.filter(({ isServing, slowCalls }) => isServing && slowCalls === 0));
    if (!machine) return;
    const [user, writes] = [outsider(machine.folder), []];
    const action = randomAction(random, this.ledger, this.actions, pathsInFolder(machine.folder));
    await this.noting(`outside on ${machine.name}`, action, async () =>
      perform(user, action, await look(user, victimOf(action)), this.ledger.noting(writes)),
    );
    for (const list of [machine.outsideWrites, machine.unflushedOutside]) list.push(...writes);
    world.fileTimes.observe(machine.folder);
    if (machine.disk && random.chance(0.3)) machine.disk.record();
    machine.announceEvents(random.below(20));
  }

  /** An outside edit is acknowledged only by its own machine. If that stops leading too soon, it sets the edit aside. */
  lostFrom(files) {
    const isSetAside = (token) => (machine) =>
      machine.outsideWrites.includes(token) && machine.setAside.some((content) => content.includes(token));
    return super.lostFrom(files).filter((token) => !this.world.machines.some(isSetAside(token)));
  }

  async checkGroup() {
    const { world } = this;
    await world.pause(CATCH_UP_MS);
    deepStrictEqual(world.isWhole, true, 'the group fell apart without a fault');
    deepStrictEqual(differingCopies(world), [], "the members' folders differ");
    // The leader notes when it has last seen a cache, so an entry may be under way at any time.
    for (let tries = 0; tries < 5 && differingTables(world).length > 0; tries++) await world.pause(400);
    deepStrictEqual(differingTables(world), [], "the members' states differ");
    deepStrictEqual([...this.resyncs], [], 'a cache resynced without a power cut');
  }

  async runJournaled() {
    for (let step = 0; step < STEPS.journaled; step++) await this.step();
    await this.converge();
    await this.checkGroup();
  }

  async runStrict() {
    const { world, random, faults } = this;
    let isOver = false;
    const workers = await Promise.all(world.caches.map((cache) => work(world, cache, random, () => isOver)));
    const running = Promise.all(workers.map((run) => run()));
    for (let step = 0; step < STEPS.strict; step++) {
      await this.fault(random.pick(world.caches));
      await world.pause(random.below(random.pick([200, 4000])));
    }
    await faults.heal(...world.caches);
    await world.pause(2000);
    isOver = true;
    await faults.healForGood();
    const history = await running;
    for (const { vfs } of world.caches) await vfs.sync();
    const [files, start] = [world.snapshot(), world.time.now + 1];
    const last = Object.keys(FILES).map((file) => ({ kind: 'read', file, value: Number(files[file]), start }));
    for (const [line, calls] of history.entries()) world.trace(`history ${line} ${JSON.stringify(calls)}`);
    // As on a lone server, a power cut takes writes back until their caches have sent them again, and those may then conflict.
    if (!faults.hasLostPower) {
      deepStrictEqual(Object.keys(files), Object.keys(FILES), 'strict writers met a conflict');
      const writes = history.flat().filter(({ kind }) => kind === 'write');
      deepStrictEqual(staleReads([writes, last]), [], 'acknowledged writes were lost');
      deepStrictEqual(staleReads(history), [], 'a strict read was stale');
      deepStrictEqual(isSequentiallyConsistent(history), true, 'the history is not sequentially consistent');
    }
    for (const cache of world.caches)
      deepStrictEqual(await cache.snapshot(), files, `${cache.name} differs from the server`);
    await this.checkGroup();
  }
}

/** With these, small edits are owed, and a member that was away for a moment needs a snapshot. */
function lowerLimits(random) {
  for (const [limits, real] of REAL_LIMITS) Object.assign(limits, real);
  if (random.chance(0.5)) INLINE_BYTES.file = random.pick([0, 4096]);
  if (random.chance(0.4)) {
    Object.assign(SEGMENT, { entries: random.pick([2, 8]), kept: 2 });
    KEPT_FOR_FOLLOWER.ms = 2000;
  }
}

/** Rejects if the seed finds a fault. */
export function simulateGroup(seed, trace = () => {}) {
  const random = new Random(seed);
  const isStrict = seed % 4 === 0;
  const size = random.pick([3, 3, 3, 3, 3, 2, 2, 5]);
  const controller = {
    random: new Random(seed + 1e9),
    size,
    memberOptions: { minCopies: random.chance(size === 2 ? 0.6 : 0.2) ? 1 : undefined },
    startsEarly: random.chance(0.15),
    mostDelayMs: random.pick([1, 5, 50]),
    mostFlushMs: random.pick([0, 10, 100]),
    slowRate: random.pick([0, 0, 0.1]),
  };
  lowerLimits(random);
  const [hasOneWriter, mayLosePower] = [random.chance(0.35), random.chance(isStrict ? 0.2 : 0.55)];
  const caches = isStrict ? 3 : 1 + random.below(hasOneWriter ? 2 : 3);
  const [files, settings] = isStrict ? [FILES, { strict: true }] : [{}, { prefetch: random.chance(0.5) }];
  return GroupWorld.run({ files, caches, settings, controller, mayLosePower }, async (world) => {
    const startMs = world.time.now;
    // A member's parking names have a random part.
    world.trace = (line) => trace(`${world.time.now - startMs} ${line.replace(/\.jcfs-\w{8}/g, '.jcfs')}`);
    world.trace(JSON.stringify({ ...controller, inline: INLINE_BYTES.file, segment: SEGMENT.entries, hasOneWriter }));
    // Until the controller has confirmed a cache's first session, the kill of a lone one makes it resync too.
    for (const cache of world.caches) {
      await cache.change('', { mode: 0o755 });
      await cache.vfs.sync();
    }
    const simulation = new GroupSimulation(
      world,
      random,
      hasOneWriter && !isStrict,
      isStrict ? {} : { killCache: 1, fillDisk: hasOneWriter ? 0 : 1.5 },
    );
    await (isStrict ? simulation.runStrict() : simulation.runJournaled());
  });
}
