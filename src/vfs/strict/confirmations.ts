/**
 * Makes a strict cache's reads linearizable, for a mount that spans groups.
 *
 * While a write is under way, one cache may have its records before another. Within one export nobody can tell, since the
 * write lease puts all writes in one order. With two exports, two readers could see two writes in opposite orders. So this
 * cache shows a change only once the controller has confirmed that no other strict cache still shows the state before it.
 */
import { sleep } from '../../base/clock.js';
import { toFsError } from '../../base/errors.js';
import type { Page } from '../../journal/messages.js';
import type { Session } from '../../remote/session.js';
import type { Context } from '../cache/context.js';
import type { JournalGate } from '../journaled/wiring.js';
import type { KernelGrants } from './kernel-grants.js';
import type { LeaseRequests } from './lease-requests.js';

export class Confirmations implements JournalGate {
  readonly #context: Context;
  readonly #grants: KernelGrants;
  readonly #requests: LeaseRequests;
  #journal: string;
  /** The store may reflect the journal up to here. */
  #seen: number;
  #confirmed = 0;
  #acknowledged: number;
  #isStopped = false;

  constructor(context: Context, grants: KernelGrants, requests: LeaseRequests) {
    this.#context = context;
    this.#grants = grants;
    this.#requests = requests;
    ({
      journal: this.#journal,
      maxSeenHead: this.#seen,
      acknowledged: this.#acknowledged,
    } = context.store.header.fields);
    void this.#askAsPagesCome();
  }

  /** Whether all that the store has may be shown. */
  get isConfirmed(): boolean {
    return this.#confirmed >= this.#seen || !this.#context.link.group;
  }

  stop(): void {
    this.#isStopped = true;
  }

  beforeAnswer(head: number, session: Session): Promise<void> | undefined {
    this.#noteJournal();
    return head > this.#confirmed && this.#context.link.group ? this.#ask(session, head) : undefined;
  }

  /**
   * Lets the waiting reads through before the next page, which a stream of changes would otherwise starve. Two caches cannot
   * hold each other up: one waits only for an offset that it has stored itself, so the one that is furthest behind goes on.
   */
  async beforePage(session: Session): Promise<void> {
    const { link, clock } = this.#context;
    this.#noteJournal();
    await link.changed.until(() => this.isConfirmed || this.#stored < this.#seen || !session.isOpen);
    await sleep(clock, 0);
  }

  pageStored({ records, applied, head }: Page): void {
    this.#noteJournal();
    if (records.length > 0 || applied !== this.#acknowledged) this.#seen = Math.max(this.#seen, head);
    this.#acknowledged = applied;
  }

  get #stored(): number {
    return this.#context.store.header.fields.offset;
  }

  /** The offsets of one journal say nothing about another. */
  #noteJournal(): void {
    const { journal } = this.#context.store.header.fields;
    if (journal !== this.#journal) [this.#journal, this.#seen, this.#confirmed] = [journal, 0, 0];
  }

  /**
   * Each request also tells how far this cache has got. A renewal does so only once the kernel has dropped its stale pages,
   * which may take a read that is itself waiting for a confirmation.
   */
  async #askAsPagesCome(): Promise<void> {
    const { link } = this.#context;
    for (let last: unknown[] = []; !this.#isStopped; await link.changed.next()) {
      const { session } = link;
      if (!session || !link.group || !this.#grants.areExpired) continue;
      this.#noteJournal();
      const now = [session, this.#stored, this.#seen];
      if (now.every((value, index) => value === last[index])) continue;
      last = now;
      this.#ask(session, this.#seen).catch((error: unknown) => {
        session.close(toFsError(error));
        link.changed.notify();
      });
    }
  }

  async #ask(session: Session, wanted: number): Promise<void> {
    const { link } = this.#context;
    const stored = this.#grants.areExpired ? this.#stored : 0;
    await this.#requests.ask(session, { kind: 'confirm', stored, wanted });
    if (link.session === session) this.#confirmed = Math.max(this.#confirmed, wanted);
    link.changed.notify();
  }
}
