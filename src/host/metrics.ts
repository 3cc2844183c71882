/** Serves Prometheus metrics over HTTP. */
import { createServer } from 'node:http';
import { FsError } from '../base/errors.js';
import { showText } from '../base/text.js';
import { parseAddress } from '../styx/address.js';
import { type Listener, listenWith } from '../styx/transport.js';

/** Metrics by name. A name that ends with "_total" is a counter, and any other is a gauge. */
export type Metrics = Record<string, [value: number, help: string]>;

/** `where` is HOST:PORT, or a port on loopback. `collect` is called for each request. */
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
