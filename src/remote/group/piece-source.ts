import type { Clock } from '../../base/clock.js';
import { blob, encode, type ValueOf } from '../../base/layout.js';
import { PIECES_FILE } from '../../journal/control-tree.js';
import { pieceRequestLayout } from '../../journal/group.js';
import { unpack } from '../../journal/packing.js';
import type { StyxClient } from '../../styx/client.js';
import { LinuxOpen } from '../../styx/constants.js';
import { openControlFile } from '../control-file.js';
import { Lane } from './lane.js';

/** How long a follower is left alone after it has let a request down. */
const REST_MS = 1000;
/** Short, since a follower that was slow once is not chosen, and could otherwise never show that it is fast. */
const FORGET_MS = 50;

export interface Piece {
  data: Buffer;
  wireBytes: number;
}

/** One connection to a follower, as a source of pieces. */
export class PieceSource {
  readonly lane: Lane;

  readonly #client: StyxClient;
  readonly #clock: Clock;
  readonly #idleFids: number[] = [];
  /** The requests that were given up, and are still unanswered. A frozen member is so asked only once. */
  #overdue = 0;
  #failedMs = -Infinity;

  constructor(client: StyxClient, clock: Clock) {
    this.#client = client;
    this.#clock = clock;
    this.lane = new Lane(clock, FORGET_MS);
  }

  get isUsable(): boolean {
    return this.#overdue === 0 && Math.abs(this.#clock.now() - this.#failedMs) >= REST_MS;
  }

  noteFailure(): void {
    this.#failedMs = this.#clock.now();
  }

  /** Resolves to undefined if the follower fails in any way, or takes too long. The leader then answers instead. */
  fetch(request: ValueOf<typeof pieceRequestLayout>, limitMs: number): Promise<Piece | undefined> {
    return new Promise((resolve) => {
      let isOverdue = false;
      const cancel = this.#clock.after(limitMs, () => {
        isOverdue = true;
        this.#overdue++;
        resolve(undefined);
      });
      void this.lane
        .carry(request.length, this.#exchange(request), ({ data }) => data.length)
        .catch(() => this.noteFailure())
        .then((piece) => {
          cancel();
          if (isOverdue) this.#overdue--;
          resolve(piece ?? undefined);
        });
    });
  }

  async #exchange(request: ValueOf<typeof pieceRequestLayout>): Promise<Piece> {
    const client = this.#client;
    const idle = this.#idleFids.pop();
    const fid = idle ?? client.newFid();
    const opening = idle === undefined ? openControlFile(client, fid, PIECES_FILE, LinuxOpen.RDWR) : undefined;
    try {
      const [, , packed] = await Promise.all([
        opening,
        client.write(fid, 0, encode(pieceRequestLayout, request)),
        client.read(fid, 0, client.ioLimit),
      ]);
      const [data] = unpack(blob, packed);
      this.#idleFids.push(fid);
      return { data, wireBytes: packed.length };
    } catch (error) {
      client.release(fid);
      throw error;
    }
  }
}
