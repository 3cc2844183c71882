/** Dials and listens on TCP and Unix sockets, and turns the failures of every transport into errors for the user. */
import { once } from 'node:events';
import { existsSync, lstatSync, rmSync } from 'node:fs';
import { dirname } from 'node:path';
import { type AddressInfo, connect, createServer, type Server } from 'node:net';
import { Duplex } from 'node:stream';
import { codeOf, FsError, hasCode, toFsError } from '../base/errors.js';
import { type Address, formatAddress } from './address.js';
import { connectWithSlabs } from './slab-socket.js';

/** Opens a stream to a server. The stream may still be connecting; a failure arrives as its error. */
export type Dial = () => Duplex;

export interface Listener {
  /** The address that was bound. If port 0 was asked for, it holds the port that the kernel chose. */
  address: Address;
  close(): void;
}

const notPlainError = (address: Address): FsError =>
  new FsError('EINVAL', `${formatAddress(address)} cannot be used here: give a tcp:// or unix:// address`);

const KEEPALIVE = { keepAlive: true, keepAliveInitialDelay: 60_000 };

/** Node's error codes for the TLS alerts that a server sends for an unknown key id or a wrong secret. */
const KEY_REFUSED_CODES = /^ERR_SSL_.*ALERT_(UNKNOWN_PSK|BAD_RECORD_MAC|DECRYPT)/;

/** Connects over TCP or a Unix socket. TLS and ssh need more than an address: see `dialTls` and `dialSsh`. */
export function dial(address: Address): Duplex {
  if (address.transport === 'ssh' || address.transport === 'tls') throw notPlainError(address);
  if (address.transport === 'unix') return connectWithSlabs({ path: address.path });
  return connectWithSlabs({ host: address.host, port: address.port, noDelay: true, ...KEEPALIVE });
}

/** Converts the error of a stream. An `FsError` is kept as it is, since its transport has already explained it. */
export function connectionFailure(cause: unknown): FsError {
  if (KEY_REFUSED_CODES.test(codeOf(cause) ?? '')) {
    return new FsError(
      'EACCES',
      'the server refused the key: it may have expired or been revoked, or be for another export',
      {
        cause,
      },
    );
  }
  return cause instanceof FsError ? cause : new FsError('ENOTCONN', describeNetworkError(cause), { cause });
}

/** Why a connection could not be made or kept, in a few words. */
function describeNetworkError(error: unknown): string {
  const code = codeOf(error);
  if (code?.startsWith('ERR_SSL') || code === 'EPROTO') return 'the server does not speak TLS as jcfs does';
  if (code === 'ENOTFOUND' || code === 'EAI_AGAIN') return 'the host name is not known';
  return code === 'ENOENT' ? 'no server has that socket' : toFsError(error).message;
}

export async function listen(address: Address, accept: (stream: Duplex) => void): Promise<Listener> {
  if (address.transport === 'tls') throw notPlainError(address);
  return listenWith(createServer({ noDelay: true, ...KEEPALIVE }, accept), address);
}

export async function listenWith(server: Server, address: Address): Promise<Listener> {
  if (address.transport === 'ssh')
    throw new FsError(
      'EINVAL',
      `cannot listen on ${formatAddress(address)}: write it like tls://HOST:PORT or tcp://HOST:PORT`,
    );
  try {
    if (address.transport === 'unix') await listenPrivately(server, address.path);
    else await once(server.listen(address.port, address.host), 'listening');
  } catch (cause) {
    const message = `cannot listen on ${formatAddress(address)}: ${describeNetworkError(cause)}`;
    throw new FsError(toFsError(cause).code, message, { cause });
  }
  // A failed accept, as when no descriptors are left, loses that one client and must not end the process.
  server.on('error', () => undefined);
  const bound = address.transport !== 'unix' ? { ...address, port: (server.address() as AddressInfo).port } : address;
  return { address: bound, close: () => server.close() };
}

async function listenPrivately(server: Server, path: string): Promise<void> {
  if (!existsSync(dirname(path))) throw new FsError('ENOTDIR', 'its folder does not exist');
  if (await isAbandonedSocket(path)) rmSync(path);
  const umask = process.umask(0o077);
  try {
    server.listen(path);
  } finally {
    process.umask(umask);
  }
  await once(server, 'listening');
}

async function isAbandonedSocket(path: string): Promise<boolean> {
  if (!lstatSync(path, { throwIfNoEntry: false })?.isSocket()) return false;
  const probe = connect(path);
  try {
    await once(probe, 'connect');
    return false;
  } catch (error) {
    return hasCode(error, 'ECONNREFUSED');
  } finally {
    probe.destroy();
  }
}

/** Two ends of a connection within this process. Bytes arrive asynchronously, as they would from a socket. */
export function streamPair(): [Duplex, Duplex] {
  const end = (other: () => Duplex): Duplex =>
    new Duplex({
      read: () => undefined,
      writev(chunks, done) {
        setImmediate(() => {
          for (const { chunk } of chunks) if (!other().destroyed) other().push(chunk);
          done();
        });
      },
      destroy(error, done) {
        setImmediate(() => other().destroy());
        done(error);
      },
    });
  const first: Duplex = end(() => second);
  const second: Duplex = end(() => first);
  return [first, second];
}
