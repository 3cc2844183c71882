import { MiB } from '../../../base/bytes.js';
import type { Cancel } from '../../../base/clock.js';
import type { Context } from '../../cache/context.js';

const MAX_STAGED_BYTES = 40 * MiB;
/** A shorter burst is left alone until it has ended, so that writing it takes no time from reading it. */
const WRITE_FROM_BYTES = 0.85 * MAX_STAGED_BYTES;
const STORE_AFTER_IDLE_MS = 300;
const STORE_STEP_BYTES = MiB;
/** A job of the bulk file ends with three syncs, so it is worth while only for this much. */
const MIN_JOB_BYTES = { streaming: 8 * MiB, idle: MiB };

/** Decides when staged bytes are stored. A disk can be slower than a link, so they stay until fetching pauses or they take too much memory. */
export class StagedStoring {
  readonly #context: Context;
  #cancel: Cancel | undefined;
  #isIdle = false;

  constructor(context: Context) {
    this.#context = context;
    context.store.bulk.onIdle(() => this.#continue());
  }

  noteFetched(): void {
    const { store, clock } = this.#context;
    if (store.extents.stagedBytes === 0) return;
    this.#isIdle = false;
    this.#cancel?.();
    this.#cancel = clock.after(STORE_AFTER_IDLE_MS, () => {
      this.#isIdle = true;
      this.#continue();
    });
    store.storeStaged(MAX_STAGED_BYTES);
    this.#write();
  }

  #write(): void {
    const { store } = this.#context;
    if (this.#isIdle) store.writeStaged(MIN_JOB_BYTES.idle);
    else if (store.extents.stagedBytes > WRITE_FROM_BYTES) store.writeStaged(MIN_JOB_BYTES.streaming);
  }

  #continue(): void {
    const { store, clock } = this.#context;
    try {
      this.#write();
      if (!this.#isIdle || store.bulk.isBusy) return;
      store.storeStaged(Math.max(0, store.extents.stagedBytes - STORE_STEP_BYTES));
      this.#cancel?.();
      if (store.extents.stagedBytes > 0) this.#cancel = clock.after(0, () => this.#continue());
    } catch (error) {
      this.#context.report(error);
    }
  }
}
