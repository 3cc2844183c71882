/** One epoch in which etcd names this member as the leader: from taking over its replica to telling etcd that it has stopped. */
import type { Clock } from '../../base/clock.js';
import { FsError, messageOf } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { ROOT_ID } from '../../controller/state/catalog.js';
import type { Disk } from '../disk.js';
import type { Replica } from '../follower/replica.js';
import type { GroupRecord, Update, View } from '../registry.js';
import type { Storage } from '../storage.js';
import type { Authority, Ending } from './in-sync.js';
import { Leader, type LeaderParts } from './leader.js';

export interface OfficeParts {
  name: string;
  storage: Storage;
  controller: LeaderParts['controller'];
  clock: Clock;
  log: Log;
  view(): View;
  refresh(): Promise<void>;
  update(update: Update): Promise<boolean>;
  holdsEpoch(office: Office): boolean;
  onKeysChanged: () => void;
  /** The office has an `ending`, and must be left. */
  onEnd(): void;
}

export class Office implements Authority {
  readonly name: string;

  readonly #parts: OfficeParts;
  #leader: Leader | undefined;
  #lastView: View;
  #ending: Ending | undefined;

  constructor(
    readonly epoch: number,
    /** The etcd lease by which the member holds the epoch. */
    readonly lease: string,
    parts: OfficeParts,
  ) {
    this.name = parts.name;
    this.#parts = parts;
    this.#lastView = parts.view();
  }

  get ending(): Ending | undefined {
    return this.#ending;
  }

  /** Present from the start of the controller until the office is ending. */
  get leader(): Leader | undefined {
    return this.#ending ? undefined : this.#leader;
  }

  /** If etcd has lost the record, the leader needs the last one until it has stopped. */
  get view(): View {
    const view = this.#parts.view();
    return view.record ? (this.#lastView = view) : this.#lastView;
  }

  holdsEpoch(): boolean {
    return this.#parts.holdsEpoch(this);
  }

  async update(update: Update): Promise<boolean> {
    return this.holdsEpoch() && this.#parts.update(update);
  }

  /** A failure ends the office. */
  async take(disk: Disk, replica: Replica): Promise<void> {
    const { storage, clock, log, controller, onKeysChanged } = this.#parts;
    const { state, tree } = disk;
    const isForced = this.view.record?.rebuiltFrom === this.name;
    try {
      const inheritance = await replica.promote(isForced);
      if (!inheritance) throw new FsError('EAGAIN', 'its folder has just been edited');
      await storage.stopReplica();
      if (!state.membership.hasState)
        state.copies.set({ key: state.catalog.get(ROOT_ID)?.backingId ?? '', local: disk.rootId, ctime: undefined });
      // With a new write verifier, caches send again what was not durable.
      const isLossy = state.mountId !== undefined && (state.membership.mayHaveLost || isForced);
      const mountId = isLossy ? `${disk.mountId}.${this.epoch}` : (state.mountId ?? disk.mountId);
      // The folder may lack what the state has. Followers that went on by the log would delete that, and not set it aside.
      if (isForced && (!inheritance.isCurrent || inheritance.unfinished.length > 0)) state.forgetHistory();
      const onEnd = (ending: Ending): void => this.#noteEnding(ending);
      const parts = { state, tree, mountId, setAside: storage.setAside, clock, log, controller, onKeysChanged, onEnd };
      this.#leader = await Leader.start({ ...parts, authority: this }, inheritance);
      log.info({ epoch: this.epoch }, 'leading the group');
    } catch (error) {
      this.end({ reason: messageOf(error), isAtFault: true });
    }
  }

  /** Call it after each reading of etcd. */
  async review(): Promise<void> {
    const { record, rebuildFrom } = this.view;
    if (record?.rebuiltFrom !== undefined) await this.update({ record: { ...record, rebuiltFrom: undefined } });
    await this.leader?.review();
    // The member that was asked to rebuild the group could start long after that has recovered.
    if (rebuildFrom !== undefined && this.leader?.hasAcknowledged) await this.update({ rebuildFrom: null });
  }

  /** From now on, nothing reaches a client or a follower. */
  end(ending: Ending): void {
    this.#leader?.end(ending);
    this.#noteEnding(ending);
  }

  /** Closes the controller and the member's disk. */
  async leave(): Promise<void> {
    const { log, storage } = this.#parts;
    const isPlanned = !this.#ending || (this.#ending.successor !== undefined && !this.#ending.isBehind);
    const { reason, isBehind } = (this.#ending ??= { reason: 'it is stopping' });
    log[isPlanned ? 'info' : 'warn']({ epoch: this.epoch, reason }, 'no longer leading the group');
    try {
      if (isBehind) await this.#leader?.markBehind();
      await this.#leader?.close();
    } catch (error) {
      log.error({ reason: messageOf(error) }, 'could not close the controller');
    }
    await storage.close();
  }

  /** Passes the next epoch to the successor, or else frees the leader's place. */
  async vacate(): Promise<void> {
    await this.#parts.refresh();
    const [{ present }, record, successor] = [this.view, this.view.record as GroupRecord, this.#ending?.successor];
    if (!this.holdsEpoch()) return;
    const next = successor !== undefined && record.inSync.includes(successor) ? present.get(successor) : undefined;
    await this.update(next ? { record: { ...record, epoch: record.epoch + 1 }, leader: next } : { leader: null });
  }

  #noteEnding(ending: Ending): void {
    this.#ending ??= ending;
    this.#parts.onEnd();
  }
}
