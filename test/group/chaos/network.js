import { LinkProxy } from '../../support/proxy.js';

/** A proxy from each member and each mount to each member, and from each member to each node of etcd. */
export class Network {
  /** For routed-main.js, by a folder on the process's command line: the port to dial in place of another. */
  routes = {};

  #links = [];
  #blocks = new Set();

  async connect(from, folder, to, port, targetPort) {
    const proxy = await LinkProxy.start(targetPort);
    this.#links.push({ from, to, proxy });
    (this.routes[folder] ??= {})[port] = proxy.port;
  }

  /** Without a port, connections to it are refused. */
  setPort(name, port) {
    for (const { to, proxy } of this.#links) if (to === name) proxy.targetPort = port;
  }

  /** Holds back what the senders send to the receivers, whichever dialled. Returns a function that lets it through. */
  block(senders, receivers) {
    return this.#add({ senders, receivers });
  }

  separate(some, others) {
    const heals = [this.block(some, others), this.block(others, some)];
    return () => heals.forEach((heal) => heal());
  }

  /** Like `separate`, but connections are reset and refused. */
  cut(some, others) {
    return this.#add({ senders: some, receivers: others, isCut: true });
  }

  close() {
    for (const { proxy } of this.#links) proxy.close();
  }

  #add(block) {
    this.#blocks.add(block);
    this.#apply();
    return () => {
      this.#blocks.delete(block);
      this.#apply();
    };
  }

  #apply() {
    const between = (from, to) =>
      [...this.#blocks].filter(({ senders, receivers }) => senders.includes(from) && receivers.includes(to));
    for (const { from, to, proxy } of this.#links) {
      const [up, down] = [between(from, to), between(to, from)];
      if ([...up, ...down].some(({ isCut }) => isCut)) proxy.cut();
      else if (up.length > 0 && down.length > 0) proxy.stall();
      else if (up.length + down.length > 0) proxy.stall(up.length > 0 ? 'up' : 'down');
      else proxy.up();
    }
  }
}
