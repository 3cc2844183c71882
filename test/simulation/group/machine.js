import * as fs from 'node:fs';
import { join } from 'node:path';
import { FsError, hasCode } from '../../../dist/base/errors.js';
import { Controller } from '../../../dist/controller/controller.js';
import { KEYLESS } from '../../../dist/controller/peer.js';
import { Member } from '../../../dist/group/member.js';
import { snapshot } from '../../support/scratch.js';
import { Disk } from '../disk.js';
import { killableTree } from '../killable-tree.js';
import { Life } from './life.js';
import { StateFolder } from './state-folder.js';

export const GROUP = 'g';
export const DISK_FULL = 'the disk is full';
const RESTART_MS = 1000;
const BLOCKS = 1n << 24n;
const ROOMY_DISK = {
  blockSize: 4096,
  blocks: BLOCKS,
  freeBlocks: BLOCKS,
  availableBlocks: BLOCKS,
  files: BLOCKS,
  freeFiles: BLOCKS,
};
const NO_KEYS = { texts: () => new Map(), write() {}, setAside() {} };

/** A server with a real `Member` on a real folder. Its name is its address. */
export class Machine {
  /** Present once it has started, until its process ends. */
  member;
  /** Whether it has been removed from the group, and so is not started again. */
  isRetired = false;
  /** How many more changes and syncs it makes, and what happens to it then. */
  doom;
  /** Whether changes fail, with no warning, and whether the disk says that it has no room. */
  isDiskFull = false;
  isDiskLow = false;
  /** How many calls to the folder are waiting. */
  slowCalls = 0;
  /** The writes of programs to this folder: all of them, and those since it was last flushed whole. */
  outsideWrites = [];
  unflushedOutside = [];

  #world;
  #trees = new Set();
  #isOff = false;
  #isStopping = false;
  #isAnnouncing = false;
  #cancelRestart;

