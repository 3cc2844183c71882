import { closeSync } from 'node:fs';
import { findRangeLock, type RangeLock, setFlock, setRangeLock } from './kernel-locks.js';
import type { FileLock, LockHandle } from './tree.js';

const NO_END = Number.MAX_SAFE_INTEGER;

function rangeLockOf({ type, start, end }: FileLock): RangeLock {
  return { type, start: BigInt(start), length: end === NO_END ? 0n : BigInt(end - start) };
}

/** One owner's locks on a local file, held through a descriptor that this object owns. */
export class LocalLocks implements LockHandle {
  readonly #fd: number;

  constructor(fd: number) {
    this.#fd = fd;
  }

  async set(lock: FileLock): Promise<boolean> {
    return lock.isFlock ? setFlock(this.#fd, lock.type) : setRangeLock(this.#fd, rangeLockOf(lock));
  }

  async blocker(lock: FileLock): Promise<FileLock | undefined> {
    const found = findRangeLock(this.#fd, rangeLockOf(lock));
    if (!found) return undefined;
    const { type, start, length } = found;
    const end = length === 0n ? NO_END : Math.min(Number(start + length), NO_END);
    return { type, start: Math.min(Number(start), NO_END - 1), end, isFlock: false };
  }

  close(): void {
    closeSync(this.#fd);
  }
}
