/** How a controller listens on each transport. mount/dial.ts is the client's side, and styx/address.ts the syntax. */
import type { Server } from 'node:net';
import type { Duplex } from 'node:stream';
import { FsError, messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { nameFromText, splitPath } from '../base/names.js';
import { MAX_CONNECTIONS } from '../controller/controller.js';
import { KEYLESS, type Peer } from '../controller/peer.js';
import { type Address, formatAddress, isExposed, parseAddress } from '../styx/address.js';
import { createTlsServer, type SharedKey } from '../styx/tls.js';
import { listen, type Listener, listenWith } from '../styx/transport.js';
import { hasExpired, type Keyring, type StoredKey } from './keys.js';

/** How a TLS handshake begins. As the length of a Tversion, it would be far too long. */
const TLS_HANDSHAKE = Buffer.of(0x16, 0x03);

/** Takes the connections of a listener. */
export interface Acceptor {
  accept(stream: Duplex, peer: Peer): void;
  /** In a group: its members connect to the same address as clients, always with TLS. */
  members?: { key(): SharedKey | undefined; accept(stream: Duplex): void };
}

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

function tlsServerFor(acceptor: Acceptor, keyring: Keyring | undefined, log: Log): Server {
  const findKey = (id: string): StoredKey | SharedKey | undefined => {
    const memberKey = acceptor.members?.key();
    if (id === memberKey?.id) return memberKey;
    try {
      const key = keyring?.find(id);
      return key && hasExpired(key) ? void log.info({ key: key.name }, 'refused a key that has expired') : key;
    } catch (error) {
      return void log.error({ reason: messageOf(error) }, 'a key cannot be used');
    }
  };
  const server = createTlsServer(findKey, (stream, key) =>
    'name' in key ? acceptor.accept(stream, peerOf(key)) : acceptor.members?.accept(stream),
  );
  // The controller's own limit does not see connections that are still in their handshake.
  server.maxConnections = 2 * MAX_CONNECTIONS;
  return server;
}

/** Tells members from clients by their first bytes. */
function acceptEither(acceptor: Acceptor, log: Log): (stream: Duplex) => void {
  const members = tlsServerFor(acceptor, undefined, log);
  return (stream) => {
    const look = (): void => {
      const first = stream.read(TLS_HANDSHAKE.length) as Buffer | null;
      if (!first) return;
      stream.off('readable', look).unshift(first);
      if (first.equals(TLS_HANDSHAKE)) members.emit('connection', stream);
      else acceptor.accept(stream, KEYLESS);
    };
    stream.on('error', () => undefined).on('readable', look);
  };
}

export function listenForClients(address: Address, acceptor: Acceptor, keyring: Keyring, log: Log): Promise<Listener> {
  switch (address.transport) {
    case 'tls':
      return listenWith(tlsServerFor(acceptor, keyring, log), address);
    // `listen` refuses an ssh address. Clients of that transport arrive through ssh-controller.ts instead.
    case 'ssh':
    case 'tcp':
    case 'unix':
      return listen(
        address,
        acceptor.members ? acceptEither(acceptor, log) : (stream) => acceptor.accept(stream, KEYLESS),
      );
  }
}
