/** Who is at the other end of a connection, as far as its transport can tell. */
export interface Peer {
  /** Empty where no key is needed. */
  keyId: string;
  readOnly: boolean;
}

export const KEYLESS: Peer = { keyId: '', readOnly: false };
