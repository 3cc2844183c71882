import { createServer } from 'node:http';
import { FsError } from '../base/errors.js';
import type { Controller } from '../controller/controller.js';
import { parseAddress } from '../styx/address.js';
import { type Listener, listenWith } from '../styx/transport.js';
import type { MountStatus } from '../mount/control-calls.js';
import { showText } from '../cli/output.js';

/** By name. One that ends with "_total" is a counter. */
type Metrics = Record<string, [value: number, help: string]>;

export function mountMetrics(status: MountStatus): Metrics {
  return {
    online: [status.state === 'offline' ? 0 : 1, 'Whether the server is connected'],
    round_trip_seconds: [(status.roundTripMs ?? NaN) / 1000, 'The shortest round trip of this connection'],
    journal_lag: [status.journalLag, 'How far the journal is ahead of the cache'],
    pending_operations: [status.pendingOps, 'Changes that the server does not have yet'],
    pending_bytes: [status.pendingBytes, 'Bytes that the server does not have yet'],
    conflicts: [status.conflicts, 'Conflicts that are not resolved'],
    cache_bytes: [status.cacheBytes, 'The size of the cache folder'],
    cache_limit_bytes: [status.cacheLimit, 'The most that the cache may take'],
    hits_total: [status.hits, 'Calls that the cache answered'],
    misses_total: [status.misses, 'Calls that had to wait for the server'],
    requests_total: [status.requests, 'Requests sent to the server'],
    received_bytes_total: [status.bytesReceived, 'Bytes received from the server'],
    sent_bytes_total: [status.bytesSent, 'Bytes sent to the server'],
  };
}

export function controllerMetrics(controller: Controller): Metrics {
  const [caches, { connections, journalOffset }] = [controller.caches(), controller.counts];
  return {
    connections: [connections, 'Open connections'],
    caches: [caches.length, 'Caches that have a journal'],
    connected_caches: [caches.filter(({ isConnected }) => isConnected).length, 'Caches that are connected'],
    journal_offset_total: [journalOffset, 'How far the journal has come'],
  };
}

/** `where` is HOST:PORT, or a port on loopback. */
export async function serveMetrics(
  where: string,
  labels: Record<string, string>,
  collect: () => Metrics | Promise<Metrics>,
): Promise<Listener> {
  if (!/^(.+:)?\d+$/.test(where))
    throw new FsError('EINVAL', `"${where}" is no place for metrics: write it like 9564 or 127.0.0.1:9564`);
  const address = parseAddress(`tcp://${where.includes(':') ? '' : '127.0.0.1:'}${where}`);
  const { Counter, Gauge, Registry } = await import('prom-client');
  const render = async (): Promise<string> => {
    const registry = new Registry();
    registry.setDefaultLabels(
      Object.fromEntries(Object.entries(labels).map(([name, value]) => [name, showText(value)])),
    );
    for (const [name, [value, help]] of Object.entries(await collect())) {
      const settings = { name: `jcfs_${name}`, help, registers: [registry] };
      if (name.endsWith('_total')) new Counter(settings).inc(value);
      else new Gauge(settings).set(value);
    }
    return registry.metrics();
  };
  const server = createServer((request, response) => {
    if (request.url !== '/metrics') return void response.writeHead(404).end();
    render().then(
      (text) =>
        response.writeHead(200, { 'content-type': Registry.PROMETHEUS_CONTENT_TYPE, connection: 'close' }).end(text),
      () => response.writeHead(500).end(),
    );
  });
  return listenWith(server, address);
}
