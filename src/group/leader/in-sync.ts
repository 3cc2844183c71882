/**
 * The leader's say in the in-sync set. It waits for every member that etcd has in the set, or may have: a member is waited for
 * before it is added, and until it is known to have been removed.
 */
import { type Clock, steadyNow } from '../../base/clock.js';
import type { Log } from '../../base/log.js';
import { type GroupRecord, minCopiesOf, type Update, type View } from '../registry.js';
import type { FollowerLink } from './follower-link.js';

/** How long a new leader waits for the in-sync members that etcd shows as running. */
const ATTACH_MS = 2000;
/** Without enough copies for this long, the leader turns its clients away, and lets another member try. */
const BLOCKED_MS = 2000;

/** A follower keeps up if it has what the leader had this many reviews ago. */
const RECENT_REVIEWS = 3;

/** A leader's hold on its epoch. */
export interface Authority {
  readonly name: string;
  readonly epoch: number;
  /** The latest reading of etcd. */
  readonly view: View;
  /** False once another member may be leading. */
  holdsEpoch(): boolean;
  update(update: Update): Promise<boolean>;
}

/** Why a leader's term ends. */
export interface Ending {
  reason: string;
  /** The member that should lead next. */
  successor?: string | undefined;
  /** Another member has acknowledged work that this one lacks. */
  isBehind?: boolean;
  /** The member should let others stand first. */
  isAtFault?: boolean;
}

interface Candidate {
  /** Clients may have been told of the entries up to here without this member's having them. */
  barrier: number;
  /** The revision of the record that an attempt to add it was based on, which may yet take effect. */
  triedAt?: number | undefined;
}

export class InSyncSet {
  readonly #candidates = new Map<string, Candidate>();
  readonly #startMs: number;
  #blockedSinceMs: number | undefined;
  /** The head at each of the last reviews, oldest first. */
  #recentHeads: number[] = [];

  constructor(
    private readonly authority: Authority,
    private readonly links: ReadonlyMap<string, FollowerLink>,
    private readonly clock: Clock,
    private readonly log: Log,
  ) {
    this.#startMs = steadyNow(clock);
  }

  /** The followers that must have an entry before a client hears of it. */
  get required(): string[] {
    const names = new Set([...this.#record.inSync, ...this.#candidates.keys()]);
    names.delete(this.authority.name);
    return [...names];
  }

  /** Why no client can be served, if so. */
  get shortage(): string | undefined {
    const needed = minCopiesOf(this.#record);
    const isShort = this.#record.inSync.length < needed || this.#blockedMs > BLOCKED_MS;
    return isShort ? `the group needs ${needed} members in sync, and has too few` : undefined;
  }

  /** Whether the members that this leader cannot reach would be enough to go on without it. */
  get shouldGiveWay(): boolean {
    const { present } = this.authority.view;
    const others = this.#record.members.filter(({ name }) => name !== this.authority.name && present.has(name));
    const isCutOff = (name: string): boolean => this.isInSync(name) && !this.links.get(name)?.channel.isOpen;
    return (
      this.#blockedMs > BLOCKED_MS &&
      others.length >= minCopiesOf(this.#record) &&
      others.some(({ name }) => isCutOff(name))
    );
  }

  /** Whether a member is about to be added or dropped. */
  get isSettling(): boolean {
    return this.#candidates.size > 0 || this.required.some((name) => !this.links.get(name)?.channel.isOpen);
  }

  isInSync(name: string): boolean {
    return this.#record.inSync.includes(name);
  }

  /** The least that the required followers have reported. Infinity if there are none. */
  lowest(field: 'received' | 'durable' | 'whole'): number {
    return this.required.reduce(
      (least, name) => Math.min(least, this.links.get(name)?.counted?.[field] ?? -1),
      Infinity,
    );
  }

  /** Drops the members that fail, and adds those that have caught up. `cut` gives the index that covers everything so far. */
  async review(head: number, cut: () => Promise<number>, mayAdd: boolean): Promise<void> {
    const { name: own, view } = this.authority;
    const [record, revision, due] = [this.#record, view.keys.get('record')?.revision, this.#recentHeads[0] ?? head];
    this.#recentHeads = [...this.#recentHeads.slice(1 - RECENT_REVIEWS), head];
    const isMember = (name: string): boolean => record.members.some((member) => member.name === name);
    const healthy = new Set(
      [...this.links.values()].filter((link) => link.isHealthy(due) && isMember(link.name)).map(({ name }) => name),
    );
    const has = (name: string, index: number): boolean => {
      const progress = this.links.get(name)?.counted;
      return progress !== undefined && progress.canLead && progress.durable >= index;
    };
    for (const [name, { triedAt }] of this.#candidates)
      if (this.isInSync(name) || (!healthy.has(name) && triedAt !== revision)) this.#candidates.delete(name);
    for (const name of healthy) {
      if (!mayAdd || this.isInSync(name) || this.#candidates.has(name) || !has(name, due)) continue;
      const candidate = { barrier: Infinity };
      this.#candidates.set(name, candidate);
      // A cut that fails ends the term.
      cut().then(
        (index) => (candidate.barrier = index),
        () => undefined,
      );
    }
    const isAwaited = (name: string): boolean =>
      steadyNow(this.clock) - this.#startMs < ATTACH_MS && view.present.has(name) && !this.links.get(name)?.progress;
    // Clients may have built on outside edits that the member is still owed.
    const isWhole = (name: string, index: number): boolean => (this.links.get(name)?.counted?.whole ?? -1) >= index;
    const added = [...this.#candidates]
      .filter(([name, { barrier }]) => healthy.has(name) && has(name, barrier) && isWhole(name, barrier))
      .map(([name]) => name);
    const inSync = [...record.inSync.filter((name) => name === own || healthy.has(name) || isAwaited(name)), ...added];
    const members = record.members.map((member) => ({
      ...member,
      isCounted: member.isCounted || inSync.includes(member.name),
    }));
    const isEnough = inSync.length >= minCopiesOf({ ...record, members });
    this.#blockedSinceMs = isEnough ? undefined : (this.#blockedSinceMs ?? steadyNow(this.clock));
    const next = isEnough ? inSync : [...record.inSync, ...added];
    const isInDoubt = [...this.#candidates].some(([name, { triedAt }]) => triedAt === revision && !healthy.has(name));
    if (added.length === 0 && next.length === record.inSync.length && !isInDoubt) return;
    for (const name of added) (this.#candidates.get(name) as Candidate).triedAt = revision;
    if (await this.authority.update({ record: { ...record, members, inSync: next } }))
      this.log.info({ inSync: next.join() }, 'the in-sync members have changed');
  }

  get #record(): GroupRecord {
    return this.authority.view.record as GroupRecord;
  }

  get #blockedMs(): number {
    return steadyNow(this.clock) - (this.#blockedSinceMs ?? Infinity);
  }
}
