/**
 * One seed picks the work, the faults and their rates. A first phase runs several caches and an outside writer through
 * the faults. A second heals everything, and demands that all views are the same and that no acknowledged write is
 * lost. In some seeds only one cache writes: the export must then equal a model, and there must be no conflict.
 */
import { deepStrictEqual } from 'node:assert';
import { lstatSync, mkdirSync, writeFileSync } from 'node:fs';
import { isExpected } from '../../dist/base/errors.js';
import { isComplete } from '../../dist/vfs/journaled/read/pin-survey.js';
import { aclAt, aclIn, aclsOf } from '../support/acls.js';
import { plant, snapshot } from '../support/scratch.js';
import { USER, VfsClient } from '../support/vfs-client.js';
import {
  CacheUser,
  outsider,
  pathsInCache,
  pathsInFolder,
  perform,
  randomAction,
  SETS,
  victimOf,
  WEIGHTS,
} from './actions.js';
import { KEEPS_ONLY_BYTES } from './cuts.js';
import { Faults, FAULTS, HARMLESS_FAULTS } from './faults.js';
import { Ledger } from './ledger.js';
import { Random } from './random.js';
import { World } from './world.js';

const STEPS = 250;
/** A cache of this size can pin the whole export. */
const ROOMY = 1 << 30;
const HANDOVER_RATE = 0.02;
/** Enough for the record of an edit to reach a cache over the slowest link. */
const HANDOVER_MS = 1000;
const READING = { read: 3, list: 1 };
/** Bursts keep many operations in doubt at once. */
const PAUSES_MS = [
  [0, 0, 1, 5, 30, 30, 300, 3000],
  [0, 0, 0, 1, 1, 5, 5, 30, 30, 300],
];

/** The offset of the clocks is known only to within the delay of the link. */
const FUTURE_NS = 2_000_000_000n;

/** Each seed leaves some kinds out, so that the others get to meet. */
export function someOf(random, weights, always) {
  const kept = Object.entries(weights).filter(([kind]) => always.includes(kind) || random.chance(0.75));
  return Object.fromEntries(kept);
}

export async function look(user, path) {
  try {
    return path === undefined ? '' : await user.read(path);
  } catch (error) {
    if (['ENOENT', 'EISDIR', 'ENOTDIR'].includes(error.code)) return '';
    throw error;
  }
}

export class Simulation {
  static Faults = Faults;

  ledger = new Ledger();

  constructor(world, random, hasOneWriter, set) {
    Object.assign(this, { world, random, fileNames: set?.names });
    this.actions = { ...someOf(random, WEIGHTS, ['append', 'mkdir']), ...set?.weights };
    this.faultWeights = someOf(random, hasOneWriter ? HARMLESS_FAULTS : FAULTS, ['heal']);
    this.faultRate = random.pick([0, 0.05, 0.1, 0.2, 0.4]);
    this.outsideRate = hasOneWriter ? 0 : random.pick([0, 0.1, 0.3]);
    this.pausesMs = random.pick(PAUSES_MS);
    this.faults = new this.constructor.Faults(world, random, this.ledger);
    if (hasOneWriter) mkdirSync((this.model = `${world.root}/model`));
    if (hasOneWriter) plant(this.model, set?.files ?? {});
    // A cache that lost its first connection to a power cut would be a new one, and could not start offline.
    for (const cache of world.caches) void this.faults.follow(cache).store.database.makeDurable();
  }

  async step() {
    const { world, random, faults } = this;
    const cache = random.pick(world.caches);
    if (random.chance(this.faultRate)) {
      const kind = random.weighted(this.faultWeights);
      world.trace(`${kind} ${cache.name}`);
      await faults[kind](cache);
    } else if (random.chance(this.outsideRate) && !faults.isExportAway) await this.actOutside();
    else if (this.model && random.chance(HANDOVER_RATE)) await this.handOver(world.caches[0]);
    else if (!cache.life.isOver && !cache.life.isBusy) this.act(cache);
    await world.pause(random.pick(this.pausesMs));
  }

