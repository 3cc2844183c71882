/**
 * One seed picks the work, the faults and their rates. A first phase runs several caches and an outside writer through
 * cuts, silences, kills of either side, a full disk and lost state. A second heals everything, and demands that all
 * views are the same and that no acknowledged write is lost.
 */
import { deepStrictEqual } from 'node:assert';
import { FsError, isExpected } from '../../dist/base/errors.js';
import { USER, VfsClient } from '../support/vfs-client.js';
import { outsider, pathsInCache, perform, randomAction, victimOf, WEIGHTS } from './actions.js';
import { Ledger } from './ledger.js';
import { Random } from './random.js';
import { World } from './world.js';

const STEPS = 250;
const FAULTS = {
  cut: 3,
  silence: 2,
  heal: 8,
  killCache: 2,
  killController: 1,
  killMidChange: 3,
  fillDisk: 1,
  loseState: 1,
  prune: 2,
};

/** Each seed leaves some kinds out, so that the others get to meet. */
function someOf(random, weights, always) {
  const kept = Object.entries(weights).filter(([kind]) => always.includes(kind) || random.chance(0.75));
  return Object.fromEntries(kept);
}

async function look(user, path) {
  try {
    return path === undefined ? '' : await user.read(path);
  } catch (error) {
    if (['ENOENT', 'EISDIR', 'ENOTDIR'].includes(error.code)) return '';
    throw error;
  }
}

class Simulation {
  ledger = new Ledger();
  /** How many more changes the controller makes before it dies. */
  changesToLive = Infinity;
  isDiskFull = false;

  constructor(world, random) {
    Object.assign(this, { world, random });
    this.actions = someOf(random, WEIGHTS, ['append', 'mkdir']);
    this.faults = someOf(random, FAULTS, ['heal']);
    this.faultRate = random.pick([0, 0.05, 0.2, 0.4]);
    this.outsideRate = random.pick([0, 0.1, 0.3]);
    const countDown = () => --this.changesToLive === 0 && this.killController();
    world.hooks.afterChange = countDown;
    world.hooks.beforeChange = (name) => {
      if (this.isDiskFull && ['create', 'write', 'link'].includes(name)) throw new FsError('ENOSPC');
      countDown();
    };
    for (const { wire } of world.caches) {
      const mostMs = random.pick([1, 20, 200]);
      wire.delayMs = () => random.below(mostMs + 1);
    }
  }

  async step() {
    const { world, random } = this;
    const cache = random.pick(world.caches);
    if (random.chance(this.faultRate)) await this.fault(random.weighted(this.faults), cache);
    else if (random.chance(this.outsideRate)) await this.actOutside();
    else if (!cache.life.isOver && !cache.life.isBusy) this.act(cache);
    await world.pause(random.pick([0, 0, 1, 5, 30, 30, 300, 3000]));
  }

  async actOutside() {
    const user = outsider(this.world.export);
    const action = randomAction(this.random, this.ledger, this.actions, Object.keys(this.world.snapshot()));
    await this.noting('outside', action, async () =>
      perform(user, action, await look(user, victimOf(action)), this.ledger),
    );
    this.world.time.after(this.random.below(20), () => this.world.tree.announceEvents());
  }

  /** Runs beside the later steps. */
  act({ name, vfs, store, life }) {
    const { time } = this.world;
    const action = randomAction(this.random, this.ledger, this.actions, pathsInCache(store));
    const victim = victimOf(action);
    const reader = new VfsClient(vfs);
    const work = async () => {
      for (const path of [action.path, action.other]) await reader.find(path).catch(() => {});
      await look(reader, victim);
      // The user sees what they destroy only if nothing happens between the look and the deed.
      const lookedAt = time.events;
      const seen = await look(reader, victim);
      const caller = {
        ...USER,
        get interrupted() {
          return victim !== undefined && time.events !== lookedAt;
        },
      };
      await perform(new VfsClient(vfs, caller), action, seen, this.ledger);
    };
    life.isBusy = true;
    this.noting(name, action, work, life).then(() => (life.isBusy = false));
  }

  async noting(who, { kind, path, other, content }, work, life) {
    let outcome = 'ok';
    await work().catch((error) => {
      outcome = error.code;
      if (!isExpected(error) && !life?.isOver) this.world.bugs.push(error);
    });
    const detail = ['rename', 'link'].includes(kind) ? other : `${content.slice(0, 8)} ${content.length}`;
    this.world.trace(`${who} ${kind} ${path} ${detail}: ${outcome}`);
  }

  killController() {
    this.world.trace('the controller dies');
    this.changesToLive = Infinity;
    this.world.killController();
  }

  async fault(kind, cache) {
    const { world, random } = this;
    world.trace(`${kind} ${cache.name}`);
    if (kind === 'cut') cache.wire.cut();
    else if (kind === 'silence') cache.wire.silence();
    else if (kind === 'killCache') cache.kill();
    else if (kind === 'killController') this.killController();
    else if (kind === 'killMidChange') this.changesToLive = 1 + random.below(12);
    else if (kind === 'fillDisk') this.isDiskFull = true;
    else if (kind === 'heal') await this.heal([cache]);
    else if (kind === 'prune' && !cache.life.isOver) {
      const { life } = cache;
      cache.vfs.upkeep.pruner
        .prune({ all: random.chance(0.5) }, () => {})
        .catch((error) => life.isOver || world.bugs.push(error));
    } else if (kind === 'loseState') {
      this.killController();
      const restore = this.restoreState;
      this.restoreState = world.backUpState();
      if (restore && random.chance(0.5)) restore();
      else world.loseState();
      await world.startController();
    }
  }

  async heal(caches) {
    this.isDiskFull = false;
    if (!this.world.isServing) await this.world.startController();
    for (const cache of caches) {
      cache.wire.up();
      if (cache.life.isOver) await cache.start();
    }
  }

  async converge() {
    const { world } = this;
    this.changesToLive = Infinity;
    await this.heal(world.caches);
    await world.pause(30_000);
    for (const cache of [...world.caches, ...world.caches]) await cache.vfs.sync();
    const files = world.snapshot();
    world.trace(JSON.stringify(files).replace(/\.{8,}/g, '…'));
    deepStrictEqual(this.ledger.lostFrom(files), [], 'acknowledged writes were lost');
    for (const cache of world.caches) {
      deepStrictEqual(cache.life.isBusy ?? false, false, `a call on ${cache.name} never returned`);
      deepStrictEqual(cache.vfs.status().pendingOps, 0, `${cache.name} has work left`);
      deepStrictEqual(differences(await cache.snapshot(), files), [], `${cache.name} differs from the server`);
      deepStrictEqual(cache.vfs.check(), { faults: [], damagedFiles: [] }, `${cache.name} is damaged`);
    }
  }
}

function differences(one, other) {
  return [...new Set([...Object.keys(one), ...Object.keys(other)])].filter((path) => one[path] !== other[path]);
}

/** Rejects if the seed finds a fault. */
export function simulate(seed, trace = () => {}) {
  const random = new Random(seed);
  const settings = { prefetch: random.chance(0.5), limit: { bytes: random.pick([1 << 20, 1 << 30]) } };
  const controller = { maxAbsenceMs: random.pick([20_000, 1e9, 1e9]) };
  return World.run({ caches: 1 + random.below(3), settings, controller }, async (world) => {
    const startMs = world.time.now;
    world.trace = (line) => trace(`${world.time.now - startMs} ${line}`);
    const simulation = new Simulation(world, random);
    for (let step = 0; step < STEPS; step++) await simulation.step();
    await simulation.converge();
  });
}
