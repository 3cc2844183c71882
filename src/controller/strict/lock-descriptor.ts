import { isDefinitive } from '../../base/errors.js';
import type { Lock } from '../../journal/leases.js';
import type { LockHandle, TreeNode } from '../../tree/tree.js';
import type { Context } from '../context.js';
import type { StrictSession } from './strict-session.js';
import { NO_CACHE } from '../tracking/versions.js';

/** The descriptor on the server through which one lock owner of one cache holds its real locks on a file. */
export class LockDescriptor {
  readonly #context: Context;
  readonly #id: number;
  readonly #session: StrictSession;
  #handle: LockHandle | undefined;
  #isWritable = false;
  #isClosed = false;
  #requests = 0;

  constructor(context: Context, id: number, session: StrictSession) {
    this.#context = context;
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

  /** Whether a request that needs the descriptor is under way. */
  get isInUse(): boolean {
    return this.#requests > 0;
  }

  async whileInUse<T>(request: () => Promise<T>): Promise<T> {
    this.#requests++;
    return request().finally(() => this.#requests--);
  }

  /** Opens the file with the access that `lock` needs. If that takes a new descriptor, the `held` locks move to it. */
  async prepare(lock: Lock, isTest: boolean, held: () => Lock[]): Promise<void> {
    const context = this.#context;
    const mayWrite = !isTest && !lock.isFlock && !this.#session.peer.readOnly && !context.identity.readOnly;
    const mustWrite = mayWrite && lock.type === 'write';
    const isReady = (): boolean => this.#isClosed || (this.#handle !== undefined && (this.#isWritable || !mustWrite));
    if (isReady()) return;
    await context.jobs.run(async () => {
      const located = isReady() ? undefined : await this.#session.context.locator.find(this.#id, this.#session.cache);
      if (!located) return;
      // A read lock is often upgraded, so it gets a writable descriptor too, unless that would make exec give ETXTBSY.
      const isProgram = ((context.state.catalog.get(this.#id)?.metadata.attributes.mode ?? 0) & 0o111) !== 0;
      const writable =
        mustWrite || (mayWrite && !isProgram) ? await openForWriting(located.node, mustWrite) : undefined;
      const handle = writable ?? (await located.node.openLocks?.({ write: false, asOwner: mayWrite }));
      if (!handle) return;
      const earlier = this.#handle;
      // The held locks can only be read locks, which both descriptors can hold at once.
      const moving = Promise.all(held().map((kept) => handle.set(kept)));
      [this.#handle, this.#isWritable] = [handle, writable !== undefined];
      earlier?.close();
      if (this.#isClosed) this.close();
      await moving;
      // Opening as the owner changes the mode for a moment, and with it the ctime.
      await context.reconciler.reconcile(located, { cache: NO_CACHE, content: 'same' });
    });
  }

  close(): void {
    const context = this.#context;
    const handle = this.#handle;
    this.#isClosed = true;
    this.#handle = undefined;
    if (!handle || !this.#isWritable || context.jobs.isClosed) return handle?.close();
    context.outside.discardClose(this.#id, () => handle.close());
    // `discardClose` also collected other events from the watcher, and those need a job to reconcile them.
    if (context.outside.hasPendingEvents || context.outside.hasLostEvents) context.jobs.settleSoon();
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
