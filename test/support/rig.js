import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { callMount } from '../../dist/admin/call-mount.js';
import { isRunning } from '../../dist/host/processes.js';
import { clearDeadMount, mountAt, mountTable } from '../../dist/fuse/mount-table.js';
import { eventually, MAIN, ROOT, run, startUntil, succeed } from './processes.js';
import { LinkProxy } from './proxy.js';
import { makeScratch, plant, removeScratch } from './scratch.js';

/** A mount point with its own cache, and its own link to the server. */
class Client {
  /** The main script of the jcfs build that this client runs. */
  main = MAIN;

  constructor(rig, name, link, flags) {
    Object.assign(this, { rig, link, flags, path: join(rig.root, name), cache: join(rig.root, `${name}-cache`) });
    this.source = link && `tcp://127.0.0.1:${link.port}`;
    mkdirSync(this.path);
  }

  jcfs(...args) {
    return this.rig.jcfsOf(this.main, ...args);
  }

  async mount(...flags) {
    await this.jcfs('mount', this.source, this.path, '--cache-dir', this.cache, ...this.flags, ...flags);
    this.pid = (await this.status()).pid;
    return this;
  }

  umount() {
    return this.jcfs('umount', this.path);
  }

  async remount(...flags) {
    await this.umount();
    await this.mount(...flags);
  }

  status() {
    return callMount(mountAt(this.path), 'status', null);
  }

  /** Resolves to the new conflicts. This is quicker than `jcfs sync`, and does not flush mapped pages. */
  sync() {
    return callMount(mountAt(this.path), 'sync', null);
  }

  async requestsDuring(work) {
    const before = (await this.status()).requests;
    await work();
    return (await this.status()).requests - before;
  }

  async goOffline() {
    this.link.cut();
    await eventually(async () => (await this.status()).state === 'offline');
  }

  async crash() {
    process.kill(this.pid, 'SIGKILL');
    await eventually(() => !isRunning(this.pid));
  }
}

/**
 * A real server and real mounts, each a process of its own. In scripts, $S is the export, $M and $M2 are the mounts,
 * $C is the first mount's cache, and $T is local scratch.
 */
export class Rig {
  clients = [];
  /** Functions that run, last first, before the scratch folder is removed. */
  cleanups = [];

  constructor(t) {
    this.root = makeScratch();
    this.export = join(this.root, 'export');
    this.stateDir = join(this.root, 'state');
    plant(this.root, { 'export/': '', 'tmp/': '', 'home/': '' });
    this.env = { S: this.export, T: join(this.root, 'tmp'), HOME: join(this.root, 'home') };
    t?.teardown(() => this.close());
  }

  static async start(t, { files = {}, serve = [], mount = [], mounts = 1 } = {}) {
    const rig = new Rig(t);
    plant(rig.export, files);
    await rig.serve(serve);
    for (let count = 0; count < mounts; count++) await (await rig.addClient(mount)).mount();
    return rig;
  }

  get first() {
    return this.clients[0];
  }

  get second() {
    return this.clients[1];
  }

  /** Starts the server. After a restart the proxies lead to its new port, so the mounts keep their address. */
  async serve(flags = this.serveFlags, { what = [this.export], main = MAIN, launcher = [], ...options } = {}) {
    this.serveFlags = flags;
    const args = [main, 'serve', ...what, '--listen', 'tcp://127.0.0.1:0', '--state-dir', this.stateDir, ...flags];
    const [program, ...ahead] = [...launcher, process.execPath];
    this.server = await startUntil(program, [...ahead, ...args], / on tcp:\/\/127\.0\.0\.1:(\d+)\n/, {
      env: this.env,
      ...options,
    });
    this.port = Number(this.server.match[1]);
    for (const { link } of this.clients) link.targetPort = this.port;
  }

  /** Options for `serve`, with a copy of jcfs that the user can read wherever the checkout is. Needs root. */
  async asUser(uid) {
    const copy = join(this.root, 'program');
    const needed = `package.json dist cache-schema native-deps/build/Release/jcfs.node`;
    await this.sh(
      `mkdir ${copy}; cd ${ROOT}; cp -r --parents ${needed} $(npm ls --omit=dev --all --parseable | tail -n+2 | xargs realpath --no-symlinks --relative-to=.) ${copy}; chmod -R a+rX ${copy}`,
    );
    return { uid, gid: uid, main: join(copy, 'dist/cli/main.js') };
  }

  async addClient(flags = []) {
    const suffix = this.clients.length === 0 ? '' : this.clients.length + 1;
    const client = new Client(this, `mnt${suffix}`, await LinkProxy.start(this.port), flags);
    Object.assign(this.env, {
      [`M${suffix}`]: client.path,
      [`C${suffix}`]: client.cache,
      [`A${suffix}`]: client.source,
    });
    this.clients.push(client);
    return client;
  }

  /** Runs a script, and resolves to its output. Rejects at the first command that fails. */
  sh(script, options) {
    return succeed('bash', ['--norc', '-euo', 'pipefail', '-c', script], this.#options(options));
  }

  /** Runs a script to its end, and resolves to its output and the status of its last command. */
  attempt(script, options) {
    return run('bash', ['--norc', '-uc', script], this.#options(options));
  }

  python(script, ...args) {
    return succeed(
      'python3',
      ['-c', `import errno, mmap, os, sys\nM, S = os.environ['M'], os.environ['S']\n${script}`, ...args],
      this.#options(),
    );
  }

  jcfs(...args) {
    return this.jcfsOf(MAIN, ...args);
  }

  jcfsOf(main, ...args) {
    return succeed(process.execPath, [main, ...args], this.#options());
  }

  /** Syncs the mounts until each shows the changes of all the others. */
  async settle() {
    const mounted = this.clients.filter(({ path }) => mountAt(path));
    for (const client of [...mounted, ...mounted.slice(0, -1)]) await client.sync();
  }

  async close() {
    for (const { link } of this.clients) link.close();
    const ownMounts = () =>
      mountTable().filter(({ mountpoint, type }) => mountpoint.startsWith(`${this.root}/`) && type.startsWith('fuse'));
    try {
      for (const mount of ownMounts().reverse()) {
        await this.jcfs('umount', '--lazy', mount.mountpoint).catch(() => clearDeadMount(mount));
      }
    } finally {
      await this.server?.stop('SIGKILL');
    }
    for (const cleanup of this.cleanups.reverse()) await cleanup();
    removeScratch(this.root);
  }

  #options(options) {
    return { cwd: this.root, ...options, env: { ...this.env, ...options?.env } };
  }
}
