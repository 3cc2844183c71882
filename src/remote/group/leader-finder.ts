import type { Duplex } from 'node:stream';
import { type Cancel, type Clock, Debouncer, every } from '../../base/clock.js';
import { FsError, isConnectionRejected } from '../../base/errors.js';
import { Signal } from '../../base/waiting.js';
import type { GroupDescription } from '../../journal/group.js';
import type { StyxClient } from '../../styx/client.js';
import { Member } from './member.js';

export { MAX_MOVES } from '../../tree/foreign/route.js';

/** How long calls wait for a group's next leader. */
export const MOVE_MS = 15_000;
/** The longest pause between two searches during that time. */
export const MOVE_RETRY_MS = 500;
/** The first search waits this long for an election to end, since a new cache cannot start offline. */
const FIRST_ELECTION_MS = 8000;
/** At the start, the given addresses have this long to say what they serve before remembered ones are asked too. */
const HEAD_START_MS = 250;
const CHECK_MEMBERS_MS = 10_000;
const MAX_ADDRESSES = 64;

/** What a cache keeps of its group from one mount to the next. */
export interface RememberedGroup {
  name: string;
  addresses: string[];
}

export interface FinderOptions {
  clock: Clock;
  /** The addresses that the user has given. There is at least one. */
  addresses: string[];
  dial(address: string): Duplex;
  /** The form in which an address that a member advertises is dialled. Undefined if it must not be. */
  admit?(advertised: string): string | undefined;
  remembered?: RememberedGroup | undefined;
  /** Gets undefined once the server turns out to be in no group. Must not throw. */
  remember?(group: RememberedGroup | undefined): void;
  /** Gets what the server that the mount works with says of its group. Must not throw. */
  onGroup?: ((description: GroupDescription | undefined) => void) | undefined;
}

/**
 * Decides which address a mount dials. With one address and no group, that is all it does. Otherwise it asks every member
 * that it knows of, learns the others from them, and picks the one that serves at the highest epoch.
 *
 * Its user calls `seek` before each `dial`, and passes the new connection's descriptions to `check` and `follow`.
 */
export class LeaderFinder {
  readonly #options: FinderOptions;
  readonly #members = new Map<string, Member>();
  readonly #changed = new Signal();
  readonly #headStart: Debouncer;
  #target: Member;
  /** The last connection that was dialled, and its server's description, if that is known yet. */
  #connection: { stream: Duplex; group: GroupDescription | undefined } | undefined;
  /** The latest description at the highest epoch of this run. */
  #group: GroupDescription | undefined;
  #remembered: RememberedGroup | undefined;
  #hasMetStandby = false;
  #hasSought = false;
  #interruptions = 0;
  #isStopped = false;
  #stopChecking: Cancel | undefined;
  #foundListener: () => void = () => undefined;

  constructor(options: FinderOptions) {
    this.#options = options;
    const { addresses, remembered, clock } = options;
    this.#target = addresses.map((address) => this.#add(address, true))[0] as Member;
    // A cache that is mounted from an address outside its group is meant for whatever is there.
    if (remembered?.addresses.some((address) => addresses.includes(address))) this.#remembered = remembered;
    this.#headStart = new Debouncer(clock, () => this.#askRemembered());
  }

  get group(): GroupDescription | undefined {
    return this.#group;
  }

  /** Whether `seek` would end at once, with a server to dial. */
  get hasFound(): boolean {
    return this.#serving() !== undefined;
  }

  /** Whether the last connection is known to lead to a group's leader. */
  get hasDialledLeader(): boolean {
    return this.#connection?.group !== undefined;
  }

  /** One connection to each follower that is in sync, as far as there is one. */
  get followers(): StyxClient[] {
    const inSync = this.#group?.members.filter(({ state }) => state === 'in-sync') ?? [];
    const connected = this.#ours().filter(({ client }) => client);
    return inSync.flatMap(({ name }) => connected.find((one) => one.description?.member === name)?.client ?? []);
  }

  /** Sets the listener that runs when there is a server to dial. */
  onFound(listener: () => void): void {
    this.#foundListener = listener;
  }

  /** The address that was dialled is a standby, so the next `seek` has a group to search. */
  noteStandby(): void {
    this.#hasMetStandby = true;
  }

