import { existsSync, lstatSync, mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { groupStatus } from '../../dist/admin/group.js';
import { connectEtcd } from '../../dist/group/etcd/client.js';
import { Registry } from '../../dist/group/registry.js';
import { startEtcd } from './etcd.js';
import { eventually, MAIN, startUntil } from './processes.js';
import { LinkProxy } from './proxy.js';
import { Rig } from './rig.js';
import { plant } from './scratch.js';
import { freePort } from './styx.js';

/** Prints all that members must agree on about a folder: names, types, modes, owners, mtimes, links, targets and bytes. */
const LISTING = `find . -mindepth 1 \\( -type d -printf '%p d %m %U %G %T@\\n' -o -printf '%p %y %m %U %G %T@ %s %n %l\\n' \\) | sort
  find . -type f -print0 | sort -z | xargs -0r md5sum
  getfattr -Rhd -m '^(user|system)' -e hex . | awk -v RS= -v OFS=' ' '{ $1 = $1; print }' | sort`;

/** A real `jcfs serve --group`. Mounts and other members reach it through `link`, whose address it advertises. */
class Member {
  constructor(group, name, link, flags) {
    const base = join(group.rig.root, `${group.name}-${name}`);
    Object.assign(this, { group, name, link, flags, folder: base, stateDir: `${base}-state` });
    this.address = `${group.scheme}://127.0.0.1:${link.port}`;
    mkdirSync(this.folder, { recursive: true });
  }

  get pid() {
    return this.server.child.pid;
  }

  get args() {
    const { scheme, name, etcdFlags } = this.group;
    const listen = this.group.isDirect ? this.address : `${scheme}://127.0.0.1:0`;
    const where = ['--state-dir', this.stateDir, '--listen', listen, '--advertise', this.address];
    return ['serve', this.folder, ...where, '--group', name, '--member', this.name, ...etcdFlags, ...this.flags];
  }

  async start({ main = MAIN, ...options } = this.options ?? {}) {
    this.options = { main, ...options };
    this.server = await startUntil(process.execPath, [main, ...this.args], / on \w+:\/\/127\.0\.0\.1:(\d+)\n/, {
      env: this.group.rig.env,
      ...options,
    });
    this.link.targetPort = this.port = Number(this.server.match[1]);
    return this;
  }

  /** Resolves to the exit status. */
  stop() {
    return this.server.stop('SIGTERM');
  }

  kill() {
    return this.server?.stop('SIGKILL');
  }

  /** The files that the member has set aside, by their paths in the export, with their bytes as text. */
  setAside() {
    const top = join(this.stateDir, 'set-aside');
    const paths = existsSync(top) ? readdirSync(top, { recursive: true }) : [];
    const files = paths.filter((path) => lstatSync(join(top, path)).isFile());
    return Object.fromEntries(
      files.map((path) => [path.replace(/^[^/]*\//, ''), readFileSync(join(top, path), 'latin1')]),
    );
  }

  listing() {
    return this.group.rig.sh(LISTING, { cwd: this.folder });
  }
}

/** A real group on a real etcd. In the rig's scripts, $Sa is the folder of the member a, and $M is the first mount. */
export class Group {
  members = {};

  /** With `isDirect`, nothing goes through the members' links, which would occupy a processor. */
  constructor(rig, etcd, { name = 'g', scheme = 'tcp', flags = [], isDirect = false } = {}) {
    Object.assign(this, { rig, etcd, name, scheme, flags, isDirect, etcdFlags: ['--etcd', etcd.urls.join()] });
    this.registry = new Registry(connectEtcd({ etcd: etcd.urls, ...etcd.options }), name);
    Object.assign(rig.env, etcd.env);
    rig.cleanups.push(async () => {
      this.registry.etcd.close();
      for (const member of Object.values(this.members)) {
        await member.kill();
        member.link.close();
      }
    });
  }

  /** The first member has the `files`, and leads. Give `rig` and `etcd` to share those with another group. */
  static async start(
    t,
    { members = 'abc', files = {}, mounts = 1, mount = [], rig = new Rig(t), etcd, ...options } = {},
  ) {
    if (!etcd) {
      etcd = await startEtcd();
      rig.cleanups.push(() => etcd.stop());
    }
    const group = new Group(rig, etcd, options);
    const [first, ...others] = await Promise.all([...members].map((name) => group.prepare(name)));
    if (!first) return group;
    plant(first.folder, files);
    await first.start();
    await Promise.all(others.map((member) => member.start()));
    await group.untilInSync();
    for (let count = 0; count < mounts; count++) await (await group.addClient(mount)).mount();
    return group;
  }

  /** Makes a member's folder and link, and does not start it. */
  async prepare(name, flags = this.flags) {
    const member = new Member(this, name, await LinkProxy.start(), flags);
    if (this.isDirect) member.address = `${this.scheme}://127.0.0.1:${await freePort()}`;
    this.rig.env[`S${name}`] = member.folder;
    return (this.members[name] = member);
  }

  /** A mount that is not mounted yet, and is given the address of one member. */
  async addClient(flags = [], member = Object.values(this.members)[0]) {
    const client = await this.rig.addClient(flags);
    client.source = member.address;
    return client;
  }

  status() {
    return groupStatus(this.registry);
  }

  /** Runs `jcfs group COMMAND NAME ...`, and resolves to its output. */
  jcfs(command, ...args) {
    return this.rig.jcfs('group', command, this.name, ...args, ...this.etcdFlags);
  }

  /** Resolves to the member that serves, once one does that is not `except`. */
  async leader(except) {
    const { leader } = await eventually(async () => {
      const status = await this.status().catch(() => undefined);
      return status?.unavailable === null && status.leader !== except?.name && status;
    });
    return this.members[leader];
  }

  async untilInSync(names = Object.keys(this.members), limitMs = undefined) {
    await eventually(async () => {
      const status = await this.status().catch(() => undefined);
      const isIn = (name) => /leader|in-sync/.test(status.members.find((member) => member.name === name)?.state);
      return status?.unavailable === null && [...names].every(isIn);
    }, limitMs);
  }

  /** Resolves to the listing once the members' folders are equal. */
  async untilEqual(names = Object.keys(this.members)) {
    let listings;
    const areEqual = async () => {
      listings = await Promise.all([...names].map((name) => this.members[name].listing().catch(() => name)));
      return listings.every((listing) => isDeepStrictEqual(listing, listings[0]));
    };
    await eventually(areEqual, 60_000).catch(() => {
      const lines = listings.map((listing) => listing.split('\n'));
      const odd = lines.map((own) => own.filter((line) => lines.some((other) => !other.includes(line))).slice(0, 20));
      throw new Error(`the members' folders differ:\n${odd.map((own) => own.join('\n')).join('\n--\n')}`);
    });
    return listings[0];
  }
}
