/** The part of etcd that groups use. client.ts implements it, and the simulation has a model of it. */

export interface EtcdOptions {
  /** The client URLs of etcd's nodes. Any one that answers will do. */
  etcd: string[];
  /** For https: the files of the authority, and of this client's certificate and key. */
  etcdCaFile?: string;
  etcdCertFile?: string;
  etcdKeyFile?: string;
  etcdUser?: string;
  etcdPasswordFile?: string;
  /** Allows plain http beyond loopback. */
  insecure?: boolean;
}

export interface Stored {
  value: string;
  /** The revision of the key's last change. */
  revision: number;
}

export interface Transaction {
  /** By key: the revision that it must have, or 0 if it must be absent. */
  expect: Record<string, number>;
  /** A key that is put with a lease ends with that. */
  put?: { key: string; value: string; lease?: string }[];
  remove?: string[];
}

/**
 * Each call ends within a few seconds. It rejects with ENOTCONN if no node with a quorum has answered, and a transaction may
 * then have taken effect or not. It rejects with EACCES if etcd refuses this client.
 */
export interface Etcd {
  /** A linearizable read of every key with the prefix. */
  read(prefix: string): Promise<Map<string, Stored>>;
  /** Resolves to false, and changes nothing, if an expectation is not met or a lease has ended. */
  commit(transaction: Transaction): Promise<boolean>;
  /**
   * The lease lasts at least this long from the start of the call, and from that of each renewal. There is one exception: an
   * etcd leader that wakes from a pause may revoke live leases (etcd-io/etcd#15247, seen with Debian 12's 3.4.23). So the end
   * of a lease does not prove that its holder has stopped.
   */
  grant(seconds: number): Promise<string>;
  /** Resolves to false if the lease has ended. */
  renew(lease: string): Promise<boolean>;
  revoke(lease: string): Promise<void>;
  close(): void;
}
