/** Puts a follower's folder and state on disk. After a crash, only the entries since the last checkpoint are applied again. */
import { MiB } from '../../base/bytes.js';
import { type Clock, Debouncer } from '../../base/clock.js';
import { Mutex } from '../../base/waiting.js';
import type { MemberState } from '../state/member-state.js';
import type { Exclusively } from './copy-reader.js';
import type { Gauge } from './gauge.js';
import type { Mirror } from './mirror.js';
import type { Puller } from './puller.js';

const CHECKPOINT = { ms: 10_000, logBytes: 64 * MiB, files: 4096, filesMs: 1000 };

export interface CheckpointParts {
  state: MemberState;
  mirror: Mirror;
  puller: Puller;
  gauge: Gauge;
  clock: Clock;
  exclusively: Exclusively;
  isSurveyed(): boolean;
  /** The entry with which the member has caught up. */
  goal(): number;
  /** Throws once the replica has stopped. */
  checkRunning(): void;
  onTaken(): void;
  onFailure: (error: unknown) => void;
}

export class Checkpoints {
  readonly #mutex = new Mutex();
  readonly #timer: Debouncer;
  #isDue = false;
  #lastMs = 0;

  constructor(private readonly parts: CheckpointParts) {
    this.#timer = new Debouncer(parts.clock, () => void this.take().catch(parts.onFailure));
  }

  /** Also ends the comparisons of files that were waiting to be on disk. */
  take(): Promise<void> {
    return this.#mutex.run(() => this.#take());
  }

  /** Runs the work while no checkpoint is under way. */
  between<T>(work: () => T | Promise<T>): Promise<T> {
    return this.#mutex.run(work);
  }

  /** Call it after each step of the replica. */
  plan(isPulling: boolean): void {
    const { state, mirror, puller, gauge, clock, onFailure } = this.parts;
    const { applied, checkpoint, isReady, mayHaveLost } = state.membership;
    const isAboutToBeReady =
      (!isReady || mayHaveLost) && applied.index >= this.parts.goal() && !state.wanted.has('wrong');
    const hasManyEnded = puller.endedCount >= CHECKPOINT.files || clock.now() - this.#lastMs > CHECKPOINT.filesMs;
    const isUrgent =
      isAboutToBeReady ||
      (gauge.isShort && state.log.canTrim(applied.index, true)) ||
      state.log.bytesAfter(checkpoint) > CHECKPOINT.logBytes ||
      ((!isPulling || hasManyEnded) && puller.complete().length > 0);
    if (isUrgent && !this.#isDue) {
      this.#isDue = true;
      this.#mutex.run(() => this.#take(true)).catch(onFailure);
    } else if (applied.index > checkpoint || !mirror.objects.isFlushed) this.#timer.request(CHECKPOINT.ms);
  }

  cancel(): void {
    this.#timer.cancel();
  }

  async #take(wasDue = false): Promise<void> {
    if (this.parts.isSurveyed()) await this.#write();
    if (wasDue) this.#isDue = false;
    this.parts.onTaken();
  }

  async #write(): Promise<void> {
    const { state, mirror, puller, gauge, clock, exclusively, onFailure } = this.parts;
    const { index, ids, flushed } = await exclusively(async () => ({
      index: state.membership.applied.index,
      ids: puller.complete(),
      ...(await mirror.objects.beginFlush()),
    }));
    await flushed.catch(onFailure);
    await exclusively(async () => {
      state.database.begin();
      await puller.retire(ids);
      const isCaughtUp = index >= this.parts.goal() && !mirror.needsSurvey && !state.wanted.has('wrong');
      state.update({ checkpoint: index, ...(isCaughtUp && { isReady: true, mayHaveLost: false }) });
      state.database.commit();
    });
    await state.database.makeDurable();
    this.parts.checkRunning();
    state.log.trim(index, gauge.isShort);
    this.#lastMs = clock.now();
  }
}
