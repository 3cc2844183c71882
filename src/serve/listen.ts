/** How a controller listens on each transport. mount/dial.ts is the client's side, and styx/address.ts the syntax. */
import { FsError, messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { nameFromText, splitPath } from '../base/names.js';
import { type Controller, MAX_CONNECTIONS } from '../controller/controller.js';
import type { Peer } from '../controller/peer.js';
import { type Address, formatAddress, isExposed, parseAddress } from '../styx/address.js';
import { createTlsServer } from '../styx/tls.js';
import { listen, type Listener, listenWith } from '../styx/transport.js';
import { hasExpired, type Keyring, type StoredKey } from './keys.js';

/** Refuses plain TCP beyond loopback, unless `insecure` is set. */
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

function peerOf({ id, name, readOnly, folder, expiresMs }: StoredKey): Peer {
  const path = folder === undefined ? undefined : splitPath(nameFromText(folder));
  return { keyId: id, keyName: name, readOnly, folder: path, expiresMs };
}

function listenTls(address: Address, controller: Controller, keyring: Keyring, log: Log): Promise<Listener> {
  const findKey = (id: string): StoredKey | undefined => {
    try {
      const key = keyring.find(id);
      return key && hasExpired(key) ? void log.info({ key: key.name }, 'refused a key that has expired') : key;
    } catch (error) {
      return void log.error({ reason: messageOf(error) }, 'a key cannot be used');
    }
  };
  const server = createTlsServer(findKey, (stream, key) => controller.accept(stream, peerOf(key)));
  // The controller's own limit does not see connections that are still in their handshake.
  server.maxConnections = 2 * MAX_CONNECTIONS;
  return listenWith(server, address);
}

export function listenForClients(
  address: Address,
  controller: Controller,
  keyring: Keyring,
  log: Log,
): Promise<Listener> {
  switch (address.transport) {
    case 'tls':
      return listenTls(address, controller, keyring, log);
    // `listen` refuses an ssh address. Clients of that transport arrive through ssh-controller.ts instead.
    case 'ssh':
    case 'tcp':
    case 'unix':
      return listen(address, (stream) => controller.accept(stream));
  }
}
