/** The library's `serve`: starts a controller, with its listeners, its control socket and its metrics. */
import { type Cancel, every, systemClock } from '../base/clock.js';
import { FsError, messageOf } from '../base/errors.js';
import { silentLog } from '../base/log.js';
import type { Controller } from '../controller/controller.js';
import { serveCalls } from '../host/calls.js';
import { serveMetrics } from '../host/metrics.js';
import { type Address, formatAddress } from '../styx/address.js';
import { DEFAULT_LISTEN_PORT } from '../styx/constants.js';
import type { Listener } from '../styx/transport.js';
import { controllerCalls } from './controller-calls.js';
import { startController } from './export.js';
import { provideFirstKey } from './first-key.js';
import { Keyring } from './keys.js';
import { listenForClients, parseListenAddresses } from './listen.js';
import { controllerMetrics } from './metrics.js';
import type { ServeOptions, Server } from './options.js';
import { linkStateDir } from './state-links.js';
import { openSockets } from './state-sockets.js';

/** How often to look for keys that were revoked by removing their files by hand. */
const KEY_CHECK_MS = 2000;
const IDLE_CHECK_MS = 5000;

export type { ServeOptions, Server };

/** The time is counted in checks, so a change of the clock or a sleep of the machine does not count. */
function whenIdle(controller: Controller, idleMs: number, onIdle: () => void): Cancel {
  const checkMs = Math.min(IDLE_CHECK_MS, Math.max(1, idleMs / 10));
  let idleChecks = 0;
  return every(systemClock, checkMs, () => {
    idleChecks = controller.counts.connections > 0 ? 0 : idleChecks + 1;
    if (idleChecks * checkMs >= idleMs) onIdle();
  });
}

/** Exports a folder, or the tree of another 9P server. Resolves once the server is listening. */
export async function serve(options: ServeOptions): Promise<Server> {
  const { log = silentLog } = options;
  if (options.group !== undefined) return (await import('./serve-member.js')).serveMember(options);
  if ((options.member ?? options.advertise ?? options.minCopies) !== undefined)
    throw new FsError('EINVAL', '--member, --advertise and --min-copies need --group');
  const addresses = parseListenAddresses(
    options.listen ?? [`tls://127.0.0.1:${DEFAULT_LISTEN_PORT}`],
    options.insecure,
  );
  const { controller, stateDir } = await startController(options);
  const keyring = new Keyring(stateDir);
  const sockets = openSockets(stateDir);
  const stops: (() => unknown)[] = [() => sockets.close()];
  const close = async (): Promise<void> => {
    for (const stop of stops.splice(0).reverse()) stop();
    await controller.close();
  };
  const closeWithServer = (listener: Listener): Listener => (stops.push(() => listener.close()), listener);
  const listenOn = async (address: Address): Promise<Listener> =>
    closeWithServer(await listenForClients(address, controller, keyring, log));
  try {
    const bound: string[] = [];
    const usesKeys = addresses.some(({ transport }) => transport === 'tls');
    const firstKeyFile = usesKeys ? provideFirstKey(keyring, stateDir, options.stateDir === undefined) : undefined;
    for (const address of addresses) bound.push(formatAddress((await listenOn(address)).address));
    let wantStop = (): void => undefined;
    const stopWanted = new Promise<void>((resolve) => (wantStop = resolve));
    if (options.exitWhenIdleMs !== undefined) stops.push(whenIdle(controller, options.exitWhenIdleMs, wantStop));
    if (options.isOwnProcess) stops.push(linkStateDir(stateDir, log));
    const calls = controllerCalls(controller, keyring, bound, options.isOwnProcess ? wantStop : undefined);
    const control = await serveCalls(sockets.control, calls);
    stops.push(() => control.stopListening());
    await listenOn({ transport: 'unix', path: sockets.styx, aname: '' });
    const checkKeys = (): void =>
      void calls
        .keysChanged(null, () => undefined)
        .catch((error: unknown) => log.warn({ reason: messageOf(error) }, 'cannot check the keys'));
    if (usesKeys) stops.push(every(systemClock, KEY_CHECK_MS, checkKeys));
    if (options.metrics !== undefined)
      closeWithServer(
        await serveMetrics(options.metrics, { export: options.folder ?? options.upstream ?? '' }, () =>
          controllerMetrics(controller),
        ),
      );
    return { addresses: bound, firstKeyFile, stopWanted, close };
  } catch (error) {
    await close();
    throw error;
  }
}
