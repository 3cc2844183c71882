import { MiB } from '../../../base/bytes.js';
import { codeOf, FsError, hasCode } from '../../../base/errors.js';
import type { Context } from '../../cache/context.js';
import type { Evictor } from '../../cache/evictor.js';
import { type Caller, checkStillWanted } from '../../filesystem.js';
import type { GarbageCollector } from '../../cache/gc.js';
import type { Writeback } from './writeback.js';

/** While online, writes may exceed the limit by this much, so that they can stream through a cache full of pins. */
const OVERDRAFT_BYTES = 4 * MiB;
/** While online, writers wait at this length of the oplog. The server is the bottleneck, so more only costs memory. */
const MAX_CHANGES_ONLINE = 100_000;
/** How often a writer looks whether the other caches under the same limit have made room. */
const POOL_POLL_MS = 20;

/** Admits changes to the cache and the oplog, and makes writers wait when there is no room for more. */
export class Backpressure {
  readonly #context: Context;
  readonly #evictor: Evictor;
  readonly #gc: GarbageCollector;
  readonly #writeback: Writeback;
  readonly #checkWritable: () => void;

  constructor(
    context: Context,
    evictor: Evictor,
    gc: GarbageCollector,
    writeback: Writeback,
    checkWritable: () => void,
  ) {
    this.#context = context;
    this.#evictor = evictor;
    this.#gc = gc;
    this.#writeback = writeback;
    this.#checkWritable = checkWritable;
    evictor.onShortage(() => this.#hurrySending());
  }

  /** Waits for room while shipping or flushing can still free some. Throws ENOSPC once nothing can. */
  async waitForRoom(bytes: number, caller: Caller): Promise<void> {
    const { store, link, clock } = this.#context;
    const evictor = this.#evictor;
    this.#checkWritable();
    for (let swept = false, mayReconnect = true; ; checkStillWanted(caller)) {
      const isFarAhead = store.oplog.index.changes > MAX_CHANGES_ONLINE && this.#writeback.isDraining;
      if (!isFarAhead && evictor.makeRoom(evictor.shareOf(bytes), Infinity, true)) return;
      // A full disk here ends the session too. That is no reason to fail the writer once the disk has room again.
      if (!link.session && mayReconnect && hasCode(link.failure, 'ENOSPC')) {
        mayReconnect = false;
        await link.connectNow();
      }
      const isSending = this.#hurrySending();
      const draining = isSending || evictor.hurryOthers();
      if (isSending) await link.changed.next();
      else if (draining) await link.changed.nextWithin(clock, POOL_POLL_MS);
      else if (!swept) this.#gc.sweep();
      else if (link.session && evictor.usedBytes + bytes <= evictor.limitBytes + OVERDRAFT_BYTES) return;
      else throw new FsError('ENOSPC', 'unsent and pinned data fill the cache');
      swept = !draining;
    }
  }

  /** For a change that commits by itself, and can neither evict nor destroy anything. Returns false if the disk is full. */
  tryToCommit(caller: Caller, commit: () => void): boolean {
    checkStillWanted(caller);
    this.#checkWritable();
    try {
      commit();
    } catch (error) {
      if (codeOf(error) === 'SQLITE_FULL') return false;
      throw error;
    }
    this.#writeback.wake();
    return true;
  }

  /** Changes the cache and the oplog in one transaction. `work` runs twice if the first try finds the disk full. */
  commit<T>(caller: Caller, work: () => T): T {
    checkStillWanted(caller);
    this.#checkWritable();
    const result = this.#evictor.despiteFullDisk(() => {
      this.#writeback.holds.closeExpired();
      return work();
    });
    this.#writeback.wake();
    return result;
  }

  #hurrySending(): boolean {
    const isSending = this.#writeback.isDraining || this.#writeback.hurryFlush();
    if (isSending) this.#writeback.ship();
    return isSending;
  }
}
