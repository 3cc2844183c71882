import type { Access, Description, OpenFile, ServedNode } from './service.js';

/** What all fids that descend from one Tattach share. */
export interface Attachment {
  readonly index: number;
  readonly root: ServedNode;
  /** The user who attached, if the client gave a number. Nothing proves it, so it only says who should own new objects. */
  readonly uid: number | undefined;
}

/** A folder's entries as they were when reading began, and the state of a 9P2000 read of them. */
export interface Listing {
  entries: Description[];
  nextIndex: number;
  nextOffset: number;
  lastCount: number;
}

/** The state of one fid. The handlers update it, and the connection runs only one request on a fid at a time. */
export interface Fid {
  readonly node: ServedNode;
  readonly attachment: Attachment;
  opened?: { access: Access; file: OpenFile; isCreation?: boolean };
  listing?: Listing;
  removeOnClunk?: boolean;
}
