import { FsError, toFsError } from '../../base/errors.js';
import { Mutex } from '../../base/waiting.js';
import type { Session } from '../../remote/session.js';
import { type Context, Offline } from '../cache/context.js';
import type { JournaledParts } from '../journaled/wiring.js';
import type { LeaseRequests } from './lease-requests.js';
import { acrossMoves } from './moves.js';

/** One piece of work under the write lease. */
interface Turn {
  /** The last session in which the cache was granted the write lease. */
  session: Session;
  /** `LeaseRequests.freshStarts` at the beginning. */
  freshStarts: number;
  isAbandoned: boolean;
  isOver: boolean;
}

/** What the write lease needs of the cache's lease. */
interface Reader {
  /** The journal offset to acknowledge. */
  shownOffset(): number;
  catchUp(session: Session, offset: number): Promise<void>;
}

/**
 * The write lease, which one cache has at a time. The cache ships operations only while it has it.
 *
 * With a lone controller it ends with the session. From a group's next leader it is reclaimed, which succeeds only if no
 * other cache has had it in between. The work then goes on as if nothing had happened.
 */
export class WriteLease {
  readonly #context: Context;
  readonly #parts: JournaledParts;
  readonly #requests: LeaseRequests;
  readonly #reader: Reader;
  readonly #mutex = new Mutex();
  #turn: Turn | undefined;
  #beforeShipping: () => void = () => undefined;

  constructor(context: Context, parts: JournaledParts, requests: LeaseRequests, reader: Reader) {
    this.#context = context;
    this.#parts = parts;
    this.#requests = requests;
    this.#reader = reader;
    parts.writeback.holdBack();
  }

  get isInUse(): boolean {
    return this.#turn?.isAbandoned === false;
  }

  /** The step runs each time that the cache has got the write lease and is up to date. */
  beforeShipping(step: () => void): void {
    this.#beforeShipping = step;
  }

  /** Runs a change on an up-to-date cache, and resolves once every other strict cache has stored its records. */
  run<T>(change: () => Promise<T>): Promise<T> {
    return this.#mutex.run(async () => {
      const session = await this.#acquire();
      const turn = { session, freshStarts: this.#requests.freshStarts, isAbandoned: false, isOver: false };
      this.#turn = turn;
      const keeping = this.#keep(turn);
      try {
        return await change().finally(() => this.drained());
      } finally {
        await this.#end(turn, keeping);
      }
    });
  }

  /** Within `run`: waits until all that can be shipped has been acknowledged. Resolves to false if the lease is lost first. */
  async drained(): Promise<boolean> {
    const turn = this.#turn as Turn;
    for (;;) {
      await this.#context.link.changed.until(() => turn.session.isOpen || this.#isLost(turn));
      if (this.#isLost(turn)) return false;
      const { session } = turn;
      await this.#parts.writeback.drained();
      if (session.isOpen) return true;
    }
  }

  #isLost({ isAbandoned, freshStarts }: Turn): boolean {
    return isAbandoned || freshStarts !== this.#requests.freshStarts;
  }

  /** Resolves once the cache is up to date, and its earlier operations have been shipped. */
  #acquire(): Promise<Session> {
    const { link } = this.#context;
    const { writeback, revalidator } = this.#parts;
    return acrossMoves(link, async () => {
      const session = await this.#requests.session();
      await this.#reader.catchUp(session, await this.#ask(session));
      this.#beforeShipping();
      writeback.allowShipping();
      if (this.#turn) writeback.ship();
      await link.changed.until(() => link.session !== session || (revalidator.isIdle && !writeback.isDraining));
      if (link.session === session) return session;
      writeback.holdBack();
      throw new Offline(link);
    });
  }

  async #ask(session: Session): Promise<number> {
    const stored = this.#reader.shownOffset();
    return (await this.#requests.ask(session, { kind: 'acquireWriteLease', stored })).offset;
  }

  /** Acquires the write lease in each new session. It does so even after a loss, since the work may be waiting for room. */
  async #keep(turn: Turn): Promise<void> {
    const { link } = this.#context;
    try {
      for (;;) {
        await link.changed.until(() => turn.isOver || link.session !== turn.session);
        this.#parts.writeback.holdBack();
        if (turn.isOver) return;
        turn.session = await this.#acquire();
        link.changed.notify();
      }
    } catch (error) {
      turn.isAbandoned = true;
      // Nothing else would release a write lease that was reclaimed.
      if (!(error instanceof Offline)) link.session?.close(toFsError(error));
      link.changed.notify();
    }
  }

  async #end(turn: Turn, keeping: Promise<void>): Promise<void> {
    const { link } = this.#context;
    turn.isOver = true;
    link.changed.notify();
    await keeping;
    this.#turn = undefined;
    if (turn.isAbandoned) throw new Offline(link);
    const isLost = this.#isLost(turn);
    await acrossMoves(link, async () => {
      const session = turn.session.isOpen ? turn.session : await this.#requests.session();
      // Only a release waits for the other caches to store the change, and only a holder can release.
      if (session !== turn.session) await this.#ask(session);
      await this.#requests.ask(session, { kind: 'releaseWriteLease' });
    });
    if (isLost) throw new FsError('EIO', 'the write lease was lost');
  }
}
