import type { Range } from '../../base/bytes.js';
import { FsError } from '../../base/errors.js';
import { Mutex, Signal } from '../../base/waiting.js';
import type { Lock } from '../../journal/leases.js';
import { LockTable, overlap } from '../../journal/lock-table.js';
import { type Context, sessionEnded } from '../context.js';
import { LockDescriptor } from './lock-descriptor.js';
import type { StrictSession } from './strict-session.js';
import { type Cause, NO_CACHE, UNEXPLAINED } from '../tracking/versions.js';

/**
 * A lock that a program on the server holds is polled, since a blocking wait would occupy a thread and could not be
 * cancelled.
 */
const POLL_MS = { first: 1, longest: 32 };
const MAX_DESCRIPTORS_PER_CACHE = 4096;

interface Attempt {
  mayWait: boolean;
  signal: AbortSignal;
  /** Runs once the lock is held and the previous holder's writes are in the journal. */
  onGranted(): Promise<void>;
}

export const AT_ONCE: Attempt = {
  mayWait: false,
  signal: new AbortController().signal,
  onGranted: () => Promise.resolve(),
};

const refOf = (id: number, { owner, isFlock }: Lock): string => `${id} ${owner} ${isFlock}`;

const coversAll = ({ start, end }: Range): boolean => start === 0 && end === Number.MAX_SAFE_INTEGER;

/**
 * The fcntl and flock locks of strict caches. Each lock is kept in a table. If the tree supports locks, it is also
 * taken as a real lock on the file, which excludes programs on the server and other controllers.
 */
export class FileLocks {
  readonly #context: Context;
  readonly #table = new LockTable<StrictSession>();
  /** Each session's descriptors, by `refOf`: one for each file, owner and kind of lock. */
  readonly #descriptors = new Map<StrictSession, Map<string, LockDescriptor>>();
  /** Keeps the table and the real locks in step. */
  readonly #mutex = new Mutex();
  readonly #changed = new Signal();

  constructor(context: Context) {
    this.#context = context;
  }

  isLocked(id: number): boolean {
    return this.#table.on(id).length > 0;
  }

  /** Whether the cache has a write lock on all of the range, but not on the whole file. */
  isReserved(id: number, cache: number, { start, end }: Range): boolean {
    const isOwn = (held: Lock & { holder: StrictSession }): boolean =>
      held.holder.cache === cache && held.type === 'write';
    return this.#table.on(id).some((held) => isOwn(held) && !coversAll(held) && held.start <= start && end <= held.end);
  }

  holdsAny(session: StrictSession): boolean {
    return this.#table.idsOf(session).length > 0;
  }

