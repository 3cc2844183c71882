import { alignedPieces, type Range } from '../../../base/bytes.js';
import { isDefinitive } from '../../../base/errors.js';
import { type Name, NO_NAME } from '../../../base/names.js';
import { MAX_PAYLOAD_BYTES } from '../../../journal/control-tree.js';
import type { Answer, Query } from '../../../journal/queries.js';
import type { ObjectRecord } from '../../../journal/records.js';
import type { Session } from '../../../remote/session.js';

const TRIES = 3;

export type Found = ObjectRecord & Required<Pick<ObjectRecord, 'state'>>;

const isFound = (record: ObjectRecord | undefined): record is Found => record?.state !== undefined;

/** Reads objects by id from the server, bypassing the cache. An object that the server will not show counts as missing. */
export class ServerView {
  readonly #listings = new Map<number, Map<Name, Found>>();
  readonly #objects = new Map<number, Found>();

  constructor(readonly session: Session) {}

  async list(id: number): Promise<ReadonlyMap<Name, Found>> {
    const known = this.#listings.get(id);
    if (known) return known;
    const listing = new Map<Name, Found>();
    for (let after: Name | undefined = NO_NAME; after !== undefined;) {
      const answer = await this.#ask({ kind: 'list', id, after, contentBytes: 0 });
      for (const { name, object } of answer?.record.entries ?? []) {
        if (isFound(object)) listing.set(name, this.#remember(object));
      }
      const last: Name | undefined = answer?.record.entries?.at(-1)?.name;
      after = answer?.more && last !== undefined && last > after ? last : undefined;
    }
    this.#listings.set(id, listing);
    return listing;
  }

  async stat(id: number): Promise<Found | undefined> {
    const record = this.#objects.get(id) ?? (await this.#ask({ kind: 'stat', id }))?.record;
    return isFound(record) ? this.#remember(record) : undefined;
  }

  /** Whether all of the range can be read, and each piece of it passes the test. */
  async everyPiece(id: number, range: Range, test: (piece: Range, data: Buffer) => boolean): Promise<boolean> {
    for (const piece of alignedPieces(range, MAX_PAYLOAD_BYTES)) {
      const length = piece.end - piece.start;
      const data = (await this.#ask({ kind: 'read', id, offset: piece.start, length }, length))?.data;
      if (data?.length !== length || !test(piece, data)) return false;
    }
    return true;
  }

  #remember(found: Found): Found {
    this.#objects.set(Number(found.qid.path), found);
    return found;
  }

  async #ask(query: Query, expectedBytes = 0): Promise<Answer | undefined> {
    for (let tries = 0; tries < TRIES; tries++) {
      try {
        return await this.session.query(query, expectedBytes);
      } catch (error) {
        if (!this.session.isOpen || !isDefinitive(error)) throw error;
      }
    }
    return undefined;
  }
}
