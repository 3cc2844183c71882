/** One group's part of a namespace, and the range of inode numbers and handles that is its own. */
import { Unreachable } from '../../base/errors.js';
import type { BaseVfs } from '../cache/base-vfs.js';
import { type Caller, type Filesystem, ROOT_INO } from '../filesystem.js';

/**
 * The numbers of slot N start at N times this. The second term is 2³² divided by the golden ratio, which keeps the slots
 * far apart in the low 32 bits too: the fuse-native driver shows no others.
 */
export const SLOT_WIDTH = 2 ** 40 + 0x9e3779b9;
/** Slot 0 is the mounted group's, and the one after this is that of the stand-in folders. */
export const MAX_SLOT = 8000;

export const slotOf = (number: number): number => Math.floor(number / SLOT_WIDTH);

export type Cache = BaseVfs & Filesystem;

export class Branch {
  readonly base: number;
  readonly rootIno: number;

  #cache: Cache | undefined;
  #failure: unknown;
  #opening: Promise<void> | undefined;

  constructor(readonly slot: number) {
    this.base = slot * SLOT_WIDTH;
    this.rootIno = this.base + ROOT_INO;
  }

  /** Undefined until the group's cache has been opened. */
  get cache(): Cache | undefined {
    return this.#cache;
  }

  /** Why there is no cache. */
  get failure(): unknown {
    return this.#failure;
  }

  /** Present during the first attempt to open the cache. */
  get opening(): Promise<void> | undefined {
    return this.#opening;
  }

  get isOnline(): boolean {
    return this.cache?.isConnected === true;
  }

  /** Throws if there is no cache. */
  get openCache(): Cache {
    if (this.#cache) return this.#cache;
    throw new Unreachable(this.failure);
  }

  /** The attempt must not reject. */
  noteFirstAttempt(attempt: Promise<void>): void {
    this.#opening = attempt.finally(() => (this.#opening = undefined));
  }

  noteFailure(failure: unknown): void {
    this.#failure = failure;
  }

  noteOpened(cache: Cache): void {
    [this.#cache, this.#failure] = [cache, undefined];
  }

  /** Turns the cache's inode number into the namespace's. 0, for a missing name, stays 0. */
  outer(result: Promise<number>): Promise<number> {
    return this.slot === 0 ? result : result.then((ino) => ino && this.base + ino);
  }

  /** The caller as the cache must see it, with the cache's own number for the handle. */
  callerOf(caller: Caller): Caller {
    if (caller.handle === undefined || caller.handle < SLOT_WIDTH) return caller;
    return {
      uid: caller.uid,
      gid: caller.gid,
      handle: caller.handle - this.base,
      abortSignal: caller.abortSignal?.bind(caller),
      get interrupted() {
        return caller.interrupted;
      },
    };
  }
}
