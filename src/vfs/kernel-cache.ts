import type { Range } from '../base/bytes.js';
import { type Clock, Debouncer } from '../base/clock.js';
import { entryKey } from '../base/names.js';
import { tally } from '../base/tally.js';
import { Signal } from '../base/waiting.js';
import { WHOLE_FILE } from '../store/extents.js';
import { type Invalidator, type Place, ROOT_INO } from './filesystem.js';

/** What the front end holds, and the queue of things that it must forget. */
export class KernelCache {
  invalidator: Invalidator | undefined;

  readonly #holds = new Map<number, number>();
  /** Folders of which the front end may know names, or that names are missing, that the cache no longer knows. */
  readonly #knowsMore = new Set<number>();
  readonly #nodes = new Map<number, Range | undefined>();
  readonly #entries = new Map<string, { place: Place; drop: boolean }>();
  readonly #sending: Debouncer;
  readonly #sent = new Signal();
  readonly #report: (error: unknown) => void;
  #busy = false;
  #queued = 0;
  #done = 0;

  constructor(clock: Clock, report: (error: unknown) => void) {
    this.#sending = new Debouncer(clock, () => void this.#send());
    this.#report = report;
  }

  hold(ino: number): void {
    tally(this.#holds, ino, 1);
  }

  /** True if that was the last hold. */
  forget(ino: number, count: number): boolean {
    tally(this.#holds, ino, -count);
    if (this.holds(ino)) return false;
    this.#knowsMore.delete(ino);
    return true;
  }

  holds(ino: number): boolean {
    return ino === ROOT_INO || this.#holds.has(ino);
  }

  /** Longest held first. */
  heldInos(): Iterable<number> {
    return this.#holds.keys();
  }

  noteNamesDropped(folder: number): void {
    if (this.holds(folder)) this.#knowsMore.add(folder);
  }

  mayKnowMoreOf(folder: number): boolean {
    return this.#knowsMore.has(folder);
  }

  nodeChanged(ino: number, range?: Range): void {
    if (!this.holds(ino)) return;
    const queued = this.#nodes.get(ino);
    const both = queued &&
      range && { start: Math.min(queued.start, range.start), end: Math.max(queued.end, range.end) };
    this.#nodes.set(ino, both ?? range ?? queued);
    this.#schedule();
  }

  entryChanged(place: Place, drop: boolean): void {
    this.dropEntry(place, drop);
    this.nodeChanged(place.folder, WHOLE_FILE);
  }

  /** For a name that is as it was. */
  dropEntry(place: Place, drop = true): void {
    if (!this.holds(place.folder)) return;
    const key = entryKey(place.folder, place.name);
    this.#entries.set(key, { place, drop: drop || this.#entries.get(key)?.drop === true });
    this.#schedule();
  }

  /** Resolves once all that has been queued so far is forgotten. */
  settled(): Promise<void> {
    const wanted = this.#queued;
    return this.#sent.until(() => this.#done >= wanted);
  }

  /** On a later turn, so that replies that carry the old state have reached the kernel first. */
  #schedule(): void {
    this.#queued++;
    if (!this.#busy) this.#sending.request(0);
  }

  async #send(): Promise<void> {
    const [queued, entries, nodes] = [this.#queued, [...this.#entries.values()], [...this.#nodes]];
    this.#entries.clear();
    this.#nodes.clear();
    this.#busy = true;
    for (const { place, drop } of entries) await this.invalidator?.entry(place, drop).catch(this.#report);
    for (const [ino, range] of nodes) await this.invalidator?.node(ino, range).catch(this.#report);
    this.#busy = false;
    this.#done = queued;
    this.#sent.notify();
    if (this.#queued > queued) this.#sending.request(0);
  }
}
