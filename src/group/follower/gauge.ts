/** How full a follower's disk is. The leader counts for its in-sync followers, and the rest must count for themselves. */
import type { DiskSpace } from '../../base/attributes.js';
import { FsError } from '../../base/errors.js';
import type { Tree } from '../../tree/tree.js';
import { isShortOfRoom, type Spare, spareFor, UNLIMITED } from '../reserve.js';
import type { MemberState } from '../state/member-state.js';

export class Gauge {
  #space: DiskSpace | undefined;
  /** The entries that were in the log and not in the folder at the last measurement, and those that have arrived since. */
  #entryBytes = { unapplied: 0, arrived: 0 };
  #isShort = false;

  constructor(
    private readonly tree: Tree,
    private readonly state: MemberState,
  ) {}

  /** What clients may still fill, less what the log has taken. The leader allows for the entries that are yet to be applied. */
  get spare(): Spare {
    const { bytes, files } = this.#spareFor('clients');
    return { bytes: Math.max(0, bytes - this.#entryBytes.arrived), files };
  }

  get isShort(): boolean {
    return this.#isShort;
  }

  async measure(): Promise<void> {
    const { log, membership, folder } = this.state;
    this.#space = await this.tree.diskSpace();
    this.#entryBytes = { unapplied: log.bytesAfter(membership.applied.index), arrived: 0 };
    this.#isShort = isShortOfRoom(this.#space, folder);
  }

  canFetch(bytes: number): boolean {
    return this.#has('fetching', bytes);
  }

  /** Entries take room in the log, and again in the folder. */
  canReplay(bytes: number): boolean {
    return bytes === 0 || this.#has('catchingUp', 2 * bytes);
  }

  /** Call it before bytes are added to the log. `isCounted` says that the leader has made sure of the room. */
  noteArrival(bytes: number, isCounted: boolean): void {
    if (!isCounted && !this.canReplay(bytes))
      throw new FsError('ENOSPC', 'its disk has no room for the changes: add space, or delete files');
    this.#entryBytes.arrived += bytes;
  }

  #has(work: 'fetching' | 'catchingUp', bytes: number): boolean {
    const [spare, { unapplied, arrived }] = [this.#spareFor(work), this.#entryBytes];
    return spare.bytes >= unapplied + 2 * arrived + bytes && spare.files > 0;
  }

  #spareFor(work: Parameters<typeof spareFor>[0]): Spare {
    return this.#space ? spareFor(work, this.#space) : UNLIMITED;
  }
}
