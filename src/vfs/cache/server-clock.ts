/**
 * Keeps track of how far the server's clock is from this machine's. Changes made here are stamped with the server's time,
 * and store/shown-times.ts turns the server's times back for programs.
 *
 * A sample bounds the offset, and the upper bound is taken. A change on the server then never shows a time in this
 * machine's future, and a change made here is not in the server's future when it arrives.
 */
import { LRUCache } from 'lru-cache';
import { type Attributes, isFolder } from '../../base/attributes.js';
import { type Clock, MS_IN_NS } from '../../base/clock.js';
import type { Log } from '../../base/log.js';
import type { ClockSample } from '../../remote/clock.js';
import { ROOT_INO } from '../../store/nodes.js';
import { ALWAYS, looksClockGiven } from '../../store/shown-times.js';
import type { Store } from '../../store/store.js';
import type { ChangeRequest } from '../filesystem.js';
import type { KernelCache } from './kernel-cache.js';

/** The offset stays as it is unless a sample shows it to be wrong by more than this. */
const TOLERANCE_MS = 250;
/** A change of the offset up to this is taken for drift, which is not worth a look at every node. */
export const DRIFT_MS = 2000;
/** The first sample may have waited behind other requests, so a new offset is the best of several. */
const FURTHER_SAMPLES = 3;
export const CHECK_CLOCK_MS = 60_000;
/** How long a request for the present time can take to come from a driver that passes it on as a chosen time. */
const NOW_AGE_NS = 1000n * MS_IN_NS;

export type Sampler = () => Promise<ClockSample | undefined>;

const msOf = (time: bigint): number => Number(time / MS_IN_NS);
const highestOffsetMs = ({ time, askedAt }: ClockSample): number => msOf(time - askedAt) + 1;

export class ServerClock {
  /** The server's times of those that were lately shown. A program that copies a time gets the original on the server too. */
  readonly #lately = new LRUCache<bigint, bigint>({ max: 16_384 });
  /** Present once a sample has been taken: the steps of this machine's clock, and its time, at the last look. */
  #lastLook: { stepsMs: number; nowMs: number } | undefined;
  #onStep: () => void = () => undefined;

  constructor(
    private readonly store: Store,
    private readonly local: Clock,
    private readonly kernel: KernelCache,
    private readonly log: Log,
  ) {}

  /** The listener is called when this machine's clock has been stepped. It should have a sample taken. */
  onStep(listener: () => void): void {
    this.#onStep = listener;
  }

  /** The server's time, for a change that is made now. */
  stamp(): bigint {
    this.#followSteps();
    return this.store.shownTimes.toServer(this.local.stamp());
  }

  /** The server's time, in milliseconds. */
  now(): number {
    return this.local.now() + this.store.shownTimes.offsetMs;
  }

  show(ino: number, attributes: Attributes): Attributes {
    this.#followSteps();
    const shown = this.store.shownTimes.show(ino, attributes);
    if (shown.mtime !== attributes.mtime) this.#lately.set(shown.mtime, attributes.mtime);
    return shown;
  }

  /** Gives a request the server's times, and sees to it that the mtime will be shown as the program has chosen it. */
  translate(ino: number, { mayMeanNow, ...request }: ChangeRequest, mayChooseTime: boolean): ChangeRequest {
    const { shownTimes, nodes } = this.store;
    const { atime, mtime } = request;
    this.#followSteps();
    if (typeof mtime !== 'bigint') return request;
    const age = mayMeanNow ? this.local.stamp() + MS_IN_NS - mtime : -1n;
    const isNow = (atime ?? mtime) === mtime && age >= 0n && age < NOW_AGE_NS;
    // Anyone who may write a file may touch it.
    if (isNow && !mayChooseTime) return { ...request, atime: 'now', mtime: 'now' };
    if (!shownTimes.haveClocksDiffered) return request;
    const current = nodes.get(ino).metadata.attributes;
    const original = shownTimes.mtimeOf(ino, current) === mtime ? current.mtime : this.#lately.get(mtime);
    const time = original ?? (isNow ? shownTimes.toServer(mtime) : mtime);
    this.store.transaction(() => shownTimes.fix(ino, time, mtime));
    return { ...request, mtime: time, atime: atime === mtime ? time : atime };
  }

  /** Whether the sample rules out the offset that is in use. */
  contradicts(sample: ClockSample): boolean {
    this.#followSteps();
    const { offsetMs } = this.store.shownTimes;
    const lowestMs = msOf(sample.time - sample.answeredAt);
    return offsetMs < lowestMs - TOLERANCE_MS || offsetMs > highestOffsetMs(sample) + TOLERANCE_MS;
  }

