/**
 * Turns the server's file times into those that programs here see, when the two clocks differ.
 *
 * - A time that a clock gave is moved by the offset that the clocks had at that time, so it compares with local files.
 * - A time that a program chose is left alone. A stat does not say which kind it has, so `looksClockGiven` decides.
 * - What has been shown stays. A new offset counts only for later times, and where the rules would give a file another
 *   mtime than before, the old one is stored as an exception.
 */
import type { Attributes } from '../base/attributes.js';
import { MS_IN_NS } from '../base/clock.js';
import type { Database, Statement } from '../base/database.js';

type Times = Pick<Attributes, 'mtime' | 'ctime'>;

const SECOND = 1000n * MS_IN_NS;
/** A rename or a chmod mostly follows a write within this time, as does the arrival of a mount's write. */
const MAX_CTIME_LEAD = 60n * SECOND;
const MAX_MTIME_LEAD = 2n * SECOND;
/** The start of an offset that has always held. */
export const ALWAYS = 0;

/** A clock gives the mtime together with the ctime. Archives and most people choose whole seconds. */
export function looksClockGiven({ mtime, ctime }: Times): boolean {
  if (mtime === ctime) return true;
  return mtime % SECOND !== 0n && ctime - mtime <= MAX_CTIME_LEAD && mtime - ctime <= MAX_MTIME_LEAD;
}

/** The odd nanosecond keeps a time of this machine's clock, which counts milliseconds, from passing for a chosen one. */
const inNanoseconds = (offsetMs: number): bigint => (offsetMs === 0 ? 0n : BigInt(offsetMs) * MS_IN_NS + 1n);

export class ShownTimes {
  readonly #database: Database;
  readonly #shown: Statement<string>;
  readonly #timesOf: Statement<string>;
  readonly #fix: Statement;
  readonly #unfix: Statement;
  /** Latest first. */
  #offsets: { since: bigint; offsetMs: number }[] = [];
  #haveClocksDiffered = false;

  constructor(database: Database) {
    this.#database = database;
    this.#shown = database.prepareColumn('SELECT shown FROM shown_times WHERE ino = ? AND time = ?');
    this.#timesOf = database.prepareColumn('SELECT time FROM shown_times WHERE ino = ?');
    this.#fix = database.prepare('INSERT OR REPLACE INTO shown_times VALUES (?, ?, ?)');
    this.#unfix = database.prepare('DELETE FROM shown_times WHERE ino = ? AND time = ?');
    this.#load();
    database.onRollback(() => this.#load());
  }

  /** If not, every time is shown as it is. */
  get haveClocksDiffered(): boolean {
    return this.#haveClocksDiffered;
  }

  get hasAnyOffset(): boolean {
    return this.#offsets.length > 0;
  }

  /** How far the server's clock is ahead now. */
  get offsetMs(): number {
    return this.#offsets[0]?.offsetMs ?? 0;
  }

  /** What the server's clock shows at a present time of this machine. */
  toServer(time: bigint): bigint {
    return time + inNanoseconds(this.offsetMs);
  }

  show(ino: number, attributes: Attributes): Attributes {
    if (!this.#haveClocksDiffered) return attributes;
    const mtime = this.mtimeOf(ino, attributes);
    const atime = attributes.atime === attributes.mtime ? mtime : attributes.atime;
    const ctime = attributes.ctime === attributes.mtime ? mtime : this.#toLocal(attributes.ctime);
    return { ...attributes, atime, mtime, ctime };
  }

  mtimeOf(ino: number, times: Times): bigint {
    const fixed = this.#shown.get(ino, `${times.mtime}`);
    return fixed === undefined ? this.#byRule(times) : BigInt(fixed);
  }

  /** For an mtime that is known to be a clock's, however much later the ctime is. */
  noteClockGiven(ino: number, times: Times): void {
    if (this.#haveClocksDiffered && !looksClockGiven(times)) this.fix(ino, times.mtime, this.#toLocal(times.mtime));
  }

  /** Stores an exception. */
  fix(ino: number, time: bigint, shown: bigint): void {
    this.#fix.run(ino, `${time}`, `${shown}`);
    this.#haveClocksDiffered = true;
  }

  /** Replaces the offsets from `sinceMs` on. Call it within a transaction. */
  setOffset(sinceMs: number, offsetMs: number): void {
    this.#database.prepare('DELETE FROM clock_offsets WHERE since_ms >= ?').run(sinceMs);
    this.#database.prepare('INSERT INTO clock_offsets VALUES (?, ?)').run(sinceMs, offsetMs);
    this.#load();
  }

  noteChanged(ino: number, before: Times, after: Times): void {
    if (!this.#haveClocksDiffered) return;
    if (before.mtime !== after.mtime) return this.#unfixAll(ino, after.mtime);
    if (before.ctime === after.ctime || this.#byRule(before) === this.#byRule(after)) return;
    this.fix(ino, before.mtime, this.mtimeOf(ino, before));
  }

  /** `next` is how an evicted node will come back. */
  noteRemoved(ino: number, times: Times, next: (Times & { ino: number }) | undefined): void {
    if (!this.#haveClocksDiffered) return;
    const shown = this.mtimeOf(ino, times);
    this.#unfixAll(ino);
    if (next?.mtime === times.mtime && this.#byRule(next) !== shown) this.fix(next.ino, next.mtime, shown);
  }

  #unfixAll(ino: number, except?: bigint): void {
    for (const time of this.#timesOf.all(ino)) if (time !== `${except}`) this.#unfix.run(ino, time);
  }

  #byRule(times: Times): bigint {
    return looksClockGiven(times) ? this.#toLocal(times.mtime) : times.mtime;
  }

  /** A time of 0 stands for none. */
  #toLocal(time: bigint): bigint {
    return time - inNanoseconds(this.#offsets.find(({ since }) => since < time)?.offsetMs ?? 0);
  }

  #load(): void {
    const sql = 'SELECT since_ms, offset_ms FROM clock_offsets ORDER BY since_ms DESC';
    const rows = this.#database.prepareRows<[number, number]>(sql).all();
    this.#offsets = rows.map(([sinceMs, offsetMs]) => ({ since: BigInt(sinceMs) * MS_IN_NS, offsetMs }));
    this.#haveClocksDiffered =
      rows.some(([, offsetMs]) => offsetMs !== 0) ||
      this.#database.prepareColumn('SELECT 1 FROM shown_times LIMIT 1').get() !== undefined;
  }
}
