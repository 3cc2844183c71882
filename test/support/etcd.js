import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { eventually, PATH } from './processes.js';
import { makeScratch, removeScratch } from './scratch.js';
import { freePort } from './styx.js';

class Node {
  output = '';
  #child;
  #exited;

  constructor(name, url, args) {
    Object.assign(this, { name, url, args });
  }

  get pid() {
    return this.#child.pid;
  }

  get #isRunning() {
    return this.#child?.exitCode === null && this.#child.signalCode === null;
  }

  /** Resolves once the node serves clients, which takes a quorum: start the nodes of a stopped cluster together. */
  async start() {
    if (this.#isRunning) return;
    this.output = '';
    // setpriv has the kernel end etcd with the test, even if that is killed.
    const options = { env: { PATH, ETCD_UNSUPPORTED_ARCH: process.arch }, stdio: ['ignore', 'ignore', 'pipe'] };
    this.#child = spawn('setpriv', ['--pdeathsig', 'KILL', 'etcd', ...this.args], options);
    this.#exited = once(this.#child, 'close');
    this.#child.stderr.on('data', (chunk) => (this.output += chunk));
    await eventually(() => /serving (insecure )?client (requests|traffic)/.test(this.output) || !this.#isRunning);
    if (!this.#isRunning) throw new Error(`etcd did not start: ${this.output}`);
  }

  async kill() {
    this.#child?.kill('SIGKILL');
    await this.#exited;
  }
}

/**
 * Starts a cluster of Debian's etcd on loopback. Several nodes have etcd's default timing. A lone one needs no election.
 * `flags` are further arguments of each node.
 */
export async function startEtcd({ nodes: count = 1, flags = [] } = {}) {
  const folder = makeScratch();
  const ports = new Set();
  while (ports.size < 2 * count) ports.add(await freePort());
  const [clientPorts, peerPorts] = [[...ports].slice(0, count), [...ports].slice(count)];
  const peerUrls = peerPorts.map((port) => `http://127.0.0.1:${port}`);
  const nodes = clientPorts.map((port, index) => {
    const url = `http://127.0.0.1:${port}`;
    const settings = {
      name: `n${index}`,
      'data-dir': join(folder, `n${index}`),
      'listen-client-urls': url,
      'advertise-client-urls': url,
      'listen-peer-urls': peerUrls[index],
      'initial-advertise-peer-urls': peerUrls[index],
      'initial-cluster': peerUrls.map((peer, each) => `n${each}=${peer}`).join(),
      ...(count === 1 && { 'heartbeat-interval': 10, 'election-timeout': 50 }),
    };
    const args = Object.entries(settings).map(([name, value]) => `--${name}=${value}`);
    return new Node(settings.name, url, [...args, ...flags]);
  });
  const stop = async () => {
    await Promise.all(nodes.map((node) => node.kill()));
    removeScratch(folder);
  };
  try {
    await Promise.all(nodes.map((node) => node.start()));
  } catch (error) {
    await stop();
    throw error;
  }
  return { urls: nodes.map(({ url }) => url), nodes, stop };
}
