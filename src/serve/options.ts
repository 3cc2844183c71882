/** What the library's `serve` takes and gives. */
import type { EtcdOptions } from '../group/etcd/etcd.js';
import type { ExportOptions } from './export.js';

export interface ServeOptions extends ExportOptions, Partial<EtcdOptions> {
  /** The addresses to listen on. The default is TLS on loopback. With an empty list, only ssh reaches the export. */
  listen?: string[];
  /** Allows plain TCP beyond loopback. */
  insecure?: boolean;
  /** HOST:PORT for Prometheus. */
  metrics?: string;
  /** `Server.stopWanted` resolves after this long without a connection. */
  exitWhenIdleMs?: number;
  /** The server group to found or join. It needs `member` and `etcd`. */
  group?: string;
  /** This server's name in the group. */
  member?: string;
  /** The address by which mounts and other members reach this one. The default is the first of `listen`. */
  advertise?: string;
  /** How many members must have a change. The default is a majority. */
  minCopies?: number;
  /** @internal The process does nothing but serve, so "jcfs servers" may list it and stop it. */
  isOwnProcess?: boolean;
}

export interface Server {
  /** The addresses that the server listens on, with the actual port wherever port 0 was asked for. */
  addresses: string[];
  /** The key file that was made when TLS was first served with no keys, for as long as it and its key exist. */
  firstKeyFile: string | undefined;
  /** Resolves when the server has been idle for `exitWhenIdleMs`, or has been removed from its group. It goes on until it is closed. */
  stopWanted: Promise<void>;
  close(): Promise<void>;
}
