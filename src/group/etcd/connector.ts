/**
 * Credentials for gRPC that own their sockets. With gRPC's own, a closed channel keeps its socket for as long as a frozen
 * server leaves the handshake unanswered, and an IP address is sent as the TLS server name, which Node deprecates.
 */
import { once } from 'node:events';
import { isIP, type Socket } from 'node:net';
import { connect, createSecureContext, type SecureContext } from 'node:tls';
import type * as Grpc from '@grpc/grpc-js';
import { grpc } from './packages.js';
import type { Endpoint, TlsFiles } from './settings.js';

export class Connector extends grpc.ChannelCredentials {
  readonly #host: string;
  readonly #secureContext: SecureContext | undefined;
  readonly #lingerMs: number;

  /** The sockets of a closed channel stay for `lingerMs`, so that its calls can end. */
  constructor({ host, isTls }: Endpoint, files: TlsFiles, lingerMs: number) {
    super();
    this.#host = host;
    this.#secureContext = isTls ? createSecureContext(files) : undefined;
    this.#lingerMs = lingerMs;
  }

  _isSecure(): boolean {
    return this.#secureContext !== undefined;
  }

  _equals(other: Grpc.ChannelCredentials): boolean {
    return other === this;
  }

  _createSecureConnector(): Grpc.experimental.SecureConnector {
    const sockets = new Set<Socket>();
    let isClosed = false;
    return {
      connect: async (plain) => {
        if (isClosed) throw new Error('the channel is closed');
        const socket = this._isSecure() ? this.#startTls(plain) : plain;
        sockets.add(socket);
        socket.once('close', () => sockets.delete(socket));
        if (socket !== plain) await once(socket, 'secureConnect');
        return { socket, secure: socket !== plain };
      },
      waitForReady: () => Promise.resolve(),
      getCallCredentials: () => grpc.CallCredentials.createEmpty(),
      destroy: () => {
        isClosed = true;
        for (const socket of sockets) {
          socket.unref();
          setTimeout(() => socket.destroy(), this.#lingerMs).unref();
        }
      },
    };
  }

  #startTls(socket: Socket): Socket {
    const [host, secureContext] = [this.#host, this.#secureContext];
    const servername = isIP(host) ? undefined : host;
    // gRPC learns of errors from its session. One that comes before it has a session must not end the process.
    return connect({ socket, host, servername, secureContext, ALPNProtocols: ['h2'] }).on('error', () => undefined);
  }
}
