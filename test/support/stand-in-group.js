import { Signal } from '../../dist/base/waiting.js';
import { Standby } from '../../dist/controller/9p/standby.js';
import { KEYLESS } from '../../dist/controller/peer.js';
import { LeaderFinder } from '../../dist/remote/group/leader-finder.js';
import { Wire } from '../simulation/wire.js';

/**
 * A group as its mounts see it, in the simulation's world. Its members are real standbys, and take turns at running the
 * world's controller on the one folder and state. A member's address is its name.
 */
export class StandInGroup {
  epoch = 1;
  leader = 'a';
  members = {};
  /** What the followers answer a request for a piece with. */
  readPiece = async () => undefined;

  constructor(world, names = ['a', 'b', 'c']) {
    this.world = world;
    for (const name of names) {
      const source = { changed: new Signal(), describe: () => this.#describe(name) };
      const standby = new Standby({
        group: source,
        whyUnavailable: () => `${name} does not lead`,
        readPiece: (request, folder) => this.readPiece(request, folder, name),
        clock: world.time.clock(),
      });
      const wire = new Wire(world.time, (stream) =>
        this.#serving === name ? world.accept(stream, KEYLESS) : (standby.accept(stream, KEYLESS), true),
      );
      this.members[name] = { source, standby, wire };
    }
  }

  #serving;

  /** Takes over from the world's lone controller. */
  async found() {
    await this.world.stopController();
    await this.#serve();
    return this;
  }

  get bytes() {
    return Object.values(this.members).reduce((sum, { wire }) => sum + wire.bytes, 0);
  }

  /** What a cache is given to reach the group. */
  remote(addresses, clock, options) {
    const dial = (address) => this.members[address].wire.dial();
    const finder = new LeaderFinder({ clock, addresses, dial, ...options });
    return { finder, dial: () => finder.dial() };
  }

  addCache(addresses, settings, options) {
    const cache = this.world.addCache(settings);
    cache.remoteFor = (clock) => this.remote(addresses, clock, options);
    return cache.start();
  }

  async handOver(name) {
    await this.world.controller.drain();
    await this.world.stopController();
    this.#serving = undefined;
    await this.world.pause(200);
    await this.elect(name);
  }

  /** With `silence`, the leader's connections are left open, as by a frozen process or a cut link. */
  loseLeader(how = 'cut') {
    this.members[this.leader].wire[how]();
    this.world.killController();
    this.#serving = undefined;
  }

  /** Resolves once the new leader is ready, which is a while after the others have heard of it. */
  async elect(name) {
    this.epoch++;
    this.leader = name;
    this.announce();
    await this.world.pause(130);
    await this.#serve();
  }

  announce() {
    for (const { source } of Object.values(this.members)) source.changed.notify();
  }

  async #serve() {
    const { source, standby } = this.members[this.leader];
    await this.world.startController({ group: source });
    this.#serving = this.leader;
    standby.disconnect(() => true);
  }

  #describe(member) {
    const stateOf = (name) => (name === this.leader ? 'leader' : 'in-sync');
    const members = Object.keys(this.members).map((name) => ({ name, address: name, state: stateOf(name) }));
    return { name: 'g', epoch: this.epoch, member, leader: this.leader, members, ...this.members[member].claims };
  }
}
