import { constants } from 'node:os';
import { type Native, native, type PoolCalls } from '../base/native.js';
import type { RemovedFiles } from './local-closing.js';

const { EDQUOT, ENOSPC } = constants.errno;

/** Makes one system call, and returns its result or a negated errno. */
export type SlowCall = (calls: Native | PoolCalls) => number | Promise<number>;

/** Makes the system calls that can wait for the disk: in a thread while `isOffloading` holds, and otherwise at once. */
export class SlowCalls {
  constructor(
    private readonly isOffloading = (): boolean => false,
    private readonly removedFiles?: RemovedFiles,
  ) {}

  /** A call that finds the disk full is made once more, if files that were removed before it were still being freed. */
  async make(call: SlowCall): Promise<number> {
    const freed = this.removedFiles?.untilFreed();
    const result = await call(this.#calls);
    if (!freed || (result !== -ENOSPC && result !== -EDQUOT)) return result;
    await freed;
    return call(this.#calls);
  }

  get #calls(): Native | PoolCalls {
    return this.isOffloading() ? native().pool : native();
  }
}
