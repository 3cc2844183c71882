/**
 * Refuses clients' bytes before they fill the disk of any in-sync member. A follower that cannot apply an entry cannot get to the
 * later one that deletes the file, so a group that let its disks fill would stop until someone added space.
 */
import type { DiskSpace } from '../../base/attributes.js';
import { FsError } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import type { Tree } from '../../tree/tree.js';
import type { Progress } from '../messages.js';
import { spareBytesOf } from '../spare-bytes.js';
import type { EntryLog } from '../state/log.js';

export interface RoomParts {
  name: string;
  tree: Tree;
  entries: EntryLog;
  /** The followers that the leader waits for. */
  followers(): { name: string; progress: Progress | undefined }[];
  log: Log;
}

export class Room {
  /** The bytes that have been admitted since the last entry. */
  #uncutBytes = 0;
  #warnedOf: string | undefined;

  constructor(private readonly parts: RoomParts) {}

  noteCut(): void {
    this.#uncutBytes = 0;
  }

  /** The leader's disk, with no more available than the group can take. */
  async diskSpace(): Promise<DiskSpace> {
    const space = await this.parts.tree.diskSpace();
    const availableBlocks = BigInt(Math.floor(this.#tightest(space).bytes / space.blockSize));
    return { ...space, availableBlocks };
  }

  async admit(bytes: number): Promise<void> {
    const { tree, log } = this.parts;
    const { name, bytes: left } = this.#tightest(await tree.diskSpace());
    if (bytes <= left) return void (this.#uncutBytes += bytes);
    if (name !== this.#warnedOf) log.warn({ member: name }, 'the group is full: delete files, or add space');
    this.#warnedOf = name;
    throw new FsError('ENOSPC', `the disk of the member ${name} is full`);
  }

  /** Bytes count once for each of a member's log and folder that they have yet to reach. */
  #tightest(own: DiskSpace): { name: string; bytes: number } {
    const { entries } = this.parts;
    let tightest = { name: this.parts.name, bytes: spareBytesOf(own) - this.#uncutBytes };
    for (const { name, progress } of this.parts.followers()) {
      if (!progress) continue;
      const dueBytes =
        2 * this.#uncutBytes + entries.bytesAfter(progress.received) + entries.bytesAfter(progress.durable);
      if (progress.spareBytes - dueBytes < tightest.bytes) tightest = { name, bytes: progress.spareBytes - dueBytes };
    }
    return { ...tightest, bytes: Math.max(0, tightest.bytes) };
  }
}
