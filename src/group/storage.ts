/** A member's state and folder, with the replica that works on them. After a failure, or a term as the leader, they are opened afresh. */
import { type Clock, steadyNow } from '../base/clock.js';
import type { Log } from '../base/log.js';
import type { Tree } from '../tree/tree.js';
import { closeDisk, type Disk, openDisk, resumeDisk } from './disk.js';
import type { Download } from './follower/following.js';
import { Replica } from './follower/replica.js';
import { SetAside } from './follower/set-aside.js';

const REOPEN_MS = 1000;

export interface StorageOptions {
  stateDir: string;
  openTree(): Tree;
  scanIntervalMs: number;
  clock: Clock;
  log: Log;
  onKeysChanged(): void;
  onFailure(error: unknown): void;
}

export class Storage {
  readonly setAside: SetAside;

  readonly #options: StorageOptions;
  #disk: Disk | undefined;
  #replica: Replica | undefined;
  #hasFailed = false;
  #reopenAtMs = -Infinity;

  constructor(options: StorageOptions) {
    this.#options = options;
    this.setAside = new SetAside(options.stateDir, options.clock, options.log);
  }

  get disk(): Disk | undefined {
    return this.#disk;
  }

  /** Absent while the member leads. */
  get replica(): Replica | undefined {
    return this.#replica;
  }

  /** True for a while after each failure. */
  get isFailing(): boolean {
    return steadyNow(this.#options.clock) < this.#reopenAtMs;
  }

  /** Opens the disk, and changes nothing on it. */
  async open(): Promise<Disk> {
    return (this.#disk ??= await openDisk(this.#options.stateDir, this.#options.openTree()));
  }

  /** Makes sure that a replica is at work. Resolves to undefined for a while after a failure. */
  async resume(): Promise<{ disk: Disk; replica: Replica } | undefined> {
    const { clock } = this.#options;
    if (this.#hasFailed) await this.close();
    if (this.#disk && this.#replica) return { disk: this.#disk, replica: this.#replica };
    if (this.isFailing) return undefined;
    const onFailure = (error: unknown): void => {
      [this.#hasFailed, this.#reopenAtMs] = [true, steadyNow(clock) + REOPEN_MS];
      this.#options.onFailure(error);
    };
    try {
      const disk = await this.open();
      await resumeDisk(disk);
      const { state, tree } = disk;
      this.#replica = new Replica({ ...this.#options, state, tree, setAside: this.setAside, onFailure });
      return { disk, replica: this.#replica };
    } catch (error) {
      this.#reopenAtMs = steadyNow(clock) + REOPEN_MS;
      await this.close();
      throw error;
    }
  }

  /** Leaves the disk open, for a controller. */
  async stopReplica(): Promise<void> {
    const replica = this.#replica;
    this.#replica = undefined;
    await replica?.stop();
  }

  /** `onFirst` is called if the member has had no state of the group's before. */
  async install({ snapshot, hasDiverged }: Download, onFirst: () => void): Promise<void> {
    const disk = this.#disk;
    try {
      if (!disk || this.#hasFailed) return;
      await this.#replica?.checkpoint();
      await this.stopReplica();
      const { membership, database } = disk.state;
      if (membership.applied.index === 0) onFirst();
      database.fold();
      await this.close();
      snapshot.install(membership, { hasDiverged, rootId: disk.rootId });
      this.#options.log.info({}, "comparing the folder with the leader's");
    } finally {
      snapshot.discard();
      await this.close();
    }
  }

  /** Puts everything on disk, and notes that nothing is lost if the machine is restarted next. */
  async finish(): Promise<void> {
    // A disk that cannot be opened is made good at the next start, as after a crash.
    const { disk, replica } = (await this.resume().catch(() => undefined)) ?? {};
    if (!disk || !(await replica?.finish())) return;
    await this.stopReplica();
    if (disk.state.membership.led) await disk.tree.sync?.();
    disk.state.update({ mountId: '' });
    await disk.state.database.makeDurable();
  }

  async close(): Promise<void> {
    const disk = this.#disk;
    this.#disk = undefined;
    await this.stopReplica();
    this.#hasFailed = false;
    if (disk) closeDisk(disk);
  }
}