  async blocker(id: number, session: StrictSession, lock: Lock): Promise<Lock | undefined> {
    const inTable = this.#table.blocker(id, session, lock);
    if (inTable || lock.type === 'unlock' || lock.isFlock) return inTable;
    return this.#withDescriptor(id, session, lock, async (descriptor) => {
      await descriptor.prepare(lock, true, () => this.#table.ofOwner(id, session, lock));
      const found = await descriptor.handle?.blocker(lock);
      return found && { ...found, owner: 0n, pid: 0 };
    });
  }

  /** Sets or releases a lock. Resolves to the conflicting lock if there is one and the attempt may not wait. */
  set(id: number, session: StrictSession, lock: Lock, attempt: Attempt): Promise<Lock | undefined> {
    return this.#withDescriptor(id, session, lock, async (descriptor) => {
      const trySet = (wanted: Lock): Promise<Lock | undefined> =>
        this.#mutex.run(() => this.#trySet(id, session, wanted, descriptor));
      if (lock.type === 'unlock') return trySet(lock);
      await descriptor.prepare(lock, false, () => this.#table.ofOwner(id, session, lock));
      const isFirst = !this.#table.holdsAny(id, session, lock);
      for (let delayMs = POLL_MS.first; ; delayMs = Math.min(2 * delayMs, POLL_MS.longest)) {
        if (session.isOver) throw sessionEnded();
        if (attempt.signal.aborted) throw new FsError('EINTR');
        const blocker = await trySet(lock);
        if (!blocker) break;
        // A flock that cannot be converted is released, so that two owners that both convert do not deadlock.
        if (lock.isFlock && this.#table.holdsAny(id, session, lock)) await trySet({ ...lock, type: 'unlock' });
        if (!attempt.mayWait) return blocker;
        await this.#changed.nextWithin(this.#context.clock, delayMs);
      }
      try {
        // inotify does not report a write through a mapping, or through a link in a folder that is not watched.
        if (descriptor.handle) await this.#reconcile(id, session, UNEXPLAINED);
        await attempt.onGranted();
      } catch (error) {
        // At a close, the cache releases locks only for owners that it knows to hold some, so this first lock would
        // leak.
        if (isFirst) await trySet({ ...lock, type: 'unlock' });
        throw error;
      }
      return undefined;
    });
  }

  /**
   * Call it when a cache releases the write lease. While the cache wrote a range that it had locked, a program on the
   * server may have written another range, and inotify merges the two events. So each such file is journaled as
   * changed, and caches fetch it again.
   */
  async distrustSharedFiles(session: StrictSession): Promise<void> {
    for (const id of this.#table.idsOf(session)) {
      const file = this.#context.state.catalog.get(id);
      const written = file?.dataCounter.author === session.cache ? file.history.ranges.at(-1) : undefined;
      const isShared = (held: Lock): boolean =>
        written !== undefined && held.type === 'write' && !coversAll(held) && overlap(held, written);
      const isReal = (held: Lock): boolean =>
        this.#descriptors.get(session)?.get(refOf(id, held))?.handle !== undefined;
      if (this.#table.on(id).some((held) => held.holder === session && isShared(held) && isReal(held)))
        await this.#reconcile(id, session, { cache: NO_CACHE, content: 'changed' });
    }
  }

  /** Takes a scoped cache's locks off the files that have left its scope, where they would hold up others. Call it within a job. */
  releaseOutOfScope(session: StrictSession): void {
    const { scope, openObjects } = session.context;
    if (!scope) return;
    for (const id of this.#table.idsOf(session)) {
      if (id === scope.root || scope.entryOf(id) || openObjects.nodeFor(id, session.cache)) continue;
      for (const held of this.#table.on(id).filter(({ holder }) => holder === session)) {
        this.#table.set(id, session, { ...held, type: 'unlock' });
        this.#descriptors.get(session)?.get(refOf(id, held))?.close();
        this.#descriptors.get(session)?.delete(refOf(id, held));
      }
      this.#changed.notify();
    }
  }

  releaseAll(session: StrictSession): void {
    for (const descriptor of this.#descriptors.get(session)?.values() ?? []) descriptor.close();
    this.#descriptors.delete(session);
    this.#table.releaseAll(session);
    this.#changed.notify();
  }

  async #trySet(id: number, session: StrictSession, lock: Lock, descriptor: LockDescriptor): Promise<Lock | undefined> {
    const inTable = this.#table.blocker(id, session, lock);
    if (inTable) return inTable;
    this.#table.checkRoom(id, lock);
    const isGranted = (await descriptor.handle?.set(lock)) ?? true;
    if (descriptor.isClosed) throw sessionEnded();
    // The kernel does not say which lock conflicts. Only a test (F_GETLK) needs that, so the request stands in for it.
    if (!isGranted) return { ...lock, owner: 0n, pid: 0 };
    this.#table.set(id, session, lock);
    this.#changed.notify();
    return undefined;
  }

  #reconcile(id: number, session: StrictSession, cause: Cause): Promise<void> {
    const context = this.#context;
    return context.jobs.run(async () => {
      const located = await context.locator.find(id, session.cache);
      if (located) await context.reconciler.reconcile(located, cause);
      await context.mappedWrites.verify(id);
    });
  }

  /** A descriptor stays open for as long as its owner holds a lock or waits for one. */
  async #withDescriptor<T>(
    id: number,
    session: StrictSession,
    lock: Lock,
    work: (descriptor: LockDescriptor) => Promise<T>,
  ): Promise<T> {
    if (session.isOver) throw sessionEnded();
    if (lock.start >= lock.end) throw new FsError('EINVAL');
    const ref = refOf(id, lock);
    const open = this.#descriptors.get(session) ?? new Map<string, LockDescriptor>();
    if (lock.type !== 'unlock' && !open.has(ref) && open.size >= MAX_DESCRIPTORS_PER_CACHE) throw new FsError('ENOLCK');
    const descriptor = open.get(ref) ?? new LockDescriptor(this.#context, id, session);
    this.#descriptors.set(session, open.set(ref, descriptor));
    try {
      return await descriptor.whileInUse(() => work(descriptor));
    } finally {
      if (!descriptor.isInUse && !this.#table.holdsAny(id, session, lock)) {
        open.delete(ref);
        descriptor.close();
      }
    }
  }
}