  constructor(world, name, folder = join(world.root, name)) {
    this.#world = world;
    Object.assign(this, { name, folder, life: new Life(world.time) });
    this.life.end();
    this.stateFolder = new StateFolder(join(world.root, `${name}-state`), () => this.#waitForDisk());
    fs.mkdirSync(folder, { recursive: true });
    this.#formatDisk();
  }

  get isServing() {
    return this.member !== undefined && this.member.unavailable === undefined;
  }

  get isStopping() {
    return this.#isStopping;
  }

  /** Everything that it has set aside. */
  get setAside() {
    const folder = join(this.stateFolder.path, 'set-aside');
    return fs.existsSync(folder) ? Object.values(snapshot(folder)) : [];
  }

  /** A start that fails is tried again, as by a service manager. */
  start() {
    if (!this.life.isOver || this.isRetired) return;
    const world = this.#world;
    this.#cancelRestart?.();
    this.life.closeStreams();
    const life = (this.life = new Life(world.time));
    this.#isOff = this.#isStopping = false;
    world.trace(`${this.name} starts`);
    Member.start(this.#optionsFor(life)).then(
      (member) => {
        if (life.isOver) return;
        this.member = member;
        void member.removed.then(() => life.isOver || this.stop());
      },
      (error) => {
        if (life.isOver) return;
        world.trace(`${this.name} cannot start: ${error.message.replaceAll(world.root, '')}`);
        if (!hasCode(error, 'ENOTCONN', 'EEXIST', 'ENOTEMPTY')) world.bugs.push(error);
        this.kill();
        // The group has moved on too far from this copy.
        if (hasCode(error, 'ENOTEMPTY')) this.replaceDisk();
        this.#cancelRestart = world.time.after(RESTART_MS, () => this.start());
      },
    );
  }

  /** An orderly stop. `then` runs once the process has ended. */
  stop(then) {
    const { life, member } = this;
    if (!member || life.isFrozen || this.#isStopping) return;
    this.#isStopping = true;
    member.close().then(
      () => life.isOver || (this.kill(), then?.()),
      (error) => life.isOver || (this.#world.bugs.push(error), this.kill()),
    );
  }

  kill() {
    this.#end();
    if (!this.#isOff) this.life.closeStreams();
  }

  cutPower(random) {
    this.#isOff = true;
    this.stateFolder.cut(random, () => this.#end());
    this.disk.cut(random);
  }

  /** Takes an image of the folder and the state while no member runs, and returns the function that boots from it. */
  image() {
    const restores = [this.disk.image(), this.stateFolder.image(`${this.folder}-${this.#world.time.events}`)];
    return () => restores.forEach((restore) => restore());
  }

  /** Gives it a new disk, which is empty or holds a copy of a folder. */
  replaceDisk(original) {
    this.stateFolder.empty();
    fs.rmSync(this.folder, { recursive: true });
    fs.mkdirSync(this.folder);
    if (original) fs.cpSync(original, this.folder, { recursive: true });
    if (original) this.#world.fileTimes.copy(original, this.folder);
    this.#formatDisk();
  }

  /** Takes the server's end of a connection. Returns false if the connection is refused. */
  accept(stream, isFromMember) {
    const { life, member } = this;
    if (!member && !this.#isOff) return false;
    life.own(stream);
    life.deliver(() => (isFromMember ? member.acceptMember(stream) : member.acceptClient(stream, KEYLESS)));
    return true;
  }

  /** Delivers the events of inotify after a while. */
  announceEvents(delayMs) {
    const { life } = this;
    if (this.#isAnnouncing) return;
    this.#isAnnouncing = true;
    this.#world.time.after(delayMs, () => {
      this.#isAnnouncing = false;
      life.deliver(() => this.#trees.forEach((tree) => tree.announceEvents()));
    });
  }

  close() {
    this.#end();
    this.stateFolder.close();
  }

  #formatDisk() {
    if (this.#world.mayLosePower) this.disk = new Disk(() => this.folder, this.#world.fileTimes);
  }

  #end() {
    this.#cancelRestart?.();
    if (this.life.isOver) return;
    this.life.end();
    [this.member, this.doom, this.slowCalls] = [undefined, undefined, 0];
    this.#world.fileTimes.observe(this.folder);
    this.stateFolder.kill();
    for (const tree of this.#trees) tree.close();
  }

  #optionsFor(life) {
    const [world, { name }, { clock }] = [this.#world, this, life];
    const [stateDir, log] = [this.stateFolder.path, world.logFor(name, life)];
    const openTree = () => this.#openTree(life);
    return {
      ...world.memberOptions,
      group: GROUP,
      member: name,
      address: name,
      etcd: world.etcd.clientFor(life, (direction) => world.wire(name, 'etcd').losing.has(direction)),
      stateDir,
      openTree,
      prepareFounding: async () => (await Controller.start({ tree: openTree(), stateDir, clock, log })).close(),
      dial: (address) => life.own(world.dial(life, name, address)),
      keys: NO_KEYS,
      onKeysChanged() {},
      controller: {},
      clock,
      log,
    };
  }

  #openTree(life) {
    const { random, fileTimes, slowRate } = this.#world;
    const hooks = {
      beforeRead() {},
      beforeChange: (name) => {
        if (this.isDiskFull && ['create', 'write', 'copyFrom', 'link'].includes(name))
          throw new FsError('ENOSPC', DISK_FULL);
        this.#countDown();
      },
      afterChange: () => {
        if (this.disk && random.chance(0.1)) this.disk.record();
        this.announceEvents(20);
        this.#countDown();
      },
      delay: () => {
        if (slowRate === 0 || !random.chance(slowRate)) return undefined;
        this.slowCalls++;
        return life.wait(random.pick([1, 5, 15])).then(() => this.slowCalls--);
      },
      flush: async (backingId) => {
        const [outside, complete] = [[...this.unflushedOutside], this.disk?.beginFlush(backingId)];
        await this.#waitForDisk();
        complete?.();
        if (!backingId) this.unflushedOutside = this.unflushedOutside.filter((one) => !outside.includes(one));
      },
    };
    const tree = killableTree(this.folder, life, { hooks, disk: this.disk, fileTimes });
    const { close } = tree;
    this.#trees.add(tree);
    // The real disk's figures would differ from run to run.
    const diskSpace = async () => ({ ...ROOMY_DISK, ...(this.isDiskLow && { availableBlocks: 0n }) });
    return Object.assign(tree, { diskSpace, close: () => (this.#trees.delete(tree), close()) });
  }

  #waitForDisk() {
    const { random, mostFlushMs } = this.#world;
    const waiting = this.life.wait(random.below(mostFlushMs));
    if (this.doom) this.#world.time.after(0, () => this.#countDown());
    return waiting;
  }

  #countDown() {
    if (this.doom && --this.doom.changes === 0) this.doom.run();
  }
}
