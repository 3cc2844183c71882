/**
 * Holds fids that are not in use, each as one short string. With `cache=loose`, Linux keeps a fid for every name that it
 * has seen, and an open one for every file that it has written.
 */
import { decode, encode, flag, optional, string, struct, u16, u53 } from '../../base/layout.js';
import { qidLayout } from '../messages.js';
import type { Bookmark } from './service.js';

export const MAX_PARKED_FIDS = 2 ** 22;

/** How many more fids may be parked. */
export interface ParkingSpace {
  free: number;
}

/** All connections share this, since they share the heap. */
export const PROCESS_PARKING_SPACE: ParkingSpace = { free: MAX_PARKED_FIDS };

export interface ParkedFid extends Bookmark {
  /** The index of the fid's `Attachment`. */
  attachment: number;
  /** The client has the fid open for reading and writing. The server has closed the file behind it. */
  isOpen: boolean;
}

const parkedLayout = struct({
  qid: qidLayout,
  entry: optional(struct({ folder: u53, name: string, hadOtherNames: flag })),
  attachment: u16,
  isOpen: flag,
});

export class ParkedFids {
  readonly #space: ParkingSpace;
  readonly #packed = new Map<number, string>();
  /** By the path of its qid, the one open fid that an object may have here. */
  readonly #openFids = new Map<number, number>();

  constructor(space: ParkingSpace) {
    this.#space = space;
  }

  get hasOpenFids(): boolean {
    return this.#openFids.size > 0;
  }

  has(number: number): boolean {
    return this.#packed.has(number);
  }

  openFidOf(path: bigint): number | undefined {
    return this.#openFids.get(Number(path));
  }

  numbers(): Iterable<number> {
    return this.#packed.keys();
  }

  /** Returns false if there is no room for the fid. */
  add(number: number, fid: ParkedFid): boolean {
    if (this.#space.free <= 0 || (fid.isOpen && this.openFidOf(fid.qid.path) !== undefined)) return false;
    this.#packed.set(number, encode(parkedLayout, fid).toString('latin1'));
    if (fid.isOpen) this.#openFids.set(Number(fid.qid.path), number);
    this.#space.free--;
    return true;
  }

  peek(number: number): ParkedFid | undefined {
    const packed = this.#packed.get(number);
    return packed === undefined ? undefined : decode(parkedLayout, Buffer.from(packed, 'latin1'));
  }

  /** `fid` is what `peek` gave. */
  delete(number: number, fid: ParkedFid): void {
    this.#packed.delete(number);
    if (fid.isOpen) this.#openFids.delete(Number(fid.qid.path));
    this.#space.free++;
  }
}
