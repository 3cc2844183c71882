/** What a member of a group serves to clients while it has no controller. */
import type { Duplex } from 'node:stream';
import type { Name } from '../../base/names.js';
import type { GroupSource, PieceRequest } from '../../journal/group.js';
import type { Peer } from '../peer.js';

export interface StandbyOptions {
  group: GroupSource;
  /** Why the export is not served here, as clients show it. */
  whyUnavailable(): string;
  /** Resolves to undefined unless this member has that version of the file, at or below `folder`. */
  readPiece(request: PieceRequest, folder: readonly Name[]): Promise<Buffer | undefined>;
}

export class Standby {
  constructor(readonly options: StandbyOptions) {}

  accept(stream: Duplex, _peer: Peer): void {
    stream.destroy();
  }

  disconnect(_matches: (peer: Peer) => boolean): void {
    return;
  }
}
