/**
 * The work of a member that is not leading: one loop that syncs the log, applies entries, repairs the folder and fetches files.
 *
 * An entry is applied only once it is on disk in the log, so after any crash the log can finish what the folder has begun.
 */
import { isFolder } from '../../base/attributes.js';
import { type Cancel, Debouncer, every } from '../../base/clock.js';
import { FsError } from '../../base/errors.js';
import { joinPath, showName } from '../../base/names.js';
import { Mutex, Signal } from '../../base/waiting.js';
import type { Channel } from '../channel.js';
import type { Progress } from '../messages.js';
import { Checkpoints } from './checkpoints.js';
import { CopyReader, type Exclusively } from './copy-reader.js';
import { Gauge } from './gauge.js';
import { Mirror, type MirrorParts } from './mirror.js';
import { type Inheritance, promote } from './promotion.js';
import { Puller } from './puller.js';

/** Unless the leader is waiting, entries gather for this long before they are synced and applied. */
const GATHER_MS = 50;
const EVENTS_MS = 100;
/** An idle follower looks at its disk this often, since other programs take and free space too. */
const MEASURE_MS = 1000;
const IDS_PER_SCAN_STEP = 256;

export interface ReplicaParts extends MirrorParts {
  scanIntervalMs: number;
  onKeysChanged: () => void;
  /** The state or the folder has failed, and must be opened again. */
  onFailure: (error: unknown) => void;
}

/** What `progress` needs of the state, as it was between two steps. */
interface Facts {
  applied: number;
  firstOwed: number | undefined;
  hasWrong: boolean;
  wantedFiles: number;
}

export class Replica {
  /** Fires whenever `progress` may have changed. */
  readonly changed = new Signal();
  readonly reader: CopyReader;
  readonly gauge: Gauge;

  readonly #parts: ReplicaParts;
  readonly #mirror: Mirror;
  readonly #puller: Puller;
  readonly #mutex = new Mutex();
  readonly #syncMutex = new Mutex();
  readonly #checkpoints: Checkpoints;
  readonly #timers: Record<'sync' | 'events', Debouncer>;
  readonly #stops: Cancel[] = [];
  #channel: Channel | undefined;
  /** The leader's head when it greeted this member, which has caught up once it has that. */
  #goal = Infinity;
  #marks = { applicable: 0, committed: 0, urgent: 0 };
  #synced: number;
  #steps = 0;
  #facts: Facts;
  #isSurveyed = false;
  #isSurveying = false;
  #isWorking = false;
  #mayCheckEvents = false;
  #isScanning = false;
  #isStopped = false;

