/**
 * The connection to one node of etcd. It uses etcd3's bare gRPC clients, because the pool above them retries calls that
 * are not idempotent, and logs in without a deadline.
 */
import type * as Grpc from '@grpc/grpc-js';
import type * as Rpc from 'etcd3';
import { Connector } from './connector.js';
import { grpc, Host } from './packages.js';
import type { Endpoint, TlsFiles } from './settings.js';

export const CALL_LIMIT_MS = 3000;

const CHANNEL: Grpc.ChannelOptions = {
  // Without this, a new channel would share the connection of the one that it replaces.
  'grpc.use_local_subchannel_pool': 1,
  'grpc.enable_http_proxy': 0,
  'grpc.enable_retries': 0,
  // gRPC would wait for a lookup of TXT records before it connects.
  'grpc.service_config_disable_resolution': 1,
  'grpc.max_receive_message_length': -1,
};

interface Methods {
  range: [Rpc.IRangeRequest, Rpc.IRangeResponse];
  txn: [Rpc.ITxnRequest, Rpc.ITxnResponse];
  leaseGrant: [Rpc.ILeaseGrantRequest, Rpc.ILeaseGrantResponse];
  leaseRevoke: [Rpc.ILeaseRevokeRequest, Rpc.ILeaseRevokeResponse];
  authenticate: [Rpc.IAuthenticateRequest, Rpc.IAuthenticateResponse];
}

const SERVICES = { range: 'KV', txn: 'KV', leaseGrant: 'Lease', leaseRevoke: 'Lease', authenticate: 'Auth' } as const;

type Unary<Request, Response> = (
  request: Request,
  metadata: Grpc.Metadata,
  options: Grpc.CallOptions,
  done: (error: Grpc.ServiceError | null, response: Response) => void,
) => Grpc.ClientUnaryCall;

interface KeepAliveClient {
  leaseKeepAlive(
    metadata: Grpc.Metadata,
  ): Grpc.ClientDuplexStream<Rpc.ILeaseKeepAliveRequest, Rpc.ILeaseKeepAliveResponse>;
}

export interface CallContext {
  token: string | undefined;
  /** Cancels the call. */
  signal: AbortSignal;
}

function metadataOf({ token }: CallContext): Grpc.Metadata {
  const metadata = new grpc.Metadata();
  // A node that knows of no leader then refuses at once, and does not wait for one.
  metadata.set('hasleader', 'true');
  if (token !== undefined) metadata.set('token', token);
  return metadata;
}

export class EtcdNode {
  readonly url: string;
  readonly #target: string;
  readonly #credentials: Grpc.ChannelCredentials;
  #host: Host | undefined;
  /** When the first call began that has had no answer after it. */
  #silentSince: number | undefined;

  constructor(endpoint: Endpoint, files: TlsFiles) {
    this.url = endpoint.url;
    this.#target = `dns:${endpoint.target}`;
    this.#credentials = new Connector(endpoint, files, CALL_LIMIT_MS);
  }

  call<Name extends keyof Methods>(
    name: Name,
    request: Methods[Name][0],
    context: CallContext,
  ): Promise<Methods[Name][1]> {
    return this.#run(context, (host, resolve, reject) => {
      const client = host.getServiceClient(SERVICES[name]) as unknown as Record<Name, Unary<unknown, Methods[Name][1]>>;
      return client[name](request, metadataOf(context), {}, (error, response) =>
        error ? reject(error) : resolve(response),
      );
    });
  }

  keepAlive(lease: string, context: CallContext): Promise<Rpc.ILeaseKeepAliveResponse> {
    return this.#run(context, (host, resolve, reject) => {
      const stream = (host.getServiceClient('Lease') as unknown as KeepAliveClient).leaseKeepAlive(metadataOf(context));
      stream.on('data', resolve).on('error', reject);
      stream.on('end', () => reject(new Error('it ended the renewal without an answer')));
      stream.end({ ID: lease });
      return stream;
    });
  }

  /** The next call connects anew. Calls that are under way go on. */
  disconnect(): void {
    this.#host?.close();
    this.#host = this.#silentSince = undefined;
  }

  async #run<T>(
    { signal }: CallContext,
    start: (host: Host, resolve: (result: T) => void, reject: (error: Error) => void) => { cancel(): void },
  ): Promise<T> {
    signal.throwIfAborted();
    // A silent connection may be dead, and TCP would take minutes to say so.
    if (performance.now() - (this.#silentSince ?? Infinity) > CALL_LIMIT_MS) this.disconnect();
    this.#silentSince ??= performance.now();
    const host = (this.#host ??= new Host(this.#target, this.#credentials, CHANNEL));
    let cancel = (): void => undefined;
    try {
      return await new Promise<T>((resolve, reject) => {
        const call = start(host, resolve, reject);
        cancel = () => call.cancel();
        signal.addEventListener('abort', cancel);
      });
    } catch (error) {
      // A channel that has failed would back off for ever longer before it connects again.
      const { code, details } = error as Grpc.ServiceError;
      if (code === grpc.status.UNAVAILABLE && !details.startsWith('etcdserver:') && host === this.#host)
        this.disconnect();
      throw error;
    } finally {
      if (!signal.aborted && host === this.#host) this.#silentSince = undefined;
      signal.removeEventListener('abort', cancel);
    }
  }
}
