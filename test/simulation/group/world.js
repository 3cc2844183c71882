import { prefixOf } from '../../../dist/group/registry.js';
import { LeaderFinder } from '../../../dist/remote/group/leader-finder.js';
import { Wire } from '../wire.js';
import { World } from '../world.js';
import { EtcdModel } from './etcd.js';
import { DISK_FULL, GROUP, Machine } from './machine.js';

const NAMES = 'ABCDEFG';
const RECOVERY_MS = 90_000;
/** Unless its disk is full, a member has no other cause to give up its copy or its term than these. */
const ORDINARY_ENDS =
  /lease in etcd|handover|is stopping|cannot reach enough|entries that it lacks|been edited|was edited/;

/** A world whose server is a group. Its `controller` options are the fields below. `export` is the folder of the last leader. */
export class GroupWorld extends World {
  machines = [];
  /** The generator of all delays. */
  random;
  size = 3;
  memberOptions = {};
  /** Whether the caches start before the founder has followers. */
  startsEarly = false;
  mostDelayMs = 1;
  mostFlushMs = 0;
  slowRate = 0;
  /** Called with the name of a cache that cannot continue its journal. */
  onResync = () => {};
  /** Called with a machine whose role has just changed. */
  onRoleChange = () => {};

  #wires = new Map();

  constructor(files, options, mayLosePower) {
    super(files);
    Object.assign(this, options, { mayLosePower });
    this.time.allowance = 3;
    this.etcd = new EtcdModel(this.time, this.random);
  }

  get members() {
    return this.machines.filter(({ isRetired }) => !isRetired);
  }

  /** The machine that etcd names as the leader, if any. */
  get leader() {
    return this.machineNamed(this.inEtcd('leader')?.member);
  }

  /** Whether every member runs, and is in sync with a leader that serves. */
  get isWhole() {
    const { leader, members } = this;
    const isUp = ({ member, life, isStopping }) => member && !life.isFrozen && !isStopping;
    if (!members.every(isUp) || !leader?.isServing || this.inEtcd('record').inSync.length < members.length)
      return false;
    return leader.member.leaderStatus.followers.every(({ state, wantedFiles }) => state === 'in-sync' && !wantedFiles);
  }

  inEtcd(key) {
    return this.etcd.peek(prefixOf(GROUP) + key);
  }

  machineNamed(name) {
    return this.machines.find((machine) => machine.name === name);
  }

  addMachine(folder) {
    this.machines.push(new Machine(this, NAMES[this.machines.length], folder));
    return this.machines.at(-1);
  }

  async startController() {
    const founder = this.addMachine(this.export);
    founder.start();
    await this.until(() => founder.member?.controller, 'the group was not founded');
    while (this.machines.length < this.size) this.addMachine().start();
    await this.until(() => (this.startsEarly ? founder.isServing : this.isWhole), 'the group did not form');
  }

  async until(holds, failure, limitMs = RECOVERY_MS) {
    for (const endMs = this.time.now + limitMs; !holds(); await this.pause(250))
      if (this.time.now > endMs) throw this.bugs[0] ?? new Error(failure);
  }

  addCache(settings) {
    const cache = super.addCache(settings);
    const wires = () => [...NAMES].map((name) => this.wire(cache.name, name));
    const onAll = (method) => [method, () => wires().forEach((wire) => (wire[method](), wire.retransmit()))];
    cache.wire = Object.fromEntries(['up', 'cut', 'silence', 'breakConnections'].map(onAll));
    for (const wire of wires()) wire.delayMs = () => cache.wire.delayMs();
    cache.remoteFor = (clock) => {
      const [{ life }, addresses] = [cache, this.members.map(({ name }) => name)];
      const { header } = cache.store;
      const update = header.update.bind(header);
      header.update = (fields) => (fields.resyncing && this.onResync(cache.name), update(fields));
      const finder = new LeaderFinder({ clock, addresses, dial: (address) => this.dial(life, cache.name, address) });
      return { finder, dial: () => finder.dial() };
    };
    return cache;
  }

  /** The link by which a cache or a member dials a member. That to 'etcd' carries no bytes, and only says what is lost. */
  wire(from, to) {
    const ref = `${from} ${to}`;
    if (!this.#wires.has(ref)) {
      const wire = new Wire(this.time, (stream) => this.machineNamed(to).accept(stream, NAMES.includes(from)));
      wire.delayMs = () => this.random.below(this.mostDelayMs + 1);
      this.#wires.set(ref, wire);
    }
    return this.#wires.get(ref);
  }

  dial(life, from, to) {
    return (life.isOver ? new Wire(this.time, () => false) : this.wire(from, to)).dial();
  }

  /** Loses all that the one sends to the other. */
  block(from, to) {
    this.wire(from, to).losing.add('up');
    this.wire(to, from).losing.add('down');
  }

  unblockAll() {
    for (const wire of this.#wires.values()) {
      wire.losing.clear();
      wire.retransmit();
    }
  }

  logFor(who, life) {
    const log = super.logFor(who, life);
    const isBug = (message, { reason }) =>
      message === 'no longer leading the group' ? !ORDINARY_ENDS.test(reason) : /^cannot keep its copy/.test(reason);
    const asError = (message, { reason }) => new Error(`${message}: ${reason}`);
    return {
      ...log,
      error: (details, message) => log.error({ err: asError(message, details), ...details }, message),
      info: (details, message) => {
        log.info(details, message);
        if (!life.isOver && this.machineNamed(who)) this.onRoleChange(this.machineNamed(who));
      },
      warn: (details, message) => {
        log.warn(details, message);
        if (!life.isOver && isBug(message, details) && !details.reason.includes(DISK_FULL))
          this.bugs.push(asError(message, details));
      },
    };
  }

  close() {
    for (const machine of this.machines) machine.close();
    super.close();
  }
}