  constructor(parts: ReplicaParts) {
    const { state, clock, tree } = (this.#parts = parts);
    this.#mirror = new Mirror(parts, () => {
      this.#checkRunning();
      this.noteStep();
    });
    this.gauge = new Gauge(tree, state);
    this.#puller = new Puller(state, this.#mirror, this.gauge, parts.log);
    this.reader = new CopyReader(state, this.#mirror.objects, this.exclusively, clock);
    this.#checkpoints = new Checkpoints({
      state,
      mirror: this.#mirror,
      puller: this.#puller,
      gauge: this.gauge,
      clock,
      exclusively: this.exclusively,
      isSurveyed: () => this.#isSurveyed,
      goal: () => this.#goal,
      checkRunning: () => this.#checkRunning(),
      onTaken: () => (this.noteStep(), this.#work()),
      onFailure: (error) => this.#fail(error),
    });
    this.#synced = state.membership.applied.index;
    this.#facts = this.#readFacts();
    this.#timers = {
      sync: new Debouncer(clock, () => this.#inBackground(this.#syncLog())),
      events: new Debouncer(clock, () => ((this.#mayCheckEvents = true), this.#work())),
    };
    tree.watcher.onEvents(() => this.#isStopped || this.#timers.events.request(EVENTS_MS));
    this.#stops.push(
      every(clock, MEASURE_MS, () => this.#channel && this.#work()),
      every(clock, Math.min(parts.scanIntervalMs, 2 ** 31 - 1), () => {
        if (!this.#isScanning && this.#isSurveyed) this.#inBackground(this.scan());
      }),
    );
    this.#work();
  }

  /** Whether the folder is kept equal to the catalog. That of a former leader is left alone until it follows another. */
  get #isMirroring(): boolean {
    const { hasState, led } = this.#parts.state.membership;
    return hasState && (!led || led.isFollowing === true);
  }

  get canLead(): boolean {
    return this.#isReady && !this.isChecking && !(this.#isMirroring && this.#facts.hasWrong);
  }

  /** Whether only a survey of the folder can tell if the member may lead. */
  get isChecking(): boolean {
    return this.#isReady && this.#isMirroring && (!this.#isSurveyed || this.#isSurveying || this.#mirror.needsSurvey);
  }

  get #isReady(): boolean {
    const { hasState, isReady } = this.#parts.state.membership;
    return !this.#isStopped && hasState && isReady;
  }

  get isOwed(): boolean {
    return this.#facts.firstOwed !== undefined;
  }

  get progress(): Progress {
    const { log, membership } = this.#parts.state;
    const { applied, firstOwed } = this.#facts;
    return {
      received: log.head,
      // A survey of a large folder takes long, and no client should wait for it.
      durable: this.#isSurveying || !this.#isSurveyed ? this.#synced : applied,
      whole: Math.min(applied, (firstOwed ?? Infinity) - 1),
      steps: this.#steps,
      wantedFiles: this.#facts.wantedFiles,
      spareBytes: this.gauge.spare.bytes,
      spareFiles: this.gauge.spare.files,
      isReady: membership.isReady,
      canLead: this.canLead,
    };
  }

  /** A failure of the work leaves a transaction open or a step half done, and so ends the replica. */
  readonly exclusively: Exclusively = (work) =>
    this.#mutex.run(async () => {
      this.#checkRunning();
      try {
        const result = await work();
        this.#facts = this.#readFacts();
        return result;
      } catch (error) {
        this.#fail(error);
        throw error;
      }
    });