  /** Resolves to a sample for `adopt`. That takes one round trip, unless the offset has changed. */
  async measure(sampler: Sampler, first = sampler()): Promise<ClockSample | undefined> {
    let best = await first;
    for (let count = 0; best && count < FURTHER_SAMPLES && this.contradicts(best); count++) {
      const next = await sampler();
      if (!next) return undefined;
      // A step of either clock can fall between two samples.
      const isOutdated = msOf(next.time - next.answeredAt) > highestOffsetMs(best) + TOLERANCE_MS;
      if (isOutdated || highestOffsetMs(next) < highestOffsetMs(best)) best = next;
    }
    return best;
  }

  /** Returns by how much the offset has risen. */
  adopt(sample: ClockSample | undefined): number {
    if (!sample || sample.answeredAt < sample.askedAt) return 0;
    const { shownTimes } = this.store;
    const isWrong = this.contradicts(sample);
    this.#lastLook ??= { stepsMs: this.local.stepsMs?.() ?? 0, nowMs: this.local.now() };
    if (!isWrong) return 0;
    const offsetMs = highestOffsetMs(sample);
    const riseMs = offsetMs - shownTimes.offsetMs;
    const nowMs = msOf(this.local.stamp()) + offsetMs - 1;
    const isDrift = Math.abs(riseMs) <= DRIFT_MS && shownTimes.hasAnyOffset;
    this.store.unlessFull(() =>
      this.store.transaction(() => {
        if (isDrift) shownTimes.setOffset(nowMs, offsetMs);
        else this.#setAfterCachedFiles(nowMs, offsetMs);
      }),
    );
    if (!isDrift)
      this.log.info({ offsetMs }, "the server's clock differs from this machine's, so file times are adjusted");
    return shownTimes.offsetMs === offsetMs ? riseMs : 0;
  }

  /**
   * For a server whose clock cannot be asked for, and shows only in what is created there. The first sample counts for all
   * times, since the new object must compare with the files that are there already.
   */
  adoptFromCreation(sample: ClockSample): void {
    const { shownTimes } = this.store;
    if (shownTimes.hasAnyOffset) return void this.adopt(sample);
    const offsetMs = this.contradicts(sample) ? highestOffsetMs(sample) : 0;
    this.store.unlessFull(() => this.store.transaction(() => shownTimes.setOffset(ALWAYS, offsetMs)));
    if (offsetMs !== 0) for (const ino of [ROOT_INO, ...this.kernel.heldInos()]) this.kernel.nodeChanged(ino);
  }

  /** It is not known when the offset changed. It is taken to hold for every change that the cache has yet to see. */
  #setAfterCachedFiles(nowMs: number, offsetMs: number): void {
    const { shownTimes, nodes } = this.store;
    const overtaken: { ino: number; time: bigint; shown: bigint }[] = [];
    let sinceMs = ALWAYS;
    for (const { ino, metadata } of nodes.all()) {
      const { attributes } = metadata;
      if (isFolder(attributes.mode)) continue;
      const latest =
        looksClockGiven(attributes) && attributes.mtime > attributes.ctime ? attributes.mtime : attributes.ctime;
      sinceMs = Math.max(sinceMs, Math.min(nowMs, msOf(latest) + 1));
      if (msOf(latest) >= nowMs)
        overtaken.push({ ino, time: attributes.mtime, shown: shownTimes.mtimeOf(ino, attributes) });
    }
    shownTimes.setOffset(sinceMs, offsetMs);
    for (const { ino, time, shown } of overtaken) shownTimes.fix(ino, time, shown);
    const isHeldFolder = (ino: number): boolean => isFolder(nodes.find(ino)?.metadata.attributes.mode ?? 0);
    for (const ino of [ROOT_INO, ...this.kernel.heldInos()].filter(isHeldFolder)) this.kernel.nodeChanged(ino);
  }

  /** A step of this machine's clock changes the offset at once, even offline. */
  #followSteps(): void {
    const last = this.#lastLook;
    if (!last || !this.local.stepsMs) return;
    const look = (this.#lastLook = { stepsMs: this.local.stepsMs(), nowMs: this.local.now() });
    if (look.stepsMs === last.stepsMs) return;
    const { shownTimes } = this.store;
    const [sinceMs, offsetMs] = [
      last.nowMs + shownTimes.offsetMs + 1,
      shownTimes.offsetMs - (look.stepsMs - last.stepsMs),
    ];
    this.store.unlessFull(() => this.store.transaction(() => shownTimes.setOffset(sinceMs, offsetMs)));
    this.#onStep();
  }
}
