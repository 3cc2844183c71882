import { type Clock, steadyNow } from '../../base/clock.js';
import { hasCode, messageOf } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { Channel, type DialMember } from '../channel.js';
import { addressOf, type View } from '../registry.js';
import type { MemberState } from '../state/member-state.js';
import { type Download, follow } from './following.js';
import type { Replica } from './replica.js';

const REDIAL_MS = 25;
/** Without room, each attempt may cost the leader a snapshot. */
const FULL_PAUSE_MS = { first: 1000, longest: 60_000 };
/** A leader that has just been elected takes a moment to listen, so failures within this time are not reported. */
const SETTLING_MS = 1000;

export interface UplinkListener {
  onAttached(): void;
  /** The connection has ended after some work, so etcd may have news. */
  onEnded(): void;
  onTrouble(trouble: string): void;
}

/** A member's one connection to its leader. */
export class Uplink {
  #link: { channel: Channel; isAttached: boolean } | undefined;
  #download: Download | undefined;
  #dialAtMs = -Infinity;
  #whenFull = { pauseMs: 0, atMs: -Infinity };
  #failingSinceMs: number | undefined;

  constructor(
    private readonly dial: DialMember,
    private readonly clock: Clock,
    private readonly log: Log,
    private readonly listener: UplinkListener,
  ) {}

  /** Present while the member gets the leader's entries. */
  get channel(): Channel | undefined {
    return this.#link?.isAttached && this.#link.channel.isOpen ? this.#link.channel : undefined;
  }

  /** A snapshot that the leader has sent. It must be installed before the member connects again. */
  takeDownload(): Download | undefined {
    const download = this.#download;
    this.#download = undefined;
    return download;
  }

  /** Ends a connection to anyone but the view's leader. */
  keepOnly({ record, leader }: View): void {
    if (!leader || this.#link?.channel.epoch !== record?.epoch) this.close();
    if (!leader) this.#failingSinceMs = undefined;
  }

  connect(view: View, state: MemberState, replica: Replica, mayLead: () => boolean): void {
    const { record, leader } = view;
    const address = addressOf(view, leader?.member);
    if (this.#link || this.#download || !record || !address || steadyNow(this.clock) < this.#dialAtMs) return;
    const channel = new Channel(this.dial(address, record.secret), this.clock, record.epoch);
    const link = (this.#link = { channel, isAttached: false as boolean });
    const onAttached = (): void => {
      [link.isAttached, this.#failingSinceMs] = [true, undefined];
      this.log.info({ leader: leader?.member, epoch: record.epoch }, 'following');
      // A failure here ends the replica, which reports it.
      replica.exclusively(() => state.update({ epoch: record.epoch })).catch(() => undefined);
      this.listener.onAttached();
    };
    const onFailure = (error: unknown): void => {
      const nowMs = steadyNow(this.clock);
      const isFull = hasCode(error, 'ENOSPC');
      this.#dialAtMs = nowMs + (isFull ? this.#nextPauseWhenFull(nowMs) : REDIAL_MS);
      if (isFull || nowMs - (this.#failingSinceMs ??= nowMs) > SETTLING_MS)
        this.listener.onTrouble(`cannot follow ${leader?.member}: ${messageOf(error)}`);
    };
    void follow(channel, state, replica, { mayLead, onAttached })
      .then((download) => (this.#download = download), onFailure)
      .finally(() => {
        channel.close();
        this.#link = undefined;
        if (link.isAttached || this.#download) this.listener.onEnded();
      });
  }

  close(): void {
    this.#link?.channel.close();
  }

  #nextPauseWhenFull(nowMs: number): number {
    const isAgain = nowMs - this.#whenFull.atMs < 2 * FULL_PAUSE_MS.longest;
    const pauseMs = isAgain ? Math.min(2 * this.#whenFull.pauseMs, FULL_PAUSE_MS.longest) : FULL_PAUSE_MS.first;
    this.#whenFull = { pauseMs, atMs: nowMs };
    return pauseMs;
  }
}
