/** TLS with a pre-shared key for each client. */
import { constants } from 'node:crypto';
import type { Server } from 'node:net';
import type { Duplex } from 'node:stream';
import { connect, createServer, type TLSSocket } from 'node:tls';
import type { NetworkAddress } from './address.js';

export interface SharedKey {
  /** Names the key to the server. It is sent unencrypted. */
  id: string;
  secret: Buffer;
}

/**
 * The only cipher suite allowed: it has forward secrecy and needs no certificate. TLS 1.3 is excluded because a server
 * could then ignore the key and present a certificate. Session tickets are off because a resumed session would skip the
 * lookup of the key, which may have been revoked.
 */
const SUITE = {
  ciphers: 'ECDHE-PSK-CHACHA20-POLY1305',
  minVersion: 'TLSv1.2',
  maxVersion: 'TLSv1.2',
  secureOptions: constants.SSL_OP_NO_TICKET | constants.SSL_OP_NO_RENEGOTIATION,
} as const;

const HANDSHAKE_MS = 10_000;

export function dialTls({ host, port }: NetworkAddress, { id, secret }: SharedKey): Duplex {
  const pskCallback = (): { psk: Buffer; identity: string } => ({ psk: secret, identity: id });
  const socket = connect({ ...SUITE, host, port, pskCallback, checkServerIdentity: () => undefined }).setNoDelay();
  // Writes wait for the handshake. If a write is pending when the handshake fails, Node reports a bare EPROTO in place
  // of the alert's own error code, and `connectionFailure` could not tell a refused key from any other failure.
  socket.cork();
  return socket.once('secureConnect', () => socket.uncork());
}

export function createTlsServer<Key extends SharedKey>(
  findKey: (id: string) => Key | undefined,
  accept: (stream: Duplex, key: Key) => void,
): Server {
  const keys = new WeakMap<TLSSocket, Key>();
  const pskCallback = (socket: TLSSocket, id: string): Buffer | null => {
    const key = findKey(id);
    if (key) keys.set(socket, key);
    return key?.secret ?? null;
  };
  const server = createServer(
    { ...SUITE, pskCallback, handshakeTimeout: HANDSHAKE_MS, noDelay: true, keepAlive: true },
    (socket) => {
      const key = keys.get(socket);
      if (key) accept(socket, key);
      else socket.destroy();
    },
  );
  return server.on('tlsClientError', (_, socket) => socket.destroy());
}
