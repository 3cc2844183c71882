/** Who is at the other end of a connection, as far as its transport can tell. */
export interface Peer {
  /** The id of the key that the client presented. Empty on a transport that needs no key. */
  keyId: string;
  readOnly: boolean;
}

export interface Connection {
  peer: Peer;
  /** A later connection has a higher number. */
  number: number;
}

export const KEYLESS: Peer = { keyId: '', readOnly: false };