  /** Resolves once a server has been chosen. Rejects if every address has answered or failed, and none serves. */
  async seek(): Promise<void> {
    if (this.#isIdle) return;
    const { clock } = this.#options;
    const interruptions = this.#interruptions;
    let isPatient = !this.#hasSought;
    this.#hasSought = true;
    if (!this.#group && this.#remembered) this.#headStart.request(HEAD_START_MS);
    if (!this.#isStopped) this.#askAll();
    const stopAsking = every(clock, MOVE_RETRY_MS, () => {
      // To ask again at an address that is silent would keep the search from ever ending.
      if (isPatient && this.#ours().some(({ client }) => client)) this.#askAll();
      else for (const member of this.#members.values()) if (member.client) member.ask();
    });
    const endPatience = (): void => {
      isPatient = false;
      this.#changed.notify();
    };
    const cancel = isPatient ? clock.after(FIRST_ELECTION_MS, endPatience) : undefined;
    try {
      for (; !this.#isStopped && interruptions === this.#interruptions; await this.#changed.next()) {
        const found = this.#serving();
        if (found) return void (this.#target = found);
        if (!this.#isAsking && this.#headStart.isPending) this.#askRemembered();
        const failure = this.#isAsking ? undefined : this.#failure();
        if (failure && !(isPatient && failure.code === 'ENODEV')) throw failure;
      }
      throw new FsError('ENOTCONN', 'the search for the leader was cut short');
    } finally {
      cancel?.();
      stopAsking();
    }
  }

  /** Connects to the server that was chosen last. The stream is destroyed if a later epoch is heard of. */
  dial(): Duplex {
    const { address, description, state } = this.#target;
    const stream = this.#options.dial(address);
    this.#connection = { stream, group: state === 'serving' ? description : undefined };
    // What was found is used up. If this connection fails, the next search must ask again.
    for (const member of this.#members.values()) if (member.state === 'serving') member.close();
    return stream;
  }

  /** Throws if the server of the last connection, which describes its group so, must not be followed. */
  check(description: GroupDescription | undefined): void {
    const group = this.#group;
    if (description?.name === group?.name && description && group && description.epoch < group.epoch)
      throw new FsError('ENOTCONN', `the server leads epoch ${description.epoch}, and its group is at ${group.epoch}`);
  }

  /** The mount works with the server of the last connection. Call it again for each later description. */
  follow(description: GroupDescription | undefined): void {
    if (this.#isStopped) return;
    this.#options.onGroup?.(description);
    if (this.#connection) this.#connection.group = description;
    if (!description || description.name !== this.#group?.name) this.#forgetGroup();
    if (!description) return this.#remember(undefined);
    this.#learn(description);
    const advertised = this.#addressesIn(description);
    for (const member of this.#members.values())
      if (!member.isGiven && !advertised.includes(member.address)) this.#remove(member);
    this.#remember({ name: description.name, addresses: [...this.#members.keys()].sort() });
    this.#askAll();
  }

  /** Takes further addresses at which members may be, for the next search. */
  suggest(advertised: string[]): void {
    for (const address of advertised.flatMap((each) => this.#admit(each) ?? [])) this.#add(address, false);
  }

  /** Ends the search that is under way, with the connections that it waits for. */
  interrupt(): void {
    this.#interruptions++;
    for (const member of this.#members.values()) member.close();
    this.#changed.notify();
  }

  stop(): void {
    this.#isStopped = true;
    this.#headStart.cancel();
    this.#stopChecking?.();
    this.interrupt();
  }

  get #isIdle(): boolean {
    return this.#members.size === 1 && !this.#group && !this.#remembered && !this.#hasMetStandby;
  }

  get #isAsking(): boolean {
    return [...this.#members.values()].some(({ isAsking }) => isAsking);
  }

  get #liveConnection(): { stream: Duplex; group: GroupDescription | undefined } | undefined {
    return this.#connection?.stream.destroyed === false ? this.#connection : undefined;
  }

  /** The addresses that have answered for this group. Those that the user has given come first. */
  #ours(): Member[] {
    const name = this.#group?.name;
    return [...this.#members.values()].filter(({ description }) => description && description.name === name);
  }

  #serving(): Member | undefined {
    const [group, ours] = [this.#group, this.#ours()];
    const leader = ours.find(({ state, description }) => state === 'serving' && description?.epoch === group?.epoch);
    // A member that has been started by itself has a copy of the export, and must not draw mounts away from its group.
    const isGroupAlive = group && (this.#isAsking || ours.some(({ state }) => state !== 'failed'));
    if (leader || isGroupAlive) return leader;
    return [...this.#members.values()].find(({ isGiven, state }) => isGiven && state === 'serving');
  }

  /** The most telling reason why nothing serves. */
  #failure(): FsError {
    const [all, group] = [[...this.#members.values()], this.#group];
    const leader = group?.members.find(({ name }) => name === group.leader);
    const isLeader = ({ address, description }: Member): boolean =>
      leader !== undefined && (description?.member === leader.name || address === this.#admit(leader.address));
    const standby = this.#ours().find(({ state }) => state === 'standby');
    const refusing = all.find(
      (one) => isConnectionRejected(one.failure) && (isLeader(one) || (one.isGiven && !standby)),
    );
    const lost = all.find((one) => isLeader(one) && one.state === 'failed');
    if (refusing?.failure) return refusing.failure;
    if (standby && lost?.failure)
      return new FsError('ENODEV', `the group's leader is out of reach at ${lost.address}: ${lost.failure.message}`);
    return (
      (standby ?? all.find(({ failure }) => failure))?.failure ?? new FsError('ENOTCONN', 'the group has no leader')
    );
  }

  #askAll(): void {
    const connected = this.#liveConnection;
    const found = this.#serving();
    for (const member of this.#members.values()) {
      if (member === found) continue;
      const name = this.#nameAt(member);
      const isInUse =
        connected && (member === this.#target || (name !== undefined && name === connected.group?.member));
      const hasBetterAddress =
        !member.isGiven && this.#ours().some((one) => one.isGiven && one.client && one.description?.member === name);
      if (isInUse || hasBetterAddress) member.close();
      else member.ask();
    }
  }

  #nameAt({ address, description }: Member): string | undefined {
    return description?.member ?? this.#group?.members.find((one) => this.#admit(one.address) === address)?.name;
  }

  #askRemembered(): void {
    this.#headStart.cancel();
    for (const address of this.#remembered?.addresses.flatMap((text) => this.#admit(text) ?? []) ?? [])
      this.#add(address, false);
    this.#askAll();
  }

  #noteAnswer(member: Member, isNews: boolean): void {
    const { description, isGiven } = member;
    const isOurs = description?.name === (this.#group ?? this.#remembered)?.name || (!this.#group && isGiven);
    if (description && isOurs && member.state !== 'failed' && (isNews || !this.#group)) {
      this.#learn(description);
      this.#askAll();
    }
    this.#changed.notify();
    if (this.hasFound) this.#foundListener();
  }

  #learn(description: GroupDescription): void {
    if (description.name !== this.#remembered?.name) this.#remembered = undefined;
    if (description.epoch < (this.#group?.epoch ?? -Infinity)) return;
    this.#group = description;
    for (const address of this.#addressesIn(description)) this.#add(address, false);
    this.#stopChecking ??= every(this.#options.clock, CHECK_MEMBERS_MS, () => this.#liveConnection && this.#askAll());
    const { stream, group } = this.#liveConnection ?? {};
    if (group?.name === description.name && group.epoch < description.epoch)
      stream?.destroy(new FsError('ENOTCONN', 'the group has another leader now'));
  }

  #forgetGroup(): void {
    this.#group = undefined;
    this.#hasMetStandby = false;
    this.#stopChecking?.();
    this.#stopChecking = undefined;
    for (const member of this.#members.values())
      if (member.isGiven) member.close();
      else this.#remove(member);
  }

  #remember(group: RememberedGroup | undefined): void {
    this.#headStart.cancel();
    this.#remembered = group;
    this.#options.remember?.(group);
  }

  #admit(advertised: string): string | undefined {
    return this.#options.admit ? this.#options.admit(advertised) : advertised;
  }

  #addressesIn({ members }: GroupDescription): string[] {
    return members.flatMap(({ address }) => this.#admit(address) ?? []);
  }

  #add(address: string, isGiven: boolean): Member | undefined {
    if (this.#members.has(address) || (!isGiven && this.#members.size >= MAX_ADDRESSES)) return undefined;
    const member: Member = new Member(address, isGiven, {
      clock: this.#options.clock,
      dial: () => this.#options.dial(address),
      onChange: (isNews) => this.#noteAnswer(member, isNews),
    });
    this.#members.set(address, member);
    return member;
  }

  #remove(member: Member): void {
    member.close();
    this.#members.delete(member.address);
  }
}
