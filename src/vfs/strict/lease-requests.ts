import { toFsError } from '../../base/errors.js';
import { malformed } from '../../base/bytes.js';
import { type Claim, type LeaseReply, type LeaseRequest, NO_TOKEN } from '../../journal/leases.js';
import type { Session } from '../../remote/session.js';
import { type Context, Offline } from '../cache/context.js';

/** What the cache asks a group's new leader to give back. */
export interface Holdings {
  wasWriting: boolean;
  claims: Claim[];
  /** Is called with the indexes of the claims that are lost. */
  onAnswer(lost: number[]): void;
}

/** Sends the requests of the lease file. With a group's leader, the first of each session is a reclaim. */
export class LeaseRequests {
  readonly #context: Context;
  readonly #holdingsFor: (session: Session) => Holdings;
  #latest: { session: Session; reclaiming: Promise<void> | undefined } | undefined;
  #token = NO_TOKEN;
  #freshStarts = 0;

  constructor(context: Context, holdingsFor: (session: Session) => Holdings) {
    this.#context = context;
    this.#holdingsFor = holdingsFor;
  }

  /** How many sessions have begun with nothing of the session before. */
  get freshStarts(): number {
    return this.#freshStarts;
  }

  /** Resolves to the session, once it is known what the cache holds in it. */
  async session(): Promise<Session> {
    const { link } = this.#context;
    const { session } = link;
    if (!session) throw new Offline(link);
    await this.#begin(session);
    if (!session.isOpen) throw new Offline(link);
    return session;
  }

  async ask(session: Session, request: LeaseRequest, signal?: AbortSignal): Promise<LeaseReply> {
    const reclaiming = this.#begin(session);
    if (reclaiming) await reclaiming;
    return session.lease(request, signal).catch((error: unknown) => {
      throw session.isOpen ? error : new Offline(this.#context.link);
    });
  }

  #begin(session: Session): Promise<void> | undefined {
    if (!session.isOpen) return undefined;
    if (this.#latest?.session === session) return this.#latest.reclaiming;
    // After a failure nobody knows what the cache holds, so the session must end.
    const reclaiming = this.#context.link.group
      ? this.#reclaim(session).catch((error: unknown) => session.close(toFsError(error)))
      : void this.#startAfresh(NO_TOKEN);
    this.#latest = { session, reclaiming };
    return reclaiming;
  }

  async #reclaim(session: Session): Promise<void> {
    const holdings = this.#holdingsFor(session);
    const { wasWriting, claims } = holdings;
    const { reclaimed } = await session.lease({ kind: 'reclaim', token: this.#token, wasWriting, claims });
    if (!reclaimed) throw malformed('a reclaim has no answer');
    holdings.onAnswer(reclaimed.isGranted ? reclaimed.refused : [...claims.keys()]);
    if (reclaimed.isGranted) this.#token = reclaimed.token;
    else this.#startAfresh(reclaimed.token);
  }

  #startAfresh(token: number): void {
    this.#token = token;
    this.#freshStarts++;
    this.#context.link.changed.notify();
  }
}
