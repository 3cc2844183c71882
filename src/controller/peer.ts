import type { Name } from '../base/names.js';

export const MAX_CONNECTIONS = 1024;

/** Who is at the other end of a connection, as far as its transport can tell. */
export interface Peer {
  /** The id of the key that the client presented. Empty on a transport that needs no key. */
  keyId: string;
  keyName?: string;
  readOnly: boolean;
  /** The path, from the export's root, to which the key is limited. It is never empty. */
  folder?: readonly Name[] | undefined;
  /** When the key expires, in milliseconds since 1970. */
  expiresMs?: number | undefined;
  /** Is called when the client turns out to be a strict cache. */
  onLease?: (() => void) | undefined;
}

/** A change that a client makes, as the audit log has it. Paths start at the export's root. */
export interface AuditEvent {
  /** The name of the key. Null on a transport that needs none. */
  key: string | null;
  /** The name that a cache gives for its machine. */
  host?: string | undefined;
  action: 'create' | 'link' | 'remove' | 'rename' | 'exchange' | 'write' | 'truncate' | 'copy' | 'attributes';
  /** Null for an open file that has no name left. */
  path: string | null;
  /** What is renamed, exchanged, linked or copied. */
  from?: string | null | undefined;
  /** The change was announced by an earlier event, and has failed with this error code. */
  failed?: string;
}

export interface Connection {
  peer: Peer;
  /** A later connection has a higher number. */
  number: number;
}

export const KEYLESS: Peer = { keyId: '', readOnly: false };
