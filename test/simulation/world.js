import { cpSync, existsSync, mkdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { isExpected } from '../../dist/base/errors.js';
import { Controller } from '../../dist/controller/controller.js';
import { StateTransactions } from '../../dist/controller/state/transactions.js';
import { Store } from '../../dist/store/store.js';
import { StrictVfs } from '../../dist/vfs/strict/strict-vfs.js';
import { JournaledVfs } from '../../dist/vfs/journaled/journaled-vfs.js';
import { makeScratch, plant, removeScratch, snapshot } from '../support/scratch.js';
import { USER, VfsClient } from '../support/vfs-client.js';
import {
  copyDatabase,
  cutDatabase,
  forgetDatabasesBelow,
  killDatabase,
  onDurable,
  simulateBlobJobs,
} from './databases.js';
import { Disk } from './disk.js';
import { FileTimes } from './file-times.js';
import { checkInFlight } from './in-flight.js';
import { killableTree } from './killable-tree.js';
import { checkRewinds } from './rewinds.js';
import { Time } from './time.js';
import { Wire } from './wire.js';

const { hasRoom } = StateTransactions.prototype;
let isStateDiskFull = false;
StateTransactions.prototype.hasRoom = function () {
  return !isStateDiskFull && hasRoom.call(this);
};

/** One journaled or strict cache, driven by paths, with its own wire to the controller. */
class Cache extends VfsClient {
  constructor(world, name, settings, { peer, aname = '' } = {}) {
    super();
    Object.assign(this, { world, name, settings, peer, aname, path: join(world.root, `${name}.db`) });
    this.wire = new Wire(world.time, (stream) => world.accept(stream, this.peer));
  }

  async start() {
    const { world } = this;
    this.life = { isOver: false };
    const skew = world.skewOfNextStart();
    const clock = { ...world.time.clock(this.life), stamp: () => world.time.stamp() + skew };
    this.store = new Store(this.path, clock);
    checkRewinds(this.store);
    checkInFlight(this.store, (error) => world.bugs.push(error));
    onDurable(this.path, () => this.onDurable?.());
    const defaults = { limit: { bytes: 1 << 30 }, user: USER, host: this.name };
    this.vfs = new (this.settings?.strict ? StrictVfs : JournaledVfs)({
      ...defaults,
      ...this.settings,
      store: this.store,
      clock,
      log: world.logFor(this.name, this.life),
    });
    const { life } = this;
    await this.vfs.start({
      aname: this.aname,
      dial: () => (life.isOver ? new Wire(world.time, () => false) : this.wire).dial(),
      ...this.remoteFor?.(clock),
    });
    return this;
  }

  kill() {
    if (this.life.isOver) return;
    this.life.isOver = true;
    this.store.database.abandon();
    this.wire.breakConnections();
  }

  cutPower(random) {
    cutDatabase(this.path, random, () => this.kill());
  }

  /** Takes a copy of the cache's database, and returns the function that writes the copy to a path. */
  copy() {
    return copyDatabase(this.path);
  }

  async goOffline() {
    this.wire.cut();
    await this.world.pause(10);
  }

  /** Restores the wire and syncs. Resolves to the new conflicts. */
  comeOnline() {
    this.wire.up();
    return this.vfs.sync();
  }

  /** Waits until the oplog holds an operation. */
  async untilPending() {
    while (this.vfs.status().pendingOps === 0) await this.world.pause(1);
  }

  async requestsDuring(work) {
    const before = this.vfs.status().requests;
    await work();
    return this.vfs.status().requests - before;
  }
}

/** A controller on a real folder and caches in real SQLite files, in one process, with simulated time and links. */
export class World {
  time = new Time();
  caches = [];
  /** The logged errors that are not ordinary errnos. Each is a bug, and fails the run. */
  bugs = [];
  /** Called around the controller's calls on the export, for a test to inject faults. See killable-tree.js. */
  hooks = {
    delay() {},
    beforeChange() {},
    afterChange() {},
    beforeRead() {},
    flush: async (backingId) => this.disk?.beginFlush(backingId)(),
  };
  /** The model of the export's disk. Present only if the server's power can be cut. */
  disk;
  /** The folder that holds the export's files. It differs from `export` while a fault has moved them away. */
  files;
  trace = () => {};
  /** How far ahead of the server's clock that of a cache is, from one start of it to the next. */
  skewOfNextStart = () => 0n;
  /** Called with all that the controller sends to the caches of a subfolder. */
  onSent = () => {};
  #bystanders = [];
  #connections = new Set();

  /** With a `subfolder`, `export` is that part of the served folder, and caches reach it by `access`. */
  constructor(files = {}, controllerOptions = {}, mayLosePower = false, { subfolder, access } = {}) {
    this.root = makeScratch(existsSync('/dev/shm') ? '/dev/shm' : undefined);
    this.served = join(this.root, 'export');
    this.files = this.export = join(this.served, subfolder ?? '');
    this.access = access;
    this.stateDir = join(this.root, 'state');
    this.controllerOptions = controllerOptions;
    this.fileTimes = new FileTimes(this.time, this.root);
    mkdirSync(this.export, { recursive: true });
    plant(this.export, files);
    if (mayLosePower) this.disk = new Disk(() => (subfolder ? this.served : this.files), this.fileTimes);
  }

  /** Runs the body in simulated time, with a controller and caches that have been started. */
  static async run({ files, caches = 1, settings, controller, mayLosePower, delayMs = 1, scope, skews }, body) {
    const world = new this(files, controller, mayLosePower, scope);
    if (skews) world.skewOfNextStart = skews;
    const whole = async () => {
      await world.startController();
      for (let count = 0; count < caches; count++) {
        const cache = world.addCache(settings);
        cache.wire.delayMs = () => delayMs;
        await cache.start();
      }
      await body(world, ...world.caches);
    };
    const useRealJobs = simulateBlobJobs(world.time);
    try {
      await world.time.finish(whole());
      if (world.bugs.length > 0) throw world.bugs[0];
    } finally {
      world.close();
      useRealJobs();
    }
  }

  get isServing() {
    return this.life?.isOver === false;
  }

  addCache(settings) {
    const cache = new Cache(this, 'abcdefgh'[this.caches.length], settings, this.access);
    if (this.access) cache.wire.tamper = (bytes, direction) => direction === 'down' && this.onSent(bytes);
    this.caches.push(cache);
    return cache;
  }

  /** A cache of the whole served folder, which no fault strikes. */
  addBystander() {
    const cache = new Cache(this, 'bystander');
    this.#bystanders.push(cache);
    return cache;
  }

  async startController(options) {
    const life = (this.life = { isOver: false });
    this.controller = undefined;
    this.tree = killableTree(this.served, life, this);
    this.tree.location = this.controllerOptions.location ?? this.tree.location;
    const parts = {
      tree: this.tree,
      stateDir: this.stateDir,
      clock: this.time.clock(life),
      log: this.logFor('controller', life),
    };
    this.controller = await Controller.start({ ...this.controllerOptions, ...options, ...parts });
  }

  /** An orderly stop, as before a reboot. */
  async stopController() {
    await this.controller.close();
    this.life.isOver = true;
  }

  killController() {
    if (!this.isServing) return;
    this.life.isOver = true;
    this.dateChanges();
    killDatabase(join(this.stateDir, 'state.db'));
    this.tree.close();
    for (const stream of this.#connections) stream.destroy();
    this.#connections.clear();
  }

  /** Cuts the server's power: the export and the controller's state each lose some of what was not flushed. */
  cutPower(random) {
    cutDatabase(join(this.stateDir, 'state.db'), random, () => this.killController());
    this.disk.cut(random);
  }

  get isStateDiskFull() {
    return isStateDiskFull;
  }

  set isStateDiskFull(isFull) {
    isStateDiskFull = isFull;
  }

  /** Copies the controller's state, and returns the function that restores it. Call both while it is down. */
  backUpState() {
    const copy = `${this.stateDir}-${this.time.events}`;
    cpSync(this.stateDir, copy, { recursive: true });
    return () => {
      this.loseState();
      cpSync(copy, this.stateDir, { recursive: true });
    };
  }

  loseState() {
    rmSync(this.stateDir, { recursive: true });
  }

  accept(stream, peer) {
    if (!this.isServing || !this.controller) return false;
    this.#connections.add(stream);
    this.controller.accept(stream, peer);
    return true;
  }

  /** Makes an outside edit, and delivers its inotify events. `edit` is given a function that resolves export paths. */
  outside(edit) {
    edit((path) => join(this.export, path));
    this.dateChanges();
    this.tree.announceEvents();
  }

  /** Gives the present time to the export's changes that nobody has looked at yet. */
  dateChanges() {
    this.fileTimes.observe(this.access ? this.served : this.files);
  }

  pause(durationMs) {
    return this.time.pause(durationMs);
  }

  snapshot() {
    return snapshot(this.files);
  }

  logFor(who, life) {
    const at = (level) => (details, message) => {
      if (life.isOver) return;
      const shown = JSON.stringify({ ...details, uuid: undefined, cache: undefined }).replaceAll(this.root, '');
      this.trace(`${who} ${level}: ${message} ${shown}`);
      if (level === 'error' && (!isExpected(details.err) || details.err.code === 'EPROTO')) this.bugs.push(details.err);
    };
    return { error: at('error'), warn: at('warn'), info: at('info'), debug: at('debug') };
  }

  close() {
    this.killController();
    for (const cache of [...this.caches, ...this.#bystanders]) if (cache.life) cache.kill();
    this.isStateDiskFull = false;
    forgetDatabasesBelow(this.root);
    removeScratch(this.root);
  }
}
