import { FsError } from '../../../base/errors.js';
import type { Context } from '../../cache/context.js';

interface Waiter {
  /** The id of its sync operation. */
  id: number;
  /** The file of an fsync. Undefined if the caller waits for everything. */
  ino: number | undefined;
  /** Set if the sync operation was refused. */
  errno: number;
}

interface Dependencies {
  ship(): void;
  isCaughtUp(): boolean;
  hasBacklog(): boolean;
}

/** Lets callers wait, by means of sync operations, until earlier operations are durable. */
export class Barriers {
  readonly #context: Context;
  readonly #parts: Dependencies;
  readonly #waiters = new Set<Waiter>();
  #followUps = 0;

  constructor(context: Context, parts: Dependencies) {
    this.#context = context;
    this.#parts = parts;
  }

  /** The files whose fsync waits for the sync operation, or undefined if a caller waits for everything with it. */
  filesOf(id: number): number[] | undefined {
    const inos = [...this.#waiters].filter((waiter) => waiter.id === id).map(({ ino }) => ino);
    return inos.every((ino) => ino !== undefined) ? inos : undefined;
  }

  /** Earlier work may have been put behind a sync operation, as after a refusal. Another sync must then follow it. */
  noteFollowUp(): void {
    this.#followUps++;
  }

  noteRefused(id: number, errno: number): void {
    for (const waiter of this.#waiters) if (waiter.id === id) waiter.errno = errno;
  }

  /** See `Writeback.barrier`. */
  async wait(ino: number | undefined): Promise<boolean> {
    const { store, link } = this.#context;
    for (;;) {
      const { session } = link;
      if (!session) return false;
      const followUps = this.#followUps;
      const waiter = { id: this.#syncFor(ino), ino, errno: 0 };
      this.#waiters.add(waiter);
      this.#parts.ship();
      await link.changed.until(
        () => link.session !== session || (this.#parts.isCaughtUp() && !store.oplog.has(waiter.id)),
      );
      this.#waiters.delete(waiter);
      if (waiter.errno !== 0) throw FsError.fromErrno(waiter.errno);
      if (link.session !== session) return false;
      const isUnconcerned = ino !== undefined && this.#parts.hasBacklog() && !store.isNeeded(ino);
      if (followUps === this.#followUps || isUnconcerned) return true;
    }
  }

  /** An unshipped sync operation at the oplog's end is shared, unless one caller might wait for the other's backlog. */
  #syncFor(ino: number | undefined): number {
    const { oplog } = this.#context.store;
    const last = oplog.get(oplog.lastId);
    if (last?.operation.kind !== 'sync' || last.sequence !== null) return oplog.append({ kind: 'sync' });
    const isForOthers = [...this.#waiters].some((other) => other.id === last.id && other.ino !== ino);
    return isForOthers || this.#parts.hasBacklog() ? oplog.append({ kind: 'sync' }) : last.id;
  }
}