  /** Takes back the entries that a new leader lacks. Resolves to false if some of those have been applied. */
  rewind(index: number): Promise<boolean> {
    const { state } = this.#parts;
    if (state.log.head === index) return Promise.resolve(state.log.truncate(index)).then(() => true);
    return this.#syncMutex.run(() =>
      this.exclusively(() => {
        if (state.membership.applied.index > index) return false;
        state.log.truncate(index);
        this.#synced = Math.min(this.#synced, index);
        return true;
      }),
    );
  }

  /** Ends a former leader's say over its folder. */
  async beginFollowing(): Promise<void> {
    const { state } = this.#parts;
    const { led } = state.membership;
    if (!led || led.isFollowing) return;
    await this.exclusively(() => {
      state.update({ led: { ...led, isFollowing: true }, isReady: state.membership.isReady && !led.hasUnlogged });
    });
    await state.database.makeDurable();
    this.#work();
  }

  async untilSurveyed(): Promise<void> {
    await this.changed.until(() => !this.#isMirroring || this.#isSurveyed || this.#isStopped);
    this.#checkRunning();
  }

  attach(channel: Channel, goal: number): void {
    this.detach();
    [this.#channel, this.#goal] = [channel, goal];
    this.#inBackground(this.exclusively(() => this.#puller.restart()).then(() => this.#work()));
  }

  detach(): void {
    [this.#channel, this.#goal] = [undefined, Infinity];
    this.#marks = { applicable: 0, committed: 0, urgent: 0 };
  }

  noteReceived(marks: { applicable: number; committed: number; urgent: number }): void {
    this.#marks = marks;
    if (this.#parts.state.log.head > this.#synced) {
      if (marks.urgent > this.#synced) this.#timers.sync.cancel();
      this.#timers.sync.request(marks.urgent > this.#synced ? 0 : GATHER_MS);
    }
    this.#work();
  }

  noteStep(): void {
    this.#steps++;
    this.changed.notify();
  }

  checkpoint(): Promise<void> {
    return this.#checkpoints.take();
  }

  /** Looks at every name, for edits that no event has told of. Resolves to the paths of the files that must be fetched. */
  async scan(): Promise<string[]> {
    const { state } = this.#parts;
    this.#isScanning = true;
    const found = new Set<string>();
    try {
      await this.untilSurveyed();
      await this.exclusively(() => state.wanted.retryUnreadable());
      for (let after: number | undefined = 0; after !== undefined;) {
        after = await this.exclusively(async (from = after as number) => {
          const ids = state.catalog.idsAfter(from, IDS_PER_SCAN_STEP);
          for (const id of ids)
            if (isFolder(state.catalog.get(id)?.metadata.attributes.mode ?? 0)) await this.#mirror.suspectFolder(id);
          if (this.#mirror.hasSuspects) await this.#mirror.checkSuspects();
          for (const { id } of state.wanted.after('wrong', 0, IDS_PER_SCAN_STEP))
            found.add(showName(joinPath(this.#mirror.objects.pathOf(id) ?? [])));
          return ids.at(-1);
        });
        this.#work();
      }
      return [...found];
    } finally {
      this.#isScanning = false;
    }
  }

  /** Sets the copy of a file aside, and fetches the leader's. */
  async repair(id: number): Promise<void> {
    const { state } = this.#parts;
    await this.exclusively(() =>
      state.database.transaction(() => {
        const object = state.catalog.get(id);
        if (!object) return;
        state.copies.distrust(object.backingId);
        state.wanted.add(id, 'wrong');
      }),
    );
    this.#work();
    const channel = this.#channel;
    while (channel?.isOpen && (await this.exclusively(() => state.wanted.get(id)?.reason === 'wrong')))
      await this.changed.nextWithin(this.#parts.clock, EVENTS_MS);
    if (!channel?.isOpen) throw new FsError('ENOTCONN', 'the repair was interrupted');
  }

  /** Applies the whole log, and stops. Resolves to undefined if the member turns out to be unfit to lead, unless it is forced. */
  async promote(isForced: boolean): Promise<Inheritance | undefined> {
    this.detach();
    await this.untilSurveyed();
    if (!this.#isMirroring) return this.stop().then(() => ({ isCurrent: false, unfinished: [], nameless: new Map() }));
    await this.#syncLog();
    return this.#checkpoints.between(() =>
      this.exclusively(async () => {
        const inheritance = await promote(this.#mirror, this.#parts, isForced);
        if (inheritance) this.#halt();
        return inheritance;
      }),
    );
  }

  /** Resolves to true if the log is on disk, and nothing is half done. */
  async finish(): Promise<boolean> {
    if (this.#isStopped || this.#isSurveying || (this.#isMirroring && !this.#isSurveyed)) return false;
    this.detach();
    await this.#syncLog();
    await this.checkpoint();
    return this.exclusively(() => (this.#halt(), true));
  }

  /** Resolves once no work is under way. */
  async stop(): Promise<void> {
    this.#halt();
    const nothing = (): void => undefined;
    await Promise.all([this.#mutex.run(nothing), this.#syncMutex.run(nothing), this.#checkpoints.between(nothing)]);
    this.#mirror.close();
  }

  #halt(): void {
    this.#isStopped = true;
    for (const stop of this.#stops) stop();
    for (const timer of Object.values(this.#timers)) timer.cancel();
    this.#checkpoints.cancel();
    this.changed.notify();
  }

  #fail(error: unknown): void {
    if (this.#isStopped) return;
    this.#halt();
    this.#parts.onFailure(error);
  }

  #checkRunning(): void {
    if (this.#isStopped) throw new FsError('ECANCELED', 'the member has stopped following');
  }

  #inBackground(work: Promise<unknown>): void {
    work.catch((error: unknown) => this.#fail(error));
  }

  #readFacts(): Facts {
    const { wanted, membership } = this.#parts.state;
    return {
      applied: membership.applied.index,
      firstOwed: wanted.firstOwed,
      hasWrong: wanted.has('wrong'),
      wantedFiles: wanted.count,
    };
  }

  #syncLog(): Promise<void> {
    const { log } = this.#parts.state;
    return this.#syncMutex.run(async () => {
      if (this.#isStopped || log.head <= this.#synced) return;
      this.#synced = await log.sync();
      this.noteStep();
      this.#work();
    });
  }

  #work(): void {
    if (this.#isWorking || this.#isStopped || !this.#isMirroring) return;
    this.#isWorking = true;
    const loop = async (): Promise<void> => {
      // The flag is cleared within the step, so that no call can come between the last look for work and the end.
      while (await this.exclusively(async () => (this.#isWorking = await this.#step()))) this.noteStep();
      this.changed.notify();
    };
    this.#inBackground(loop());
  }

  /** Resolves to false if there was nothing to do. */
  async #step(): Promise<boolean> {
    const { state } = this.#parts;
    const mayCheckEvents = this.#mayCheckEvents;
    this.#mayCheckEvents = false;
    if (mayCheckEvents && this.#isSurveyed && this.#mirror.hasSuspects) await this.#mirror.checkSuspects();
    if (this.#mirror.needsSurvey) return this.#survey().then(() => true);
    const through = Math.min(this.#synced, this.#marks.applicable);
    const { applied } = state.membership;
    for (let index = applied.index + 1; index <= through && !this.#mirror.needsSurvey; index++) {
      if (await this.#mirror.apply(index)) this.#parts.onKeysChanged();
      if (this.#mirror.hasSuspects) this.#timers.events.request(EVENTS_MS);
    }
    const settled = Math.min(this.#marks.committed, state.membership.applied.index);
    const term = settled > state.membership.settled.index ? state.log.termAt(settled) : undefined;
    if (term !== undefined) state.update({ settled: { term, index: settled } });
    await this.gauge.measure();
    const channel = this.#channel;
    // A client may be waiting for the entries that have just been applied.
    if (through > applied.index) this.#facts = this.#readFacts();
    if (through > applied.index) this.changed.notify();
    const isPulling = channel?.isOpen === true && this.#puller.hasWork && (await this.#puller.step(channel));
    this.#checkpoints.plan(isPulling);
    return (
      isPulling ||
      this.#mayCheckEvents ||
      this.#mirror.needsSurvey ||
      Math.min(this.#synced, this.#marks.applicable) > state.membership.applied.index
    );
  }

  async #survey(): Promise<void> {
    const { state } = this.#parts;
    this.#isSurveying = true;
    await this.#mirror.survey();
    this.#puller.restart();
    if (!this.#isSurveyed) {
      await (
        await this.#mirror.objects.beginFlush()
      ).flushed;
      const { led, applied } = state.membership;
      // After a power cut, a leader's state may have a part of its log's next entry, which must then never be applied.
      if (led?.hasUnlogged) state.log.truncate(applied.index);
      state.database.transaction(() => {
        state.copies.removeOrphans();
        // No leader's history has the term 0, so a state with unlogged changes is replaced by a snapshot.
        state.update({ applied: led?.hasUnlogged ? { ...applied, term: 0 } : applied });
        state.update({ led: undefined, redoAfter: undefined, checkpoint: applied.index });
      });
      await state.database.makeDurable();
      this.#synced = Math.max(this.#synced, applied.index);
    }
    [this.#isSurveying, this.#isSurveyed] = [false, true];
  }
}
