import { FsError, hasCode } from '../base/errors.js';
import { LockTable } from '../journal/lock-table.js';
import { WHOLE_FILE } from '../store/extents.js';
import type { FileLock, LockHandle } from '../styx/server/service.js';
import type { Caller, Filesystem, Lock, Locks } from '../vfs/filesystem.js';

type LockKeeper = Pick<Locks, 'find' | 'set'>;

/** Does for the clients of a relay what the kernel does for the programs on a mount. */
function localLocks(): LockKeeper {
  const table = new LockTable<null>();
  return {
    find: async (ino, lock) => table.blocker(ino, null, lock),
    async set(ino, lock) {
      if (table.blocker(ino, null, lock)) throw new FsError('EAGAIN');
      table.checkRoom(ino, lock);
      table.set(ino, null, lock);
    },
  };
}

/** The locks of a relay's clients. They hold beyond the relay only if the coherence mode shares locks. */
export class RelayLocks {
  readonly #keeper: LockKeeper;
  readonly #user: Caller;
  #lastOwner = 0n;

  constructor(filesystem: Filesystem, user: Caller) {
    this.#keeper = filesystem.locks ?? localLocks();
    this.#user = user;
  }

  open(ino: number): LockHandle {
    const owner = ++this.#lastOwner;
    const owned = (lock: FileLock): Lock => ({ ...lock, owner, pid: 0 });
    const set = (lock: FileLock): Promise<boolean> =>
      this.#keeper.set(ino, owned(lock), false, this.#user).then(
        () => true,
        (error: unknown) => (hasCode(error, 'EAGAIN') ? false : Promise.reject(error as Error)),
      );
    return {
      set,
      blocker: (lock) => this.#keeper.find(ino, owned(lock)),
      close: async () => {
        await Promise.all([true, false].map((isFlock) => set({ ...WHOLE_FILE, type: 'unlock', isFlock })));
      },
    };
  }
}
