/** What can go wrong with a group. Each fault is given a cache, and picks its own machine. */
import { removeMember } from '../../../dist/admin/group.js';
import { hasCode, isExpected } from '../../../dist/base/errors.js';
import { Registry } from '../../../dist/group/registry.js';
import { outsider, pathsInFolder, perform, randomAction, WEIGHTS } from '../actions.js';
import { Faults } from '../faults.js';
import { Ledger } from '../ledger.js';
import { GROUP } from './machine.js';

const MAX_MACHINES = 7;
/** A follower has noticed an edit of its folder, and has told its leader, within this time. */
const NOTICE_MS = 2000;
/** By then a lease that a fault has cost has run out, and a call that etcd has put off has taken effect. */
const SETTLE_MS = 5000;
/** How long a fault lasts, unless `heal` comes first. */
const DURATIONS_MS = [100, 1000, 3000, 4500, 6000, 9000];

const BLOWS = ['killMember', 'killMember', 'cutMemberPower', 'freeze', 'isolate', 'endLeases', 'handOver'];

export const GROUP_FAULTS = {
  heal: 5,
  ambush: 6,
  cut: 1,
  silence: 1,
  killMember: 3,
  killMemberMidChange: 4,
  restartMember: 1,
  cutMemberPower: 2,
  cutMemberPowerMidChange: 2,
  cutAllPower: 1.5,
  freeze: 3,
  partition: 3,
  isolate: 2,
  split: 4,
  stopEtcd: 1,
  troubleEtcd: 1,
  endLeases: 3,
  handOver: 3,
  addMember: 0.7,
  removeMember: 0.7,
  replaceDisk: 1,
  restoreDisk: 3,
  editFollower: 3,
};

export class GroupFaults extends Faults {
  /** Whether any member may have lost what it had received. */
  hasLostPower = false;

  #world;
  #random;
  #ledger;
  /** When a member's copy was last destroyed. A group outlives that only for one member at a time. */
  #woundedAtMs = -Infinity;
  #image;
  #ambushes = 0;
  /** Goes up with each `heal`, which ends the faults before their time. */
  #round = 0;

