import * as fs from 'node:fs';
import { join } from 'node:path';

const NS_PER_MS = 1_000_000n;
/** The longest tick of the kernel's coarse clock. */
const TICK_MS = 10;

const realNow = () => BigInt(Date.now()) * NS_PER_MS;

export const realTimesOf = (stat) => ({ atime: stat.atimeNs, mtime: stat.mtimeNs, ctime: stat.ctimeNs });

/** Whether a change that follows a stat always gets a new ctime, as it does since Linux 6.13. */
function hasFineTimes(folder) {
  const path = join(folder, 'probe');
  const ctimes = Array.from({ length: 8 }, () => {
    fs.appendFileSync(path, '.');
    return fs.statSync(path, { bigint: true }).ctimeNs;
  });
  fs.rmSync(path);
  return new Set(ctimes).size === ctimes.length;
}

/**
 * Replaces the times that the kernel gives to real files with simulated ones, so that a run does not depend on the
 * speed of the machine. A change gets the time at which it is first seen. A time that a program has set stays as it is.
 */
export class FileTimes {
  #time;
  #hasFineTimes;
  #startedAt = realNow() - BigInt(TICK_MS) * NS_PER_MS;
  /** For each inode and each kind of time, the simulated value of every real one that it has had. */
  #inodes = new Map();

  constructor(time, scratchFolder) {
    this.#time = time;
    this.#hasFineTimes = hasFineTimes(scratchFolder);
  }

  /** The simulated times of an inode that has these real ones. */
  of(ino, real) {
    const known = this.#inodes.get(ino) ?? { atime: new Map(), mtime: new Map(), ctime: new Map() };
    this.#inodes.set(ino, known);
    if (!known.ctime.has(real.ctime)) {
      known.ctime.set(real.ctime, this.#time.stamp());
      this.#waitOutTick(real.ctime);
    }
    const ctime = known.ctime.get(real.ctime);
    for (const kind of ['atime', 'mtime'])
      if (!known[kind].has(real[kind])) known[kind].set(real[kind], this.#isKernels(real[kind]) ? ctime : real[kind]);
    return { atime: known.atime.get(real.atime), mtime: known.mtime.get(real.mtime), ctime };
  }

  /** Makes a new inode stand for an old one, with that one's simulated times. */
  assign(ino, real, times) {
    const kinds = Object.keys(times).map((kind) => [kind, new Map([[real[kind], times[kind]]])]);
    this.#inodes.set(ino, Object.fromEntries(kinds));
    this.#waitOutTick(real.ctime);
  }

  /** Gives a copy of a folder the mtimes of the original, as `cp -a` does. */
  copy(from, to) {
    const [original, copy] = [from, to].map((path) => fs.lstatSync(path, { bigint: true }));
    const times = this.of(Number(original.ino), realTimesOf(original));
    this.assign(Number(copy.ino), realTimesOf(copy), { ...times, ctime: this.#time.stamp() });
    if (copy.isDirectory()) for (const name of fs.readdirSync(to).sort()) this.copy(join(from, name), join(to, name));
  }

  /** Dates the changes below the path that have not been seen yet. */
  observe(path) {
    const stat = fs.lstatSync(path, { bigint: true, throwIfNoEntry: false });
    if (stat) this.of(Number(stat.ino), realTimesOf(stat));
    if (stat?.isDirectory()) for (const name of fs.readdirSync(path).sort()) this.observe(join(path, name));
  }

  #isKernels(time) {
    return time >= this.#startedAt && time <= realNow() + NS_PER_MS;
  }

  /** With coarse times, a second change within the tick would show on a slow machine and not on a fast one. */
  #waitOutTick(ctime) {
    const waitMs = this.#hasFineTimes ? 0 : Number((ctime - realNow()) / NS_PER_MS) + TICK_MS + 2;
    if (waitMs > 0) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, waitMs);
  }
}
