import type { Duplex } from 'node:stream';
import { sleep, systemClock } from '../base/clock.js';
import { FsError } from '../base/errors.js';
import { silentLog } from '../base/log.js';
import { MAX_CONNECTIONS } from '../controller/controller.js';
import { currentUser } from '../host/account.js';
import type { CallServer } from '../host/calls.js';
import { relayEntry, serveControl } from '../host/control-socket.js';
import { serveMetrics } from '../host/metrics.js';
import { controlCalls } from '../mount/control-calls.js';
import { mountMetrics } from '../mount/metrics.js';
import { Namespace } from '../mount/namespace/namespace.js';
import { cacheFolderFor } from '../mount/open-cache.js';
import type { CachingOptions } from '../mount/options.js';
import { parseSource } from '../mount/source.js';
import { STOP_GRACE_MS, STOPPED_REASON, tryToSend, type UnsentSummary, unsentSummaryOf } from '../mount/unsent.js';
import { parseListenAddresses } from '../serve/listen.js';
import { type Address, formatAddress } from '../styx/address.js';
import { ServerConnection } from '../styx/server/connection.js';
import type { Service } from '../styx/server/service.js';
import { listen, type Listener } from '../styx/transport.js';
import type { Filesystem } from '../vfs/filesystem.js';
import { RelayLocks } from './relay-locks.js';
import { RelayNode } from './relay-node.js';

export interface RelayOptions extends CachingOptions {
  /** The tcp:// and unix:// addresses to listen on. */
  listen: string[];
  /** Allows plain TCP beyond loopback. */
  insecure?: boolean;
  /** HOST:PORT for Prometheus. */
  metrics?: string;
}

function serviceOf(filesystem: Filesystem): Service {
  const user = currentUser();
  const relayed = { filesystem, user, locks: new RelayLocks(filesystem, user) };
  return {
    attach: async (aname) =>
      ['', '/'].includes(aname) ? new RelayNode(relayed) : Promise.reject(new FsError('ENOENT')),
    diskSpace: () => filesystem.diskSpace(),
    now: () => systemClock.stamp(),
    retain: (path) => void filesystem.hold(Number(path)),
    release: (path) => void filesystem.forget(Number(path), 1),
    noteFailure: (error) => filesystem.noteFailure(error),
  };
}

/** Serves a cache to 9P clients instead of mounting it. Call `open`, `listen` and `stop`, and `close` in any case. */
export class Relay {
  readonly #options: RelayOptions;
  readonly #addresses: Address[];
  readonly #namespace: Namespace;
  readonly #service: Service;
  readonly #connections = new Set<ServerConnection>();
  #listeners: Listener[] = [];
  #control: CallServer | undefined;
  #metrics: Listener | undefined;

  private constructor(options: RelayOptions, addresses: Address[], namespace: Namespace) {
    this.#options = options;
    this.#addresses = addresses;
    this.#namespace = namespace;
    this.#service = serviceOf(namespace.filesystem);
  }

  /** Opens the cache, and connects it to its source. */
  static async open(options: RelayOptions): Promise<Relay> {
    const addresses = parseListenAddresses(options.listen, options.insecure);
    return new Relay(options, addresses, await Namespace.open(cacheFolderFor(options), options));
  }

  /** Starts to take clients and commands. Resolves to the addresses, with the actual port in place of port 0. */
  async listen(): Promise<string[]> {
    const { source, metrics } = this.#options;
    this.#listeners = await Promise.all(
      this.#addresses.map((address) => listen(address, (stream) => this.#accept(stream))),
    );
    const bound = this.#listeners.map(({ address }) => formatAddress(address));
    const { coherence } = this.#namespace;
    const facts = { source, mountpoint: bound.join(' '), driver: 'relay', coherence, pid: process.pid };
    const refuseUnmount = (): Promise<never> => Promise.reject(new FsError('EINVAL'));
    const calls = controlCalls(this.#namespace, facts, refuseUnmount);
    if (metrics !== undefined)
      this.#metrics = await serveMetrics(metrics, { source }, () =>
        calls.status(null, () => undefined).then(mountMetrics),
      );
    this.#namespace.folder.noteMount({ source: parseSource(this.#options).label, pid: process.pid });
    this.#control = await serveControl(relayEntry(process.pid), calls);
    return bound;
  }

  /** Disconnects the clients, and sends unsent work for a limited time. */
  async stop(): Promise<UnsentSummary> {
    this.#control?.stopListening();
    for (const open of [...this.#listeners, ...this.#connections]) open.close();
    const reason = await Promise.race([
      tryToSend(this.#namespace),
      sleep(systemClock, STOP_GRACE_MS).then(() => STOPPED_REASON),
    ]);
    return unsentSummaryOf(this.#namespace, reason);
  }

  close(): Promise<void> {
    this.#metrics?.close();
    return this.#namespace.close();
  }

  #accept(stream: Duplex): void {
    if (this.#connections.size >= MAX_CONNECTIONS) return void stream.destroy();
    const connection = new ServerConnection(stream, this.#service, this.#options.log ?? silentLog);
    this.#connections.add(connection);
    void connection.finished.then(() => this.#connections.delete(connection));
  }
}