  async actOutside() {
    const { world, random } = this;
    const user = outsider(world.export);
    const action = randomAction(random, this.ledger, this.actions, pathsInFolder(world.export), this.fileNames);
    const mayPassForOurs = () =>
      ['patch', 'punch', 'overwrite', 'editInPlace'].includes(action.kind) ||
      (action.kind === 'append' && this.faults.wasCutLast);
    // An edit in the same instant as a cache's may be overwritten, as between two local programs.
    while ((mayPassForOurs() && this.faults.isInMarkWindow) || this.faults.slowCalls > 0)
      await world.pause(this.faults.slowCalls > 0 ? 1 : 50);
    const ledger = this.ledger.noting(this.faults.unflushedOutside);
    await this.noting('outside', action, async () => perform(user, action, await look(user, victimOf(action)), ledger));
    world.dateChanges();
    if (world.disk && random.chance(0.3)) world.disk.record();
    // As when the power fails just after an fdatasync, which leaves out the file's times.
    if (['patch', 'overwrite'].includes(action.kind) && world.isServing && random.chance(0.3))
      this.faults.cutPower(undefined, KEEPS_ONLY_BYTES);
    world.time.after(random.below(20), () => world.tree.announceEvents());
  }

  /**
   * In a quiet moment, a program on the server edits a file and the lone writer builds on that. The edit is not flushed,
   * and must outlive any later power cut all the same.
   */
  async handOver(cache) {
    const { world, random, ledger } = this;
    await this.faults.healForGood();
    while (cache.life.isBusy) await world.pause(100);
    await cache.vfs.sync();
    const files = pathsInFolder(world.export).filter((path) => !path.endsWith('/'));
    const path = random.pick(files);
    if (path === undefined) return;
    const edit = { kind: random.pick(['overwrite', 'append', 'save', 'remove']), path, content: ledger.newContent(1) };
    world.trace(`outside ${edit.kind} ${path} ${edit.content}, handed over`);
    for (const user of [outsider(world.export), outsider(this.model)])
      await perform(user, edit, await look(user, victimOf(edit)), ledger);
    world.tree.announceEvents();
    await world.pause(HANDOVER_MS);
    const user = new CacheUser(cache.vfs, USER, this.model);
    await perform(user, { kind: 'append', path, content: ledger.newContent(1) }, '', ledger.noting(cache.writes));
    while (cache.vfs.status().pendingOps > 0) await world.pause(10);
  }

  /** Runs beside the later steps. */
  act({ name, vfs, store, life, writes }) {
    const weights = this.model && name !== 'a' ? READING : this.actions;
    const { time } = this.world;
    const action = randomAction(this.random, this.ledger, weights, pathsInCache(store), this.fileNames);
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
      await perform(new CacheUser(vfs, caller, this.model), action, seen, this.ledger.noting(writes));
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
    const detail = ['rename', 'link', 'saveAside', 'exchange'].includes(kind)
      ? other
      : `${content.slice(0, 8)} ${content.length}`;
    this.world.trace(`${who} ${kind} ${path} ${detail}: ${outcome}`);
  }

  async converge() {
    const { world } = this;
    await this.faults.healForGood();
    const conflicts = [];
    for (const cache of [...world.caches, ...world.caches]) conflicts.push(...(await cache.vfs.sync()));
    const files = world.snapshot();
    world.trace(JSON.stringify(files).replace(/\.{8,}/g, '…'));
    deepStrictEqual(this.lostFrom(files), [], 'acknowledged writes were lost');
    const aclsAt = (root) => aclsOf(Object.keys(files), (path, name) => aclAt(`${root}/${path}`, name));
    if (this.model) {
      deepStrictEqual(conflicts, [], 'a lone writer met a conflict');
      deepStrictEqual(differences(snapshot(this.model), files), [], 'the export differs from the model');
      deepStrictEqual(await aclsAt(world.export), await aclsAt(this.model), 'the ACLs differ from the model');
    }
    const now = world.time.stamp() + FUTURE_NS;
    for (const cache of world.caches) {
      const early = [...cache.store.nodes.all()].filter((node) => node.liveness === 'alive' && node.serverMtime > now);
      deepStrictEqual(early, [], 'the server has times from its future');
      deepStrictEqual(cache.life.isBusy ?? false, false, `a call on ${cache.name} never returned`);
      deepStrictEqual(cache.vfs.status().pendingOps, 0, `${cache.name} has work left`);
      const incomplete = (await cache.vfs.parts.pinner.states()).filter((pin) => !isComplete(pin));
      deepStrictEqual(incomplete, [], `a pin of ${cache.name} is incomplete after sync`);
      deepStrictEqual(differences(await cache.snapshot(), files), [], `${cache.name} differs from the server`);
      for (const path of Object.keys(files).map((name) => name.replace(/\/$/, ''))) {
        const [shown, real] = [await cache.stat(path), lstatSync(`${world.export}/${path}`)];
        deepStrictEqual(shown.mode.toString(8), real.mode.toString(8), `${cache.name} has another mode for ${path}`);
      }
      const cached = await aclsOf(Object.keys(files), (path, name) => aclIn(cache, path, name));
      deepStrictEqual(cached, await aclsAt(world.export), `the ACLs of ${cache.name} differ from the server's`);
      deepStrictEqual(cache.vfs.check(), { faults: [], damagedFiles: [] }, `${cache.name} is damaged`);
    }
  }

