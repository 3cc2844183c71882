/** The `Etcd` interface on a real etcd. Import this file only when a group needs it: gRPC is slow to load. */
import type * as Rpc from 'etcd3';
import { Cluster } from './cluster.js';
import type { Etcd, EtcdOptions, Stored, Transaction } from './etcd.js';
import { isLeaseMissing } from './failures.js';
import type { CallContext, EtcdNode } from './node.js';
import { settingsOf } from './settings.js';

/** A linearizable read of one key within this client's rights. A node answers it only if its leader has a quorum. */
const confirmQuorum = (node: EtcdNode, context: CallContext): Promise<Rpc.IRangeResponse> =>
  node.call('range', { key: Buffer.from('/jcfs/'), count_only: true }, context);

function rangeOf(prefix: string): Rpc.IRangeRequest {
  if (prefix === '') return { key: Buffer.of(0), range_end: Buffer.of(0) };
  const end = Buffer.from(prefix);
  // UTF-8 has no byte 0xff, so this cannot overflow.
  end.writeUInt8(end.readUInt8(end.length - 1) + 1, end.length - 1);
  return { key: Buffer.from(prefix), range_end: end };
}

function requestOf({ expect, put = [], remove = [] }: Transaction): Rpc.ITxnRequest {
  return {
    compare: Object.entries(expect).map(([key, revision]) => ({
      key: Buffer.from(key),
      target: 'Mod',
      result: 'Equal',
      mod_revision: revision,
    })),
    success: [
      ...put.map(({ key, value, lease }) => ({
        request_put: { key: Buffer.from(key), value: Buffer.from(value), lease },
      })),
      ...remove.map((key) => ({ request_delete_range: { key: Buffer.from(key) } })),
    ],
  };
}

function falseIfLeaseMissing(error: unknown): false {
  if (isLeaseMissing(error)) return false;
  throw error;
}

class EtcdClient implements Etcd {
  readonly #cluster: Cluster;

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
  }

  async read(prefix: string): Promise<Map<string, Stored>> {
    const { kvs } = await this.#cluster.ask((node, context) => node.call('range', rangeOf(prefix), context));
    return new Map(
      kvs.map(({ key, value, mod_revision }) => [
        key.toString(),
        { value: value.toString(), revision: Number(mod_revision) },
      ]),
    );
  }

  /** A repeat would find the first attempt's changes and report false. So a working node is found first, and asked once. */
  async commit(transaction: Transaction): Promise<boolean> {
    await this.#cluster.ask(confirmQuorum);
    return this.#cluster.askOnce((node, context) =>
      node.call('txn', requestOf(transaction), context).then(({ succeeded }) => succeeded, falseIfLeaseMissing),
    );
  }

  /** If several attempts succeed, the spare leases hold no keys, and run out. */
  async grant(seconds: number): Promise<string> {
    const request = { TTL: Math.ceil(seconds) };
    return (await this.#cluster.ask((node, context) => node.call('leaseGrant', request, context))).ID;
  }

  /**
   * etcd's leader renews a lease in its memory, without asking a quorum, and goes on doing so for a while after it has been
   * deposed. So the answer counts only if a quorum confirms the same term after this call began. Any later leader then
   * starts the lease's time afresh, later than that.
   */
  renew(lease: string): Promise<boolean> {
    return this.#cluster.ask(async (node, context) => {
      const [renewal, quorum] = await Promise.all([node.keepAlive(lease, context), confirmQuorum(node, context)]);
      if (renewal.header.raft_term !== quorum.header.raft_term) throw new Error('its leader has changed');
      return Number(renewal.TTL) > 0;
    });
  }

  async revoke(lease: string): Promise<void> {
    await this.#cluster.ask((node, context) =>
      node.call('leaseRevoke', { ID: lease }, context).then(() => true, falseIfLeaseMissing),
    );
  }

  close(): void {
    this.#cluster.close();
  }
}

/** Throws if the options are wrong. The first call makes the connection. */
export function connectEtcd(options: EtcdOptions): Etcd {
  return new EtcdClient(new Cluster(settingsOf(options)));
}
