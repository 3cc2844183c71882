/** The machines of a run: etcd, members that each have an ext4 disk of their own, mounts, and the network between them. */
import { appendFileSync, mkdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { captureDisks, Disks } from '../../support/disks.js';
import { startEtcd } from '../../support/etcd.js';
import { Group } from '../../support/groups.js';
import { eventually } from '../../support/processes.js';
import { Rig } from '../../support/rig.js';
import { Network } from './network.js';

const ROUTED_MAIN = fileURLToPath(new URL('routed-main.js', import.meta.url));
const NAMES = ['a', 'b', 'c', 'd'];

export class Site {
  rig = new Rig();
  network = new Network();
  /** The names of the group's members. One more machine is spare. */
  names = NAMES.slice(0, 3);
  /** By member: the most memory that any of its processes has had resident. */
  peakMiB = {};
  /** Goes up before and after each power cut. */
  powerCuts = 0;

  /** `logFolder` gets the logs of the members and the mounts. `onFault` is told of a member that ends by itself. */
  constructor({ logFolder, onFault }) {
    Object.assign(this, { logFolder: logFolder ?? this.rig.env.T, onFault });
    mkdirSync(this.logFolder, { recursive: true });
  }

  get spare() {
    return NAMES.find((name) => !this.names.includes(name));
  }

  get mounts() {
    return this.rig.clients.map(({ name }) => name);
  }

  get etcdNodes() {
    return this.etcd.nodes.map(({ name }) => name);
  }

  async setUp({ etcdNodes, modes, main = ROUTED_MAIN, flags = [] }) {
    const { rig, network } = this;
    const disks = await Disks.of(rig);
    const etcd = (this.etcd = await startEtcd({ nodes: etcdNodes }));
    rig.cleanups.push(
      () => etcd.stop(),
      () => network.close(),
    );
    const group = (this.group = new Group(rig, etcd, { flags: ['--log-level', 'info', ...flags] }));
    rig.cleanups.push(() => Promise.all(NAMES.map((name) => this.kill(name))));
    for (const name of NAMES) {
      const member = await group.prepare(name);
      const disk = await (await disks.make('768M')).mount(join(rig.root, `disk-${name}`));
      const [folder, stateDir] = [join(disk.path, 'export'), join(disk.path, 'state')];
      Object.assign(member, { disk, folder, stateDir, options: { main } });
      await this.wipe(name);
      for (const { name: node, url } of etcd.nodes)
        await network.connect(name, folder, node, new URL(url).port, Number(new URL(url).port));
    }
    for (const [index, mode] of modes.entries()) {
      const name = `${mode}${index}`;
      const log = ['--log-level', 'info', '--log-file', join(this.logFolder, `${name}.log`)];
      Object.assign(await group.addClient(['--coherence', mode, ...log]), { name, mode, main: ROUTED_MAIN });
    }
    const members = Object.values(group.members);
    for (const { name, folder, path } of [...members, ...rig.clients])
      for (const to of members) await network.connect(name, folder ?? path, to.name, to.link.port);
    rig.env.ROUTES = JSON.stringify(network.routes);
    await this.start(this.names[0]);
    await Promise.all(this.names.slice(1).map((name) => this.start(name)));
    await group.untilInSync(this.names);
    await Promise.all(rig.clients.map((client) => client.mount()));
  }

  /** The first tries may meet a connection that a fault has left dead. */
  async settle() {
    let failure;
    const hasSettled = () =>
      this.rig.settle().then(
        () => true,
        (error) => ((failure = error), sleep(200)),
      );
    await eventually(hasSettled, 60_000).catch(() => Promise.reject(failure));
  }

  /** What etcd holds of the group, once it answers. */
  view() {
    return eventually(() => this.group.registry.read().catch(() => undefined));
  }

  member(name) {
    return this.group.members[name];
  }

  async start(name) {
    const member = await this.member(name).start();
    const { server } = member;
    const log = (text) => appendFileSync(join(this.logFolder, `${name}.log`), text);
    log(server.output);
    server.child.stderr.on('data', log);
    this.network.setPort(name, member.port);
    void server.exited.then(([status, signal]) => {
      member.port = member.link.targetPort = undefined;
      this.network.setPort(name, undefined);
      if (!server.mayEnd) this.onFault(`${name} ended with ${status ?? signal}: ${server.output.slice(-1500)}`);
    });
  }

  /** Resolves to the exit status, after `cause` has made the member end. */
  async end(name, cause) {
    const { server } = this.member(name);
    this.noteMemory(name);
    server.mayEnd = true;
    await cause(server.child);
    return (await server.exited)[0];
  }

  async kill(name) {
    if (this.member(name)?.server) await this.end(name, (child) => child.kill('SIGKILL'));
  }

  /** Returns a function that lets the member run again. */
  freeze(name) {
    const { child } = this.member(name).server;
    child.kill('SIGSTOP');
    return () => child.kill('SIGCONT');
  }

  /** The machines fall silent, and lose what their kernels had not written. Resolves to a function that boots them. */
  async cutPower(names) {
    this.powerCuts++;
    const reconnect = this.network.separate(names, [...NAMES, ...this.mounts, ...this.etcdNodes]);
    await Promise.all(names.map((name) => this.kill(name)));
    const losePageCache = await captureDisks(names.map((name) => this.member(name).disk));
    await losePageCache();
    this.powerCuts++;
    return () => {
      reconnect();
      return Promise.all(names.map((name) => this.start(name)));
    };
  }

  async wipe(name) {
    const { folder, stateDir, disk } = this.member(name);
    for (const path of [folder, stateDir]) rmSync(path, { recursive: true, force: true });
    mkdirSync(folder);
    await this.rig.sh(`sync --file-system ${disk.path}`);
  }

  noteMemory(name) {
    const { child } = this.member(name).server;
    if (child.exitCode !== null || child.signalCode !== null) return;
    const kiB = Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${child.pid}/status`, 'latin1'))?.[1] ?? 0);
    this.peakMiB[name] = Math.max(this.peakMiB[name] ?? 0, Math.round(kiB / 1024));
  }
}
