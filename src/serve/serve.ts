import { existsSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { every, systemClock } from '../base/clock.js';
import { FsError, messageOf } from '../base/errors.js';
import { type Log, silentLog } from '../base/log.js';
import { type Controller, MAX_CONNECTIONS } from '../controller/controller.js';
import { type Address, formatAddress, isExposed, parseAddress } from '../styx/address.js';
import { DEFAULT_LISTEN_PORT } from '../styx/constants.js';
import { createTlsServer } from '../styx/tls.js';
import { listen, type Listener, listenWith } from '../styx/transport.js';
import { serveCalls } from '../host/calls.js';
import { type ExportOptions, startController } from './export.js';
import { keyFileText, Keyring, type StoredKey } from './keys.js';
import { controllerMetrics, serveMetrics } from '../host/metrics.js';
import { type ControllerCalls, openSockets, unclaimedStateDir } from '../admin/find-state-dir.js';

/** For a key whose file is removed by hand. */
const KEY_CHECK_MS = 2000;

export interface ServeOptions extends ExportOptions {
  /** The default is TLS on loopback. With none at all, it is reached only through ssh. */
  listen?: string[];
  /** Allows plain TCP beyond loopback. */
  insecure?: boolean;
  /** HOST:PORT for Prometheus. */
  metrics?: string;
}

export interface Server {
  /** With the ports that were taken, where 0 was asked for. */
  addresses: string[];
  /** The file of the key that was made because TLS had none, for as long as that key and its file exist. */
  firstKeyFile: string | undefined;
  close(): Promise<void>;
}

export function parseListenAddresses(texts: string[], insecure: boolean | undefined): Address[] {
  const addresses = texts.map(parseAddress);
  const exposed = insecure ? undefined : addresses.find(isExposed);
  if (exposed)
    throw new FsError(
      'EACCES',
      `${formatAddress(exposed)} would let anyone on the network in: listen on loopback, use tls://, or add --insecure`,
    );
  return addresses;
}

function provideFirstKey(keyring: Keyring, stateDir: string, isDefaultState: boolean): string | undefined {
  const unclaimed = new Keyring(unclaimedStateDir());
  if (isDefaultState && !existsSync(keyring.folder) && unclaimed.ids().length > 0)
    renameSync(unclaimed.folder, keyring.folder);
  const path = join(stateDir, 'first.key');
  // Once there has been a key, having none is the administrator's choice.
  if (!existsSync(keyring.folder))
    writeFileSync(path, keyFileText(keyring.add('first', false)), { mode: 0o600, flush: true });
  return existsSync(path) && keyring.all().some(({ name }) => name === 'first') ? path : undefined;
}

function listenForKeys(address: Address, controller: Controller, keyring: Keyring, log: Log): Promise<Listener> {
  const findKey = (id: string): StoredKey | undefined => {
    try {
      return keyring.find(id);
    } catch (error) {
      return void log.error({ reason: messageOf(error) }, 'a key cannot be used');
    }
  };
  const server = createTlsServer(findKey, (stream, { id, readOnly }) =>
    controller.accept(stream, { keyId: id, readOnly }),
  );
  // Handshakes that never end count too.
  server.maxConnections = 2 * MAX_CONNECTIONS;
  return listenWith(server, address);
}

function controllerCalls(controller: Controller, keyring: Keyring): ControllerCalls {
  return {
    caches: async () => controller.caches(),
    forget: (uuid) => controller.forgetCaches((cache) => cache.uuid === uuid),
    async accept(location) {
      if (location !== controller.location)
        throw new FsError(
          'EINVAL',
          `that state belongs to the export ${controller.location}: give another --state-dir`,
        );
      await controller.acceptRoot();
      return true;
    },
    async keysChanged() {
      const ids = new Set(['', ...keyring.ids()]);
      const isRevoked = ({ keyId }: { keyId: string }): boolean => !ids.has(keyId);
      controller.disconnect(isRevoked);
      // So that the same cache can come back with a new key.
      await controller.forgetCaches(isRevoked);
    },
  };
}

/** Exports a folder, or stands in front of another 9P server. Resolves once it is listening. */
export async function serve(options: ServeOptions): Promise<Server> {
  const { log = silentLog } = options;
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
  const keeping = <T extends { close(): unknown }>(listener: T): T => (stops.push(() => listener.close()), listener);
  try {
    const bound: string[] = [];
    const usesKeys = addresses.some(({ transport }) => transport === 'tls');
    const firstKeyFile = usesKeys ? provideFirstKey(keyring, stateDir, options.stateDir === undefined) : undefined;
    for (const address of addresses) {
      const listening =
        address.transport === 'tls'
          ? listenForKeys(address, controller, keyring, log)
          : listen(address, (stream) => controller.accept(stream));
      bound.push(formatAddress(keeping(await listening).address));
    }
    const calls = controllerCalls(controller, keyring);
    const control = await serveCalls(sockets.control, calls);
    stops.push(() => control.stopListening());
    keeping(await listen({ transport: 'unix', path: sockets.styx, aname: '' }, (stream) => controller.accept(stream)));
    const checkKeys = (): void =>
      void calls
        .keysChanged(null, () => undefined)
        .catch((error: unknown) => log.warn({ reason: messageOf(error) }, 'cannot check the keys'));
    if (usesKeys) stops.push(every(systemClock, KEY_CHECK_MS, checkKeys));
    if (options.metrics !== undefined)
      keeping(
        await serveMetrics(options.metrics, { export: options.folder ?? options.upstream ?? '' }, () =>
          controllerMetrics(controller),
        ),
      );
    return { addresses: bound, firstKeyFile, close };
  } catch (error) {
    await close();
    throw error;
  }
}