  lostFrom(files) {
    return this.ledger.lostFrom([...Object.values(files), ...Object.values(this.keptElsewhere?.() ?? {})]);
  }

  /** A file that is open in a cache keeps its bytes when another writer replaces it, perhaps during a gap. */
  async replaceOpenFile() {
    const { world, random } = this;
    const [cache, old] = [world.caches[0], 'old '.repeat(random.pick([40_000, 150_000]))];
    world.outside((at) => writeFileSync(at('open'), old));
    await cache.vfs.sync();
    const ino = await cache.ino('open');
    cache.vfs.hold(ino);
    await cache.vfs.sync();
    const writer = random.pick(world.caches.slice(1));
    if (random.chance(0.5)) await cache.goOffline();
    if (writer) await writer.vfs.sync();
    await perform(writer ?? outsider(world.export), { kind: 'save', path: 'open', content: '<new>' }, '', new Ledger());
    await (writer ? writer.vfs.sync() : world.outside(() => {}));
    await cache.comeOnline();
    const read = String(await cache.vfs.read(ino, 0, old.length));
    deepStrictEqual([read === old, await cache.read('open')], [true, '<new>'], 'an open file did not outlive its name');
  }

  /** Every cache now holds every file. Among the steps, later work nearly always hides an overwrite that has lost its times. */
  async overwriteAndCut() {
    const { world, random, faults } = this;
    const [path] = random.pick(Object.entries(world.snapshot()).filter(([, content]) => content !== '')) ?? [];
    if (!world.disk || path === undefined) return;
    world.trace(`outside overwrites the first byte of ${path}`);
    world.outside((at) => writeFileSync(at(path), '!', { flag: 'r+' }));
    faults.cutPower(undefined, KEEPS_ONLY_BYTES);
    await faults.healForGood();
    for (const cache of world.caches) {
      await cache.vfs.sync();
      deepStrictEqual(
        differences(await cache.snapshot(), world.snapshot()),
        [],
        `${cache.name} differs from the server`,
      );
    }
  }
}

function differences(one, other) {
  return [...new Set([...Object.keys(one), ...Object.keys(other)])].filter((path) => one[path] !== other[path]);
}

/** Rejects if the seed finds a fault. scoped.js has another `Kind` of simulation. */
export function simulate(seed, trace = () => {}, Kind = Simulation) {
  const random = new Random(seed);
  const settings = { prefetch: random.chance(0.5), limit: { bytes: random.pick([1 << 20, ROOMY]) } };
  const controller = { maxAbsenceMs: random.pick([20_000, 1e9, 1e9]) };
  const [hasOneWriter, mayLosePower] = [random.chance(0.3), random.chance(0.7)];
  const caches = 1 + random.below(hasOneWriter ? 2 : 3);
  const set = [SETS.database, SETS.repository][seed % 7];
  const scope = Kind.subfolder && { subfolder: Kind.subfolder, access: Kind.accessFor(seed) };
  const clocks = new Random(seed + 2);
  const skews = seed % 13 < 4 ? () => clocks.pick([0n, 300n, -300n, 7200n]) * 1_000_000_000n : undefined;
  return World.run({ files: set?.files, caches, settings, controller, mayLosePower, scope, skews }, async (world) => {
    const startMs = world.time.now;
    world.trace = (line) => trace(`${world.time.now - startMs} ${line}`);
    if (seed % 3 === 0 && settings.limit.bytes === ROOMY) await world.caches[0].vfs.parts.pinner.pin('', () => {});
    const simulation = new Kind(world, random, hasOneWriter, set);
    if (simulation.start) await simulation.start();
    if (seed % 11 < 4) simulation.faults.slowDisk(new Random(seed + 1));
    for (let step = 0; step < STEPS; step++) {
      await simulation.step();
      // A seed writes too little to fill a group, and blocks leave the bulk file only as groups are committed.
      const folding = seed % 5 < 2 && step % 9 === 0 ? world.caches.filter(({ life }) => !life.isOver) : [];
      for (const { store } of folding) store.database.fold();
      // Nor does it fetch enough for early blocks.
      for (const { life, store } of seed % 2 ? world.caches : []) if (!life.isOver) store.writeStaged(1);
    }
    await simulation.converge();
    if (seed % 4 === 0) await simulation.overwriteAndCut();
    if (seed % 4 === 1) await simulation.replaceOpenFile();
  });
}