  constructor(world, random, ledger) {
    super(world, random, ledger);
    [this.#world, this.#random, this.#ledger] = [world, random, ledger];
  }

  killMember(_, machine = this.#victim()) {
    this.#world.trace(`${machine.name} dies`);
    machine.kill();
    this.#hurryElection(machine);
    this.#later(() => machine.start());
  }

  /** Strikes the leader, and then a member just after each of the next changes of role. */
  ambush(cache) {
    const [world, random] = [this.#world, this.#random];
    const strike = (machine) => this[random.pick(BLOWS)](cache, machine);
    this.#ambushes = 1 + random.below(3);
    world.onRoleChange = (machine) => {
      if (this.#ambushes === 0 || random.chance(0.5)) return;
      this.#ambushes--;
      const victim = () => (random.chance(0.5) ? machine : this.#victim());
      this.#later(() => strike(victim()), random.below(random.pick([0, 10, 100, 500])));
    };
    strike(world.leader);
  }

  killMemberMidChange() {
    this.#doom((machine) => this.killMember(undefined, machine));
  }

  /** In good order, and perhaps with its machine. */
  restartMember() {
    const machine = this.#victim();
    this.#world.trace(`${machine.name} is stopped`);
    machine.stop(() => {
      if (this.#random.chance(0.5)) this.cutMemberPower(undefined, machine);
      this.#later(() => machine.start());
    });
  }

  cutMemberPower(_, machine = this.#victim()) {
    if (!machine.disk) return;
    this.#world.trace(`${machine.name} loses power`);
    machine.cutPower(this.#random);
    this.hasLostPower = true;
    this.#ledger.excuse(machine.unflushedOutside.splice(0));
    this.#hurryElection(machine);
    this.#later(() => machine.start());
  }

  cutMemberPowerMidChange() {
    const isAll = this.#random.chance(0.3);
    if (this.#world.mayLosePower)
      this.#doom((machine) => (isAll ? this.cutAllPower() : this.cutMemberPower(undefined, machine)));
  }

  cutAllPower() {
    for (const machine of this.#world.members) this.cutMemberPower(undefined, machine);
  }

  fillDisk() {
    const [machine, field] = [this.#victim(), this.#random.pick(['isDiskFull', 'isDiskLow'])];
    this.#world.trace(`${machine.name}: ${field}`);
    machine[field] = true;
    this.#later(() => (machine[field] = false));
  }

  freeze(_, machine = this.#victim()) {
    const [{ name, life }, stopsClock] = [machine, this.#random.chance(0.5)];
    if (life.isOver) return;
    this.#world.trace(`${name} is frozen${stopsClock ? ', with its clock' : ''}`);
    life.freeze(stopsClock);
    this.#hurryElection(machine);
    this.#later(() => (this.#world.trace(`${name} thaws`), life.thaw(this.#random.chance(0.5))));
  }

  partition(cache) {
    const [{ name }, others] = [this.#victim(), this.#world.members.map((machine) => machine.name)];
    this.#separate(name, [this.#random.pick([...others, 'etcd', cache.name])]);
  }

  /** From the other members, and perhaps from etcd and from some caches. */
  isolate(_, machine = this.#victim()) {
    const { members, caches } = this.#world;
    const some = ['etcd', 'etcd', ...caches.map(({ name }) => name)].filter(() => this.#random.chance(0.4));
    this.#separate(machine.name, [...members.map(({ name }) => name), ...new Set(some)]);
    this.#hurryElection(machine);
  }

  /** The leader keeps the cache, and reaches etcd, which ends its lease. The other members have the other caches. */
  split(cache) {
    const { leader, members, caches } = this.#world;
    if (!leader) return;
    const others = (all, but) => all.filter((one) => one !== but).map(({ name }) => name);
    const way = 'to and from';
    this.#separate(leader.name, [...others(members, leader), ...others(caches, cache)], way);
    this.#separate(cache.name, others(members, leader), way);
    this.#endLease(leader);
  }

  stopEtcd() {
    this.#world.etcd.stop();
    this.#later(() => this.#world.etcd.resume());
  }

  troubleEtcd() {
    this.#world.etcd.troubleRate = this.#random.pick([0.1, 0.3, 0.6]);
  }

  endLeases(_, machine = this.#victim()) {
    if (this.#random.chance(0.7)) return this.#endLease(machine);
    this.#world.trace('etcd ends all leases');
    this.#world.etcd.endAllLeases();
  }

  handOver() {
    const world = this.#world;
    const [{ member, life } = {}, wanted] = [world.leader, this.#random.pick([{}, ...world.members]).name];
    if (!member) return;
    life.deliver(() =>
      member.handOver(wanted).catch((error) => life.isOver || isExpected(error) || world.bugs.push(error)),
    );
  }

  addMember() {
    const world = this.#world;
    if (world.machines.length === MAX_MACHINES || world.members.length > world.size) return;
    const machine = world.addMachine();
    if (this.#random.chance(0.5)) machine.replaceDisk(this.#random.pick(world.machines.slice(0, -1)).folder);
    machine.start();
  }

  /** Caches know only the members that there were at their start, so one of the first stays. */
  async removeMember() {
    const world = this.#world;
    const machine = this.#random.pick(world.members);
    const isNeeded = world.members.length <= 2 || world.machines.length - world.members.length >= world.size - 1;
    if (isNeeded || machine === world.leader || !this.#isRecovered) return;
    try {
      await removeMember(new Registry(world.etcd.direct, GROUP), machine.name);
    } catch (error) {
      if (hasCode(error, 'EBUSY', 'ENOENT')) return;
      throw error;
    }
    world.trace(`${machine.name} is removed`);
    machine.isRetired = true;
    if (!machine.member) machine.kill();
    this.#ledger.excuse(machine.outsideWrites);
  }

  replaceDisk() {
    const machine = this.#victim();
    if (!this.#wound()) return;
    this.killMember(undefined, machine);
    this.#world.trace(`${machine.name} gets a new disk`);
    const others = this.#world.members.filter((other) => other !== machine);
    machine.replaceDisk(this.#random.chance(0.5) ? this.#random.pick(others).folder : undefined);
    this.#ledger.excuse(machine.outsideWrites);
    if (this.#image?.machine === machine) this.#image = undefined;
  }

  /** Takes an image of a member's disk, or puts the last one back once etcd's floor has passed it. */
  restoreDisk() {
    const world = this.#world;
    const { machine = this.#victim(), restore, head } = this.#image ?? {};
    if (!machine.disk || !machine.member) return;
    if (!restore) {
      this.killMember(undefined, machine);
      this.#image = { machine, restore: machine.image(), head: machine.stateFolder.log?.head ?? 0 };
    } else if (world.inEtcd('floor')?.index > head + 1 && this.#wound()) {
      this.killMember(undefined, machine);
      world.trace(`${machine.name} gets its old disk back`);
      restore();
      [this.#image, this.hasLostPower] = [undefined, true];
      this.#ledger.excuse(machine.outsideWrites);
    }
  }

  /** The group must undo it, so the ledger owes what it destroys all the same. */
  async editFollower() {
    const [world, random] = [this.#world, this.#random];
    const machine = random.pick(world.members.filter((other) => other !== world.leader));
    if (machine.slowCalls > 0 || machine.stateFolder.state?.membership.led || !this.#wound()) return;
    if (random.chance(0.3)) this.killMember(undefined, machine);
    for (let count = 1 + random.below(3); count > 0; count--) {
      const action = randomAction(random, new Ledger(), WEIGHTS, pathsInFolder(machine.folder));
      const content = action.content.replace('<', '!');
      const outcome = await perform(outsider(machine.folder), { ...action, content }, '', new Ledger()).then(
        () => 'ok',
        (error) => (isExpected(error) ? error.code : Promise.reject(error)),
      );
      world.trace(`in the follower ${machine.name}: ${action.kind} ${action.path} ${action.other}: ${outcome}`);
    }
    world.fileTimes.observe(machine.folder);
    // A power cut could keep the bytes of the edit and lose its times, and only "jcfs group verify" would find that.
    machine.disk?.beginFlush()();
    machine.announceEvents(random.below(20));
  }

  async heal(...caches) {
    const world = this.#world;
    this.#round++;
    world.unblockAll();
    world.etcd.resume();
    world.etcd.troubleRate = 0;
    for (const machine of world.machines) {
      machine.life.thaw(this.#random.chance(0.5));
      machine.isDiskFull = machine.isDiskLow = false;
      machine.start();
    }
    for (const cache of caches) {
      cache.wire.up();
      if (cache.life.isOver) await cache.start();
    }
  }

  async healForGood() {
    const world = this.#world;
    world.trace('all is healed');
    for (const machine of world.machines) machine.doom = undefined;
    this.#ambushes = 0;
    await this.heal(...world.caches);
    // A member that was being stopped ends only now.
    await world.until(() => world.members.every(({ isStopping }) => !isStopping), 'a member does not stop');
    await world.pause(SETTLE_MS);
    const isIdle = ({ life, vfs }) => !life.isBusy && vfs.status().state !== 'offline';
    await world.until(() => world.isWhole, 'the group did not recover');
    await world.until(() => world.isWhole && world.caches.every(isIdle), 'a cache did not get back to the group');
    world.files = world.export = world.leader.folder;
  }

  get #isRecovered() {
    const world = this.#world;
    if (world.time.now - this.#woundedAtMs > NOTICE_MS && world.isWhole) this.#woundedAtMs = -Infinity;
    return this.#woundedAtMs === -Infinity;
  }

  /** Returns false unless the group can afford to lose a copy. */
  #wound() {
    if (!this.#isRecovered || !this.#world.isWhole) return false;
    this.#woundedAtMs = this.#world.time.now;
    return true;
  }

  #victim() {
    const { leader, members } = this.#world;
    return leader && this.#random.chance(0.5) ? leader : this.#random.pick(members);
  }

  #doom(run) {
    const machine = this.#victim();
    machine.doom = { changes: 1 + this.#random.below(12), run: () => run(machine) };
  }

  #separate(name, others, way = this.#random.pick(['to', 'from', 'to and from', 'to and from'])) {
    const world = this.#world;
    world.trace(`${name} loses what goes ${way} ${others.join()}`);
    for (const other of others) {
      if (way !== 'from') world.block(name, other);
      if (way !== 'to') world.block(other, name);
    }
    this.#later(() => (world.trace('the partitions end'), world.unblockAll()));
  }

  #endLease({ name }) {
    this.#world.trace(`etcd ends the lease of ${name}`);
    this.#world.etcd.endLease(this.#world.inEtcd(`present/${name}`)?.lease ?? '');
  }

  /** Otherwise most of a seed would pass in waiting for leases to run out. */
  #hurryElection(machine) {
    if (this.#random.chance(0.5)) this.#endLease(machine);
  }

  #later(run, delayMs = this.#random.pick(DURATIONS_MS)) {
    const round = this.#round;
    this.#world.time.after(delayMs, () => round === this.#round && run());
  }
}
