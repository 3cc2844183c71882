/** Refuses clients' bytes and files before they take the reserve of any in-sync member. */
import type { DiskSpace } from '../../base/attributes.js';
import { MiB } from '../../base/bytes.js';
import { FsError } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import type { Tree } from '../../tree/tree.js';
import type { Progress } from '../messages.js';
import { isShortOfRoom, type Spare, spareFor, UNLIMITED } from '../reserve.js';
import type { MemberState } from '../state/member-state.js';

const LEAST_WHILE_FETCHING_BYTES = 256 * MiB;

export interface RoomParts {
  name: string;
  tree: Tree;
  state: MemberState;
  /** The followers that the leader waits for. */
  followers(): { name: string; progress: Progress | undefined }[];
  log: Log;
}

export class Room {
  /** What has been admitted since the last entry. */
  #uncut: Spare = { bytes: 0, files: 0 };
  /** The entries that create files, and that some follower has yet to apply. */
  #creations: { index: number; files: number }[] = [];
  #own = UNLIMITED;
  #warnedOf: string | undefined;

  constructor(private readonly parts: RoomParts) {}

  noteCut(index: number): void {
    const applied = Math.min(index, ...this.parts.followers().map(({ progress }) => progress?.durable ?? index));
    if (this.#uncut.files > 0) this.#creations.push({ index, files: this.#uncut.files });
    this.#creations = this.#creations.filter((entry) => entry.index > applied);
    this.#uncut = { bytes: 0, files: 0 };
  }

  async isShort(): Promise<boolean> {
    return isShortOfRoom(await this.#measure(), this.parts.state.folder);
  }

  /** The leader's disk, with no more available than the group can take. */
  async diskSpace(): Promise<DiskSpace> {
    const space = await this.#measure();
    const least = (field: keyof Spare): number => Math.max(0, Math.min(...this.#left().map((left) => left[field])));
    const availableBlocks = BigInt(Math.floor(least('bytes') / space.blockSize));
    return { ...space, availableBlocks, freeFiles: space.files === 0n ? 0n : BigInt(least('files')) };
  }

  async admit(bytes: number, files = 0): Promise<void> {
    await this.#measure();
    const name = this.#takeOrFindFull({ bytes, files });
    if (name === undefined) return;
    if (name !== this.#warnedOf) this.parts.log.warn({ member: name }, 'the group is full: delete files, or add space');
    this.#warnedOf = name;
    throw new FsError('ENOSPC', `the disk of the member ${name} is full`);
  }

  /**
   * For a file that a program has written in the leader's folder. Returns false if followers must fetch it as they find room.
   * While they are fetching others, the last of their room may go to those.
   */
  admitOutside(bytes: number, areFetching: boolean): boolean {
    if (areFetching && this.#left().some((left) => left.bytes < LEAST_WHILE_FETCHING_BYTES)) return false;
    return this.#takeOrFindFull({ bytes, files: 1 }) === undefined;
  }

  /** For bytes that were admitted, and then not written. */
  release(bytes: number): void {
    this.#uncut.bytes = Math.max(0, this.#uncut.bytes - bytes);
  }

  async #measure(): Promise<DiskSpace> {
    const space = await this.parts.tree.diskSpace();
    this.#own = spareFor('clients', space);
    return space;
  }

  /** Returns the name of a member that lacks the room, if there is one. */
  #takeOrFindFull({ bytes, files }: Spare): string | undefined {
    const full = this.#left().find((left) => bytes > left.bytes || (files > 0 && files > left.files));
    if (!full) this.#uncut = { bytes: this.#uncut.bytes + bytes, files: this.#uncut.files + files };
    return full?.name;
  }

  /** Bytes count once for each of a member's log and folder that they have yet to reach. */
  #left(): (Spare & { name: string })[] {
    const [{ log }, uncut] = [this.parts.state, this.#uncut];
    const left = [{ name: this.parts.name, bytes: this.#own.bytes - uncut.bytes, files: this.#own.files }];
    for (const { name, progress } of this.parts.followers()) {
      if (!progress) continue;
      const { received, durable, spareBytes, spareFiles } = progress;
      const created = this.#creations.reduce((sum, { index, files }) => sum + (index > durable ? files : 0), 0);
      left.push({
        name,
        bytes: spareBytes - 2 * uncut.bytes - log.bytesAfter(received) - log.bytesAfter(durable),
        files: spareFiles - uncut.files - created,
      });
    }
    return left;
  }
}
