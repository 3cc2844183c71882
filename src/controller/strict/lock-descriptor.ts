import { isDefinitive } from '../../base/errors.js';
import type { Lock } from '../../journal/leases.js';
import type { LockHandle, TreeNode } from '../../tree/tree.js';
import type { Core } from '../jobs/job-runner.js';
import type { Session } from '../session/sessions.js';
import { NO_CACHE } from '../tracking/versions.js';

/** The open file in the tree through which one owner, on one cache, holds its locks. */
export class LockDescriptor {
  /** The requests that are under way. */
  users = 0;

  readonly #core: Core;
  readonly #id: number;
  readonly #session: Session;
  #handle: LockHandle | undefined;
  #isWritable = false;
  #isClosed = false;

  constructor(core: Core, id: number, session: Session) {
    this.#core = core;
    this.#id = id;
    this.#session = session;
  }

  /** Absent if the tree has no locks, or no longer has the file. */
  get handle(): LockHandle | undefined {
    return this.#handle;
  }

  get isClosed(): boolean {
    return this.#isClosed;
  }

  /** Opens the file as `lock` needs it. If it has to be opened again, the locks that are `held` move over. */
  async prepare(lock: Lock, isTest: boolean, held: () => Lock[]): Promise<void> {
    const core = this.#core;
    const mayWrite = !isTest && !lock.isFlock && !this.#session.peer.readOnly && !core.identity.readOnly;
    const mustWrite = mayWrite && lock.type === 'write';
    const isReady = (): boolean => this.#isClosed || (this.#handle !== undefined && (this.#isWritable || !mustWrite));
    if (isReady()) return;
    await core.run(async () => {
      const located = isReady() ? undefined : await core.locator.find(this.#id, this.#session.cache);
      if (!located) return;
      // A read lock is often upgraded, so it gets a writable descriptor too where the server allows one.
      const writable = mayWrite ? await openForWriting(located.node, mustWrite) : undefined;
      const handle = writable ?? (await located.node.openLocks?.({ write: false, asOwner: mayWrite }));
      if (!handle) return;
      const earlier = this.#handle;
      // These can only be read locks, which the two descriptors can hold at once.
      const moving = Promise.all(held().map((kept) => handle.set(kept)));
      [this.#handle, this.#isWritable] = [handle, writable !== undefined];
      earlier?.close();
      if (this.#isClosed) this.close();
      await moving;
      // Opening as the owner changes the mode for a moment, and with it the ctime.
      await core.reconciler.reconcile(located, { cache: NO_CACHE, content: 'same' });
    });
  }

  close(): void {
    const core = this.#core;
    const handle = this.#handle;
    this.#isClosed = true;
    this.#handle = undefined;
    if (!handle || !this.#isWritable || core.isClosed) return handle?.close();
    core.outside.discardClose(this.#id, () => handle.close());
    // That took other events from the watcher too, and only a job looks at them.
    if (!core.outside.hasWaiting && !core.outside.lost) return;
    core
      .run(() => undefined)
      .catch((error: unknown) => {
        if (!core.isClosed && !core.unreachable)
          core.log.error({ err: error }, 'could not follow an edit made in the folder');
      });
  }
}

async function openForWriting(node: TreeNode, isNeeded: boolean): Promise<LockHandle | undefined> {
  try {
    return await node.openLocks?.({ write: true, asOwner: isNeeded });
  } catch (error) {
    if (isNeeded || !isDefinitive(error)) throw error;
    return undefined;
  }
}
