import type { Duplex } from 'node:stream';
import { sleep, systemClock } from '../../base/clock.js';
import { FsError } from '../../base/errors.js';
import { type Log, openLog } from '../../base/log.js';
import { MAX_CONNECTIONS } from '../../controller/controller.js';
import { formatAddress } from '../../styx/address.js';
import { ServerConnection } from '../../styx/server/connection.js';
import type { Service } from '../../styx/server/service.js';
import { listen } from '../../styx/transport.js';
import type { Filesystem } from '../../vfs/filesystem.js';
import { currentUser } from '../../host/account.js';
import { controlCalls, unsentSummaryOf, tryToSend } from '../../mount/control-calls.js';
import { relayEntry, serveControl } from '../../host/control-socket.js';
import { untilStopSignal } from '../daemon.js';
import { tuneMemory } from '../../host/memory.js';
import { mountMetrics, serveMetrics } from '../../host/metrics.js';
import { STOP_GRACE_MS } from '../../mount/mount.js';
import { cacheFolderFor, connectCache } from '../../mount/open-cache.js';
import { say, showText, warn } from '../output.js';
import { RelayNode } from '../../relay/relay-node.js';
import { parseListenAddresses } from '../../serve/serve.js';
import { tellSystemdReady } from '../../host/systemd.js';
import { type CachingFlags, cachingOptionsOf } from './mount.js';
import { describeUnsent } from './umount.js';

function acceptor(filesystem: Filesystem, log: Log, connections: Set<ServerConnection>): (stream: Duplex) => void {
  const service: Service = {
    attach: async (aname) =>
      ['', '/'].includes(aname) ? new RelayNode(filesystem, currentUser()) : Promise.reject(new FsError('ENOENT')),
    diskSpace: () => filesystem.diskSpace(),
    now: () => systemClock.stamp(),
    noteFailure: (error) => filesystem.noteFailure(error),
  };
  return (stream) => {
    if (connections.size >= MAX_CONNECTIONS) return void stream.destroy();
    const connection = new ServerConnection(stream, service, log);
    connections.add(connection);
    void connection.finished.then(() => connections.delete(connection));
  };
}

export async function run(
  source: string,
  flags: CachingFlags & { listen: string[]; insecure?: boolean },
): Promise<void> {
  tuneMemory();
  const addresses = parseListenAddresses(flags.listen, flags.insecure);
  const log = await openLog(flags.logLevel, flags.logFile);
  const options = { ...cachingOptionsOf(source, flags), log, onNotice: warn };
  const folder = cacheFolderFor(options);
  const connected = await connectCache(folder, options);
  const { cache, coherence } = connected;
  const stopped = untilStopSignal();
  const connections = new Set<ServerConnection>();
  try {
    const listeners = await Promise.all(addresses.map((address) => listen(address, acceptor(cache, log, connections))));
    const facts = {
      source,
      mountpoint: listeners.map(({ address }) => formatAddress(address)).join(' '),
      driver: 'relay',
      coherence,
      pid: process.pid,
    };
    const calls = controlCalls(connected, folder, facts, () => Promise.reject(new FsError('EINVAL')));
    const status = (): ReturnType<typeof calls.status> => calls.status(null, () => undefined);
    if (flags.metrics !== undefined) await serveMetrics(flags.metrics, { source }, () => status().then(mountMetrics));
    folder.noteMount({ source, pid: process.pid });
    const control = await serveControl(relayEntry(process.pid), calls);
    say(listeners.map(({ address }) => `relaying ${showText(source)} on ${formatAddress(address)}`).join('\n'));
    await tellSystemdReady();
    await stopped;
    control.stopListening();
    for (const open of [...listeners, ...connections]) open.close();
    const reason = await Promise.race([
      tryToSend(cache),
      sleep(systemClock, STOP_GRACE_MS).then(() => 'it was told to stop'),
    ]);
    describeUnsent(unsentSummaryOf(cache, reason)).forEach(warn);
  } finally {
    await connected.close();
  }
}
