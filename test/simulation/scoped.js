/**
 * The same simulation for caches that are confined to a subfolder. The faults that take the export away or replace it then
 * do so to the subfolder, keys change and expire, and a program on the server moves things out and back in. Nothing that is
 * written outside may reach a cache, and nothing outside may change.
 */
import { deepStrictEqual } from 'node:assert';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { plant, snapshot } from '../support/scratch.js';
import { pathsInFolder } from './actions.js';
import { Faults } from './faults.js';
import { simulate, Simulation } from './simulate.js';

const SUBFOLDER = 'team/red';
const SECRET = /\[s\d{5}\]/g;
const CROSSING_RATE = 0.35;

/** The ways to the subfolder. */
const ACCESSES = [
  { peer: { keyId: 'red', readOnly: false, folder: ['team', 'red'] }, aname: '' },
  { peer: { keyId: 'team', readOnly: false, folder: ['team'] }, aname: 'red' },
  { peer: { keyId: '', readOnly: false }, aname: SUBFOLDER },
];

/** A power cut must not undo what these faults do to the subfolder, so they flush it. */
class ScopedFaults extends Faults {
  constructor(world, random, ledger) {
    super(world, random, ledger);
    Object.assign(this, { world, random });
  }

  changeKey(cache) {
    cache.kill();
    Object.assign(cache, this.random.pick(ACCESSES));
  }

  expireKey(cache) {
    cache.peer = { ...cache.peer, expiresMs: this.world.time.now + this.random.below(2000) };
    cache.wire.breakConnections();
  }

  takeExportAway() {
    const done = super.takeExportAway();
    this.world.disk?.beginFlush()();
    return done;
  }

  heal(...caches) {
    const wasAway = this.isExportAway;
    for (const cache of caches.filter(({ peer }) => peer.expiresMs)) {
      cache.peer = { ...cache.peer, expiresMs: undefined };
      cache.wire.breakConnections();
    }
    const done = super.heal(...caches);
    if (wasAway) this.world.disk?.beginFlush()();
    return done;
  }
}

class ScopedSimulation extends Simulation {
  static Faults = ScopedFaults;
  static subfolder = SUBFOLDER;

  /** What has been written outside, and has not been moved in since. */
  #secrets = new Set();
  #moves = 0;
  #expectedOutside = {};

  static accessFor(seed) {
    return ACCESSES[seed % ACCESSES.length];
  }

  async start() {
    const { world, random } = this;
    this.outside = join(world.served, 'outside');
    plant(this.outside, { './': '' });
    this.#flush();
    this.faultWeights.expireKey = 1;
    world.onSent = (bytes) => this.#checkNoSecret(bytes.toString('latin1'), 'was sent to a confined cache');
    // While a cache holds the outside, whatever is moved there keeps its id.
    if (!random.chance(0.7)) return;
    this.bystander = await world.addBystander().start();
    await this.bystander.vfs.parts.pinner.pin('outside', () => {});
    await this.bystander.store.database.makeDurable();
  }

  async actOutside() {
    const { world, random, faults } = this;
    if (!random.chance(CROSSING_RATE)) return super.actOutside();
    // A call that is under way ends where its object is by then, as it does for any program.
    while (faults.slowCalls > 0 || faults.isInMarkWindow) await world.pause(faults.slowCalls > 0 ? 1 : 50);
    this.#checkOutsideUnchanged();
    const returning = random.chance(0.5) ? random.pick(fs.readdirSync(this.outside).sort()) : undefined;
    if (returning) this.#moveIn(returning);
    else this.#moveOut(random.pick(pathsInFolder(world.export))?.replace(/\/$/, ''));
    this.#flush();
    world.time.after(random.below(20), () => world.tree.announceEvents());
  }

  keptElsewhere() {
    return snapshot(this.outside);
  }

  async converge() {
    await super.converge();
    this.#checkOutsideUnchanged();
    this.#checkNoSecret(JSON.stringify(this.world.snapshot()), 'was copied into the subfolder');
    if (this.bystander) await this.bystander.vfs.sync();
    if (this.bystander)
      deepStrictEqual(await this.bystander.snapshot(), snapshot(this.world.served), 'the unconfined cache differs');
  }

  /** A file with several links may still have one inside, so it stays. */
  #moveOut(path) {
    const { world } = this;
    if (path === undefined) return;
    const from = join(world.export, path);
    const below = (top) => (fs.statSync(top).isFile() ? [top] : pathsInFolder(top).map((each) => join(top, each)));
    if (below(from).some((each) => fs.statSync(each).isFile() && fs.statSync(each).nlink > 1)) return;
    const secret = `[s${String(++this.#moves).padStart(5, '0')}]`;
    const to = join(this.outside, `${this.#moves} ${path.replaceAll('/', ' ')}`);
    world.trace(`outside moves ${path} out, and writes ${secret}`);
    fs.renameSync(from, to);
    this.#secrets.add(secret);
    for (const each of below(to)) if (fs.statSync(each).isFile()) fs.appendFileSync(each, secret);
    if (fs.statSync(to).isDirectory()) fs.writeFileSync(join(to, secret), '');
  }

  /** To its old path, if that is free. */
  #moveIn(name) {
    const { world } = this;
    const [number, ...names] = name.split(' ');
    const isFree =
      fs.existsSync(`${join(world.export, ...names.slice(0, -1))}/.`) && !fs.existsSync(join(world.export, ...names));
    const path = isFree ? names.join('/') : `back${number}`;
    world.trace(`outside moves ${name} in, to ${path}`);
    fs.renameSync(join(this.outside, name), join(world.export, path));
    this.#secrets.delete(`[s${number.padStart(5, '0')}]`);
  }

  #flush() {
    this.world.dateChanges();
    this.world.disk?.beginFlush()();
    this.#expectedOutside = snapshot(this.outside);
  }

  #checkOutsideUnchanged() {
    deepStrictEqual(snapshot(this.outside), this.#expectedOutside, 'something outside the subfolder has changed');
  }

  #checkNoSecret(text, how) {
    const secret = text.match(SECRET)?.find((each) => this.#secrets.has(each));
    if (secret) this.world.bugs.push(new Error(`a secret ${how}: ${secret}`));
  }
}

export const simulateScoped = (seed, trace) => simulate(seed, trace, ScopedSimulation);
