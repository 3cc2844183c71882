/** What can go wrong in the simulation, and how it is put right. */
import { deepStrictEqual } from 'node:assert';
import * as fs from 'node:fs';
import { constants } from 'node:os';
import { FsError } from '../../dist/base/errors.js';
import { MARK_WINDOW_MS } from '../../dist/journal/progress-mark.js';
import { basisOf } from '../../dist/store/owners.js';
import { OutgoingBatch } from '../../dist/vfs/journaled/write/outgoing-batch.js';
import { plant, snapshot } from '../support/scratch.js';
import { salvagedFiles, unsentFiles } from './salvaging.js';

const MAX_CACHES = 4;
const { EDQUOT, ESTALE, EIO, ENOTCONN, ETIMEDOUT } = constants.errno;
const [EUCLEAN, EREMOTEIO] = [117, 121];
const ODD_ERRNOS = [EDQUOT, ESTALE, EIO, ENOTCONN, ETIMEDOUT, EUCLEAN, EREMOTEIO];

/** After these, a lone writer must find the export just as it left it, with no conflict. */
export const HARMLESS_FAULTS = {
  cut: 3,
  silence: 2,
  heal: 10,
  killCache: 2,
  killController: 1,
  killMidChange: 3,
  cutPower: 2,
  cutPowerMidChange: 3,
  fillStateDisk: 1,
  takeExportAway: 1,
  prune: 2,
};

export const FAULTS = {
  ...HARMLESS_FAULTS,
  fillDisk: 1,
  loseState: 1,
  cutCachePower: 1,
  copyCache: 0.5,
  changeKey: 0.5,
  restoreCache: 1,
  replaceExport: 0.7,
  returnOddErrnos: 1,
  spoilBases: 1,
};

/** As Node throws one that libuv has no name for. */
function oddError(errno) {
  const code = `Unknown system error -${errno}`;
  return Object.assign(new Error(code), { code, errno: -errno, syscall: 'write' });
}

const { add } = OutgoingBatch.prototype;
let spoilsHash = () => false;
OutgoingBatch.prototype.add = function (shipment, delta) {
  add.call(this, shipment, delta.hash && spoilsHash() ? { ...delta, hash: Buffer.alloc(32) } : delta);
};

export class Faults {
  /** The outside writer's acknowledged writes since the export was last flushed whole. */
  unflushedOutside = [];
  /** Whether the controller last ended with a power cut. */
  wasCutLast = false;
  /** How many calls to the export are waiting. */
  slowCalls = 0;

  #world;
  #random;
  #ledger;
  /** How many more changes the controller makes, and what happens to it then. */
  #doom;
  #isDiskFull = false;
  #oddErrnoRate = 0;
  #restoreState;
  #wasReplaced = false;
  /** Whether a controller has started without its state, on a disk that had no room for a new one. */
  #isStateUnstored = false;
  #hasAdoptedStandIn = false;
  #diedAtMs = 0;
  /** Present while the export is away. */
  #bringExportBack;

