/** What a member of a group serves to clients while it has no controller. */
import type { Duplex } from 'node:stream';
import { type Clock, systemClock } from '../../base/clock.js';
import { FsError } from '../../base/errors.js';
import { type Log, silentLog } from '../../base/log.js';
import { isFileName, type Name, splitPath } from '../../base/names.js';
import {
  CACHES_FOLDER,
  CONTROL_ANAME,
  GROUP_FILE,
  IDENTITY_FILE,
  JOURNAL_FILE,
  MAX_PAYLOAD_BYTES,
  PIECES_FILE,
  PROTOCOL_VERSION,
} from '../../journal/control-tree.js';
import { type GroupSource, type PieceRequest, pieceRequestLayout } from '../../journal/group.js';
import type { Identity } from '../../journal/identity.js';
import { packBlob } from '../../journal/packing.js';
import { ServerConnection } from '../../styx/server/connection.js';
import type { OpenFile, Service } from '../../styx/server/service.js';
import { MAX_CONNECTIONS, type Peer } from '../peer.js';
import { MAX_REASON_LENGTH } from './control-files.js';
import { openExchange } from './exchange.js';
import { closeAtExpiry } from './expiry.js';
import { GroupFile } from './group-file.js';
import { type Synthetic, SyntheticNode } from './synthetic-node.js';

export interface StandbyOptions {
  group: GroupSource;
  /** Why the export is not served here, as clients show it. */
  whyUnavailable(): string;
  /** Resolves to undefined unless this member has that version of the file, at or below `folder`. */
  readPiece(request: PieceRequest, folder: readonly Name[]): Promise<Buffer | undefined>;
  clock?: Clock;
  log?: Log;
}

const refuse = (): Promise<never> => Promise.reject(new FsError('ENOTCONN'));

const JOURNAL: Synthetic = { mode: 0o600, open: () => ({ read: refuse, write: refuse }) };

/** To mounts that know nothing of groups, this looks like a controller whose export is away. */
export class Standby {
  readonly #options: StandbyOptions;
  readonly #clock: Clock;
  readonly #groupFile: GroupFile;
  readonly #connections = new Map<ServerConnection, Peer>();

  constructor(options: StandbyOptions) {
    this.#options = options;
    this.#clock = options.clock ?? systemClock;
    this.#groupFile = new GroupFile(options.group);
  }

  accept(stream: Duplex, peer: Peer): void {
    stream.on('error', () => undefined);
    if (stream.destroyed || this.#connections.size >= MAX_CONNECTIONS) return void stream.destroy();
    const connection = new ServerConnection(stream, this.#service(peer), this.#options.log ?? silentLog);
    this.#connections.set(connection, peer);
    void connection.finished.then(() => this.#connections.delete(connection));
    closeAtExpiry(connection, peer, this.#clock);
  }

  /** Call it for all peers once this member has a controller: mounts that wait here then connect again at once. */
  disconnect(matches: (peer: Peer) => boolean): void {
    for (const [connection, peer] of this.#connections) if (matches(peer)) connection.close();
  }

  #service(peer: Peer): Service {
    const control = new SyntheticNode({
      children: {
        [IDENTITY_FILE]: { mode: 0o444, open: () => this.#openIdentity() },
        [GROUP_FILE]: this.#groupFile.fileFor(peer),
        [PIECES_FILE]: { mode: 0o600, open: () => this.#openPieces(peer) },
        [CACHES_FOLDER]: { children: {}, find: () => ({ children: { [JOURNAL_FILE]: JOURNAL } }) },
      },
    });
    return {
      attach: (aname) => (aname === CONTROL_ANAME ? Promise.resolve(control) : refuse()),
      diskSpace: refuse,
      now: () => this.#clock.stamp(),
    };
  }

  #openIdentity(): OpenFile {
    const identity: Identity = {
      jcfs: PROTOCOL_VERSION,
      export: '',
      readOnly: false,
      trustIds: false,
      uid: process.geteuid?.() ?? 0,
      gid: process.getegid?.() ?? 0,
      groups: [process.getegid?.() ?? 0],
      lacks: [],
      capabilities: ['group', 'pieces'],
      unavailable: this.#options.whyUnavailable().slice(0, MAX_REASON_LENGTH),
    };
    const text = Buffer.from(`${JSON.stringify(identity)}\n`);
    return { read: async (offset, count) => text.subarray(offset, offset + count) };
  }

  #openPieces(peer: Peer): OpenFile {
    return openExchange(pieceRequestLayout, async ({ aname, mayDeflate, ...request }, count) => {
      if (request.length > Math.min(count, MAX_PAYLOAD_BYTES)) throw new FsError('EMSGSIZE');
      const names = splitPath(aname);
      if (!names.every(isFileName)) throw new FsError('ENOENT');
      const bytes = await this.#options.readPiece(request, [...(peer.folder ?? []), ...names]);
      if (!bytes) throw new FsError('ESTALE');
      return packBlob(bytes, mayDeflate);
    });
  }
}
