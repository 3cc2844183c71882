import { MiB } from '../../../base/bytes.js';
import { FsError } from '../../../base/errors.js';
import type { Context } from '../../cache/context.js';
import type { Evictor } from '../../cache/evictor.js';
import { type Caller, checkStillWanted } from '../../filesystem.js';
import type { GarbageCollector } from '../../cache/gc.js';
import type { Writeback } from './writeback.js';

/** Online, writes can stream through this much beyond a limit that pins have filled. */
const OVERDRAFT_BYTES = 4 * MiB;
/** Online, a longer log only costs memory: the server is the slower side. */
const MAX_CHANGES_ONLINE = 100_000;

/** The one door through which changes enter the cache and its log. */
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
  }

  /** Waits while unsent work fills the cache and is draining, and fails if it is not. */
  async waitForRoom(bytes: number, caller: Caller): Promise<void> {
    const { store, link } = this.#context;
    const evictor = this.#evictor;
    this.#checkWritable();
    for (let swept = false; ; checkStillWanted(caller)) {
      const isFarAhead = store.oplog.index.changes > MAX_CHANGES_ONLINE && this.#writeback.isDraining;
      if (!isFarAhead && evictor.makeRoom(evictor.shareOf(bytes))) return;
      const draining = this.#writeback.isDraining || this.#writeback.hurryFlush();
      if (draining) this.#writeback.ship();
      if (draining) await link.changed.next();
      else if (!swept) this.#gc.sweep();
      else if (link.session && evictor.usedBytes + bytes <= evictor.limitBytes + OVERDRAFT_BYTES) return;
      else throw new FsError('ENOSPC', 'unsent and pinned data fill the cache');
      swept = !draining;
    }
  }

  /** Changes the cache and the log in one transaction. The work may run twice, if the first try finds the disk full. */
  commit<T>(caller: Caller, work: () => T): T {
    checkStillWanted(caller);
    this.#checkWritable();
    const result = this.#evictor.despiteFullDisk(work);
    this.#writeback.wake();
    return result;
  }
}