  constructor(world, random, ledger) {
    [this.#world, this.#random, this.#ledger] = [world, random, ledger];
    spoilsHash = () => random.chance(0.3);
    const mostFlushMs = random.pick([0, 10, 300]);
    const failOddly = () => {
      if (this.#oddErrnoRate > 0 && random.chance(this.#oddErrnoRate)) throw oddError(random.pick(ODD_ERRNOS));
    };
    const countDown = () => this.#doom && --this.#doom.changes === 0 && this.#doom.run();
    Object.assign(world.hooks, {
      beforeRead: failOddly,
      beforeChange: (name) => {
        if (this.#isDiskFull && ['create', 'write', 'copyFrom', 'link'].includes(name)) throw new FsError('ENOSPC');
        failOddly();
        countDown();
      },
      afterChange: () => {
        if (world.disk && random.chance(0.15)) world.disk.record();
        countDown();
      },
      flush: async (backingId) => {
        const [{ life }, outside, complete] = [world, [...this.unflushedOutside], world.disk?.beginFlush(backingId)];
        if (mostFlushMs > 0) await world.pause(random.below(mostFlushMs));
        if (life.isOver) return;
        failOddly();
        complete?.();
        if (!backingId)
          this.unflushedOutside.splice(0, Infinity, ...this.unflushedOutside.filter((one) => !outside.includes(one)));
      },
    });
  }

  get isExportAway() {
    return this.#bringExportBack !== undefined;
  }

  /** From now on some calls to the export take a while, so that other jobs run meanwhile. */
  slowDisk(random) {
    this.#world.hooks.delay = () => {
      if (!random.chance(0.1)) return undefined;
      this.slowCalls++;
      return this.#world.pause(random.pick([1, 5, 15])).finally(() => this.slowCalls--);
    };
  }

  /** Keeps track of what a power cut or a restore may take from the cache. */
  follow(cache) {
    const mostMs = this.#random.pick([1, 20, 200]);
    cache.wire.delayMs = () => this.#random.below(mostMs + 1);
    Object.assign(cache, {
      writes: [],
      flushedWrites: 0,
      onDurable: () => (cache.flushedWrites = cache.writes.length),
    });
    return cache;
  }

  /** Just after the controller has died, a program's edit cannot be told from the controller's unfinished one. */
  get isInMarkWindow() {
    return this.#world.disk !== undefined && this.#world.time.now <= this.#diedAtMs + MARK_WINDOW_MS + 10;
  }

  cut({ wire }) {
    wire.cut();
  }

  silence({ wire }) {
    wire.silence();
  }

  killCache(cache) {
    if (cache.life.isOver) return;
    if (cache.store.extents.stagedBytes > 0) cache.store.storeStaged();
    // Asking the store makes it join its tail, so its files are put back as they were before.
    const restore = cache.copy();
    const unsent = unsentFiles(cache.store);
    cache.kill();
    restore(cache.path);
    deepStrictEqual(salvagedFiles(cache.path), unsent, 'salvage does not give the unsent files');
  }

  changeKey(cache) {
    cache.kill();
    cache.peer = { keyId: this.#random.pick(['', 'one', 'two']), readOnly: false };
  }

  killController() {
    this.#world.trace('the controller dies');
    this.#doom = undefined;
    if (this.#world.isServing) this.wasCutLast = false;
    this.#world.killController();
    this.#diedAtMs = this.#world.time.now;
  }

  killMidChange() {
    this.#doom = { changes: 1 + this.#random.below(12), run: () => this.killController() };
  }

  cutPower(_, choices = this.#random) {
    if (!this.#world.disk) return;
    this.#world.trace('the server loses power');
    this.#doom = undefined;
    this.#world.cutPower(choices);
    this.wasCutLast = true;
    this.#diedAtMs = this.#world.time.now;
    this.#ledger.excuse(this.unflushedOutside.splice(0));
  }

  cutPowerMidChange() {
    this.#doom = { changes: 1 + this.#random.below(20), run: () => this.cutPower() };
  }

  cutCachePower(cache) {
    cache.cutPower(this.#random);
    this.#ledger.excuse(cache.writes.slice(cache.flushedWrites));
  }

  async copyCache(cache) {
    if (this.#world.caches.length === MAX_CACHES) return;
    const copy = this.follow(this.#world.addCache(cache.settings));
    cache.copy()(copy.path);
    await copy.start();
  }

  /** Makes a backup, or puts back the one that it made last time. */
  restoreCache(cache) {
    const { backup } = cache;
    cache.backup = backup ? undefined : { restore: cache.copy(), writes: cache.writes.length };
    if (!backup) return;
    cache.kill();
    backup.restore(cache.path);
    this.#ledger.excuse(cache.writes.slice(backup.writes));
  }

  fillDisk() {
    this.#isDiskFull = true;
  }

  fillStateDisk() {
    this.#world.isStateDiskFull = true;
  }

  returnOddErrnos() {
    this.#oddErrnoRate = this.#random.pick([0.05, 0.3]);
  }

  /** Their checksums are right, so only the controller's hashes can tell. */
  spoilBases({ store, life }) {
    if (life.isOver) return;
    const spoil = (owner) => {
      const first = store.extents.firstStoredAfter(owner, 0);
      store.extents.cut(owner, { start: first.start, end: first.start + 1 });
      store.extents.fill(owner, first.start, Buffer.from('?'));
    };
    store.transaction(() => store.extents.filesIn(basisOf).map(basisOf).forEach(spoil));
  }

  prune({ vfs, life }) {
    if (life.isOver) return;
    vfs.shared.pruner
      .prune({ all: this.#random.chance(0.5) }, () => {})
      .catch((error) => life.isOver || this.#world.bugs.push(error));
  }

  async loseState() {
    const world = this.#world;
    if (this.isExportAway) return;
    this.killController();
    const restore = this.#restoreState;
    this.#restoreState = world.backUpState();
    if (restore && this.#random.chance(0.5)) restore();
    else world.loseState();
    this.#isStateUnstored ||= world.isStateDiskFull;
    await world.startController();
  }

  /** Its path is then missing, or holds an empty or another folder. The state may be on the same missing disk. */
  async takeExportAway() {
    const [world, random] = [this.#world, this.#random];
    if (this.isExportAway) return;
    const standIn = random.pick([undefined, {}, { a: 'another disk', 'p/': '' }]);
    const takesState = standIn && random.chance(0.3);
    if (takesState || random.chance(0.3)) this.killController();
    fs.renameSync(world.export, (world.files = `${world.export}-away`));
    if (standIn) plant(world.export, { './': '', ...standIn });
    const restoreState = takesState && world.backUpState();
    if (takesState) world.loseState();
    this.#bringExportBack = () => {
      if (standIn) deepStrictEqual(snapshot(world.export), standIn, "a folder in the export's place was written to");
      if (takesState) this.killController();
      if (takesState) restoreState();
      fs.rmSync(world.export, { recursive: true, force: true });
      fs.renameSync(world.files, (world.files = world.export));
    };
    if (world.isServing) return;
    await world.startController();
    this.#hasAdoptedStandIn ||=
      Boolean(standIn) && !takesState && this.#isStateUnstored && !world.controller.unavailable;
  }

  /** With a copy of itself, which the administrator accepts. Most copies keep the files' times. */
  async replaceExport() {
    const world = this.#world;
    if (this.isExportAway) return;
    this.killController();
    fs.renameSync(world.export, `${world.export}-old`);
    fs.cpSync(`${world.export}-old`, world.export, { recursive: true });
    if (this.#random.chance(0.7)) world.fileTimes.copy(`${world.export}-old`, world.export);
    fs.rmSync(`${world.export}-old`, { recursive: true });
    world.disk?.beginFlush()();
    this.#restoreState = undefined;
    world.isStateDiskFull = false;
    await world.startController({ acceptRoot: true });
    this.#wasReplaced = true;
  }

  async heal(...caches) {
    const world = this.#world;
    [this.#isDiskFull, world.isStateDiskFull, this.#oddErrnoRate] = [false, false, 0];
    this.#bringExportBack?.();
    this.#bringExportBack = undefined;
    if (!world.isServing) await world.startController();
    for (const cache of caches) {
      cache.wire.up();
      if (cache.life.isOver) await cache.start();
    }
  }

  async healForGood() {
    const { caches } = this.#world;
    this.#doom = undefined;
    await this.heal(...caches);
    await this.#world.pause(30_000);
    // A controller that has never stored a state takes whatever folder it finds. Only its administrator can correct that.
    if (this.#hasAdoptedStandIn && this.#world.controller.unavailable) await this.#world.controller.acceptRoot();
    // A controller that has lost its record of the acceptance leaves that to each cache.
    for (const { vfs } of this.#wasReplaced ? caches : []) await vfs.acceptRoot();
  }
}
