import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { eventually, PATH, succeed } from './processes.js';
import { LinkProxy } from './proxy.js';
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

/** Makes NAME.crt and NAME.key, for 127.0.0.1. Without a `signer` it is an authority. */
export async function makeCertificate(folder, name, signer) {
  const signed = `-CA ${signer}.crt -CAkey ${signer}.key -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:false`;
  const args = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=${name} -keyout ${name}.key -out ${name}.crt`;
  await succeed('openssl', (signer ? `${args} ${signed}` : args).split(' '), { cwd: folder });
  return { cert: join(folder, `${name}.crt`), key: join(folder, `${name}.key`) };
}

/** Has the peers reach each node through proxies, one for each sender, whom raft's requests name in a header. */
async function startLinks(peerPorts) {
  const fronts = peerPorts.map(() => createServer({ noDelay: true }));
  await Promise.all(fronts.map((front) => once(front.listen(0, '127.0.0.1'), 'listening')));
  const ports = fronts.map((front) => front.address().port);
  const links = [];
  for (const [to, front] of fronts.entries()) {
    for (const from of [-1, ...fronts.keys()]) links.push({ from, to, proxy: await LinkProxy.start(peerPorts[to]) });
    front.on('connection', (socket) => {
      socket.on('error', () => {});
      socket.once('data', (first) => {
        const from = ports.indexOf(Number(/^x-peerurls: .*:(\d+)/im.exec(first)?.[1]));
        const { proxy } = links.find((link) => link.from === from && link.to === to);
        const onward = connect({ port: proxy.port, host: '127.0.0.1', noDelay: true });
        onward.on('error', () => {}).on('close', () => socket.destroy());
        onward.write(first);
        socket.on('close', () => onward.destroy());
        socket.pipe(onward).pipe(socket);
      });
    });
  }
  const of = (index) => links.filter(({ from, to }) => from === index || to === index).map(({ proxy }) => proxy);
  const close = () => [...fronts, ...links.map(({ proxy }) => proxy)].forEach((server) => server.close());
  return { ports, of, close };
}

/** Turns logins on, with a user that has only the prefix /jcfs/. Resolves to the options for that user. */
async function addLogins(folder, etcdctl) {
  for (const command of [
    'user add root:root',
    'user grant-role root root',
    'role add jcfs',
    'role grant-permission jcfs --prefix readwrite /jcfs/',
    'user add jcfs:sésame',
    'user grant-role jcfs jcfs',
    'auth enable',
  ])
    await etcdctl(...command.split(' '));
  writeFileSync(join(folder, 'password'), 'sésame\n');
  return { etcdUser: 'jcfs', etcdPasswordFile: join(folder, 'password') };
}

/**
 * Starts a cluster of Debian's etcd on loopback. Several nodes have etcd's default timing. A lone one needs no election.
 * - `tls`: clients need a certificate. `login`: they need a password; root's is "root".
 * - `links`: each node gets `isolate()` and `rejoin()`, which stall and free its links to its peers.
 * - `flags`: further arguments of each node.
 *
 * In the result, `options` are for connectEtcd, and `env` says the same to the command line.
 */
export async function startEtcd({ nodes: count = 1, tls = false, login = false, links = false, flags = [] } = {}) {
  const folder = makeScratch();
  const [ca, own, client] = tls
    ? [
        await makeCertificate(folder, 'ca'),
        await makeCertificate(folder, 'etcd', 'ca'),
        await makeCertificate(folder, 'client', 'ca'),
      ]
    : [];
  const ports = new Set();
  while (ports.size < 2 * count) ports.add(await freePort());
  const [clientPorts, peerPorts] = [[...ports].slice(0, count), [...ports].slice(count)];
  const network = links ? await startLinks(peerPorts) : undefined;
  const peerUrls = (network?.ports ?? peerPorts).map((port) => `http://127.0.0.1:${port}`);
  const nodes = clientPorts.map((port, index) => {
    const url = `${tls ? 'https' : 'http'}://127.0.0.1:${port}`;
    const settings = {
      name: `n${index}`,
      'data-dir': join(folder, `n${index}`),
      'listen-client-urls': url,
      'advertise-client-urls': url,
      'listen-peer-urls': `http://127.0.0.1:${peerPorts[index]}`,
      'initial-advertise-peer-urls': peerUrls[index],
      'initial-cluster': peerUrls.map((peer, each) => `n${each}=${peer}`).join(),
      'bcrypt-cost': 4,
      ...(count === 1 && { 'heartbeat-interval': 10, 'election-timeout': 50 }),
      ...(tls && { 'cert-file': own.cert, 'key-file': own.key, 'trusted-ca-file': ca.cert, 'client-cert-auth': true }),
    };
    const args = Object.entries(settings).map(([name, value]) => `--${name}=${value}`);
    const isolate = () => network.of(index).forEach((proxy) => proxy.stall());
    const rejoin = () => network.of(index).forEach((proxy) => proxy.up());
    return Object.assign(new Node(settings.name, url, [...args, ...flags]), network && { isolate, rejoin });
  });
  const urls = nodes.map(({ url }) => url);
  const options = {
    etcd: urls,
    ...(tls && { etcdCaFile: ca.cert, etcdCertFile: client.cert, etcdKeyFile: client.key }),
  };
  const etcdctl = (...args) =>
    succeed('etcdctl', [
      `--endpoints=${urls}`,
      ...(tls ? [`--cacert=${ca.cert}`, `--cert=${client.cert}`, `--key=${client.key}`] : []),
      ...(options.etcdUser ? ['--user=root:root'] : []),
      ...args,
    ]);
  /** Needs every node to be up. */
  const leader = () =>
    eventually(async () => {
      const states = JSON.parse(await etcdctl('endpoint', 'status', '--write-out=json'));
      const { Endpoint } = states.find(({ Status }) => Status.leader === Status.header.member_id) ?? {};
      return nodes.find(({ url }) => url === Endpoint);
    });
  const stop = async () => {
    await Promise.all(nodes.map((node) => node.kill()));
    network?.close();
    removeScratch(folder);
  };
  try {
    await Promise.all(nodes.map((node) => node.start()));
    if (login) Object.assign(options, await addLogins(folder, etcdctl));
  } catch (error) {
    await stop();
    throw error;
  }
  const variable = ([name, value]) => [`JCFS_${name.replace(/[A-Z]/g, '_$&').toUpperCase()}`, String(value)];
  const env = Object.fromEntries(Object.entries(options).map(variable));
  return { urls, nodes, options, env, folder, etcdctl, leader, stop };
}
