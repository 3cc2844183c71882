/**
 * A member of a server group. It reads etcd at intervals, and leads, follows or stands for election by what it finds. All changes
 * of role are made in that one loop.
 */
import type { Duplex } from 'node:stream';
import { type Cancel, type Clock, every, sleep, steadyNow } from '../base/clock.js';
import { FsError, hasCode, messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { Mutex, Signal } from '../base/waiting.js';
import { Standby } from '../controller/9p/standby.js';
import { type Controller, DEFAULT_SCAN_INTERVAL_MS } from '../controller/controller.js';
import type { Peer } from '../controller/peer.js';
import { ROOT_ID } from '../controller/state/catalog.js';
import type { GroupDescription, GroupSource } from '../journal/group.js';
import type { Tree } from '../tree/tree.js';
import { Channel, type DialMember } from './channel.js';
import { closeDisk, type Disk, openDisk, resumeDisk } from './disk.js';
import { candidacyDelayMs, whyUnfit } from './election.js';
import { type Applicant, checkOwner, found, join, mismatchOf, nameTaken, rebuild } from './enrolment.js';
import type { Etcd } from './etcd/etcd.js';
import { type Download, follow } from './follower/following.js';
import { Replica } from './follower/replica.js';
import { SetAside } from './follower/set-aside.js';
import type { Ending } from './leader/in-sync.js';
import { Leader, type LeaderParts } from './leader/leader.js';
import type { LeaderStatus } from './messages.js';
import { LEASE_SECONDS, PresenceKeeper } from './presence.js';
import {
  addressOf,
  checkName,
  describeMembers,
  type GroupRecord,
  type Presence,
  Registry,
  type Update,
  type View,
} from './registry.js';
import { type KeyFiles, syncKeyFiles } from './shared-keys.js';

/** How often etcd is read: while the member has a leader that it can work with, and while it is looking for one. */
const POLL_MS = { settled: 250, unsettled: 50, failing: 250 };
/** A member that has been unsettled for this long polls slowly again. */
const EAGER_MS = 10_000;
const LEASE_CHECK_MS = 100;
const KEY_CHECK_MS = 2000;
const REOPEN_MS = 1000;
/** After failing as the leader, a member leaves the others this much time to take over. */
const ABSTAIN_MS = 3000;
const HANDOVER_MS = 15_000;

export interface MemberOptions {
  group: string;
  member: string;
  /** Where mounts and other members reach this one. */
  address: string;
  minCopies?: number | undefined;
  etcd: Etcd;
  stateDir: string;
  openTree(): Tree;
  /** Makes sure that the state is a lone controller's, of this folder, before the member founds a group with it. */
  prepareFounding(): Promise<void>;
  dial: DialMember;
  keys: KeyFiles & { setAside(folder: () => string): void };
  /** The keys have changed, and connections that use revoked ones must end. */
  onKeysChanged(): void;
  controller: LeaderParts['controller'];
  clock: Clock;
  log: Log;
}

/** The member's epoch as the leader, and the lease that it holds that by. */
interface Term {
  epoch: number;
  lease: string;
  leader?: Leader;
  ending?: Ending;
}

export class Member implements GroupSource {
  readonly changed = new Signal();
  /** Resolves once an administrator has removed this member from its group. */
  readonly removed: Promise<void>;

  readonly #options: MemberOptions;
  readonly #applicant: Applicant;
  readonly #registry: Registry;
  readonly #presence: PresenceKeeper;
  readonly #setAside: SetAside;
  readonly #standby: Standby;
  readonly #wake = new Signal();
  readonly #keyMutex = new Mutex();
  readonly #channels = new Set<Channel>();
  readonly #stops: Cancel[] = [];
  #view!: View;
  #description = '';
  #incarnation: string | undefined;
  #disk: Disk | undefined;
  #replica: Replica | undefined;
  #term: Term | undefined;
  /** The last epoch that this member has given up. */
  #resigned = -1;
  #link: { channel: Channel; isAttached: boolean } | undefined;
  #download: Download | undefined;
  #hasDiskFailed = false;
  #times = { vacantSince: Infinity, unsettledSince: 0, abstainUntil: 0, reopenAt: 0, dialAt: 0 };
  #trouble: string | undefined;
  #wasServing = false;
  #isWoken = false;
  #isClosing = false;
  #running: Promise<void> | undefined;
  #onRemoved: () => void = () => undefined;

  private constructor(options: MemberOptions) {
    const { group, member: name, address, minCopies, etcd, dial, stateDir, clock, log } = (this.#options = options);
    const registry = (this.#registry = new Registry(etcd, group));
    this.#applicant = { registry, name: checkName('member', name), address, minCopies, dial, clock };
    this.#presence = new PresenceKeeper(registry, name, clock, log);
    this.#setAside = new SetAside(stateDir, clock, log);
    this.removed = new Promise((resolve) => (this.#onRemoved = resolve));
    this.#standby = new Standby({
      group: this,
      whyUnavailable: () => this.unavailable ?? '',
      // A follower that is cut off may not know that a key has been revoked.
      readPiece: async (request, folder) =>
        this.#link?.isAttached ? this.#replica?.reader.readPiece(request, folder) : undefined,
      clock,
      log,
    });
  }

  /** Resolves once the member has its place in the group. It may have yet to catch up. */
  static async start(options: MemberOptions): Promise<Member> {
    const member = new Member(options);
    await member.#start().catch(async (error: unknown) => {
      await member.#presence.stop();
      await member.#closeDisk();
      throw error;
    });
    return member;
  }

  /** The key of the members' connections. */
  get secret(): string | undefined {
    return this.#view.record?.secret;
  }

  /** Present while this member leads. */
  get controller(): Controller | undefined {
    return this.#leader?.controller;
  }

  get leaderStatus(): LeaderStatus | undefined {
    return this.#leader?.status;
  }

  /** Why this member serves no clients, if it does not. */
  get unavailable(): string | undefined {
    const { group, member } = this.#options;
    const leader = this.#view.leader?.member;
    if (this.#leader) return this.#leader.unavailable;
    if (leader === undefined || leader === member) return this.#trouble ?? `the group ${group} has no leader`;
    return `${member} is a follower: the leader of the group ${group} is ${leader}, at ${addressOf(this.#view, leader)}`;
  }

  describe(): GroupDescription {
    const { group: name, member } = this.#options;
    const { record, leader } = this.#view;
    return {
      name,
      member,
      epoch: record?.epoch ?? 0,
      leader: leader?.member ?? null,
      members: describeMembers(this.#view),
    };
  }

  acceptClient(stream: Duplex, peer: Peer): void {
    if (this.#leader && !this.#leader.unavailable) this.#leader.acceptClient(stream, peer);
    else this.#standby.accept(stream, peer);
  }

  /** The stream has shown the group's secret. */
  acceptMember(stream: Duplex): void {
    const term = this.#term;
    if (!term?.leader || term.ending) return void stream.destroy();
    const channel = new Channel(stream, this.#options.clock, term.epoch);
    this.#channels.add(channel);
    void channel.closed.then(() => this.#channels.delete(channel));
    term.leader.acceptMember(channel);
    channel.serve({ handover: (wanted) => this.handOver(wanted ?? undefined) });
  }

  disconnect(matches: (peer: Peer) => boolean): void {
    this.#standby.disconnect(matches);
    this.controller?.disconnect(matches);
  }

  /** Resolves to the name of the new leader, once etcd has that. */
  async handOver(wanted: string | undefined): Promise<string> {
    const { member, group, clock } = this.#options;
    const term = this.#term;
    if (!term?.leader) throw new FsError('EAGAIN', `${member} no longer leads: try again`);
    if (wanted === member) return member;
    if (wanted !== undefined && addressOf(this.#view, wanted) === undefined)
      throw new FsError('ENOENT', `the group ${group} has no member named ${wanted}`);
    const successor = await term.leader.handOver(wanted);
    const deadlineMs = steadyNow(clock) + HANDOVER_MS;
    while ((this.#view.record?.epoch ?? 0) <= term.epoch && steadyNow(clock) < deadlineMs)
      await this.changed.nextWithin(clock, LEASE_CHECK_MS);
    return successor;
  }

  /** Resolves once the group has the changes that were made to this member's key files. */
  syncKeys(): Promise<void> {
    return this.#keyMutex.run(async () => {
      const { changes, hasWritten } = (await this.#syncKeyFiles()) ?? {};
      if (hasWritten) this.#options.onKeysChanged();
      if (changes && Object.keys(changes).length === 0) return;
      if (changes && this.#leader) return this.#leader.changeKeys(changes);
      if (changes && this.#link?.isAttached) return this.#link.channel.call('changeKeys', changes);
      throw new FsError('ENOTCONN', 'the other members get the change of keys once this one has a leader');
    });
  }

  /** A leader hands over first, if it can. */
  async close(): Promise<void> {
    if (this.#leader && !this.#leader.unavailable) await this.handOver(undefined).catch(() => undefined);
    this.#isClosing = true;
    this.#nudge();
    await this.#running;
    this.#standby.disconnect(() => true);
    for (const channel of this.#channels) channel.close();
    try {
      await this.#stepDown();
      await this.#closeInOrder();
    } finally {
      for (const stop of this.#stops) stop();
      await this.#closeDisk();
      await this.#presence.stop();
    }
  }

  get #leader(): Leader | undefined {
    return this.#term?.ending ? undefined : this.#term?.leader;
  }

  get #nowMs(): number {
    return steadyNow(this.#options.clock);
  }

  async #start(): Promise<void> {
    const { group, member, stateDir, clock } = this.#options;
    const applicant = this.#applicant;
    await this.#refresh();
    let disk = (this.#disk = await openDisk(stateDir, this.#options.openTree()));
    checkOwner(applicant, disk);
    for (let isDone = false; !isDone; await this.#refresh()) {
      const [view, { state }] = [this.#view, disk];
      const isFounding = !state.isMember || (state.membership.isFounder === true && state.membership.epoch === 0);
      if (isFounding && state.isMember && view.record && view.record.id !== state.membership.groupId) state.withdraw();
      if (isFounding && !view.record && !state.isMember) {
        await this.#closeDisk();
        await this.#options.prepareFounding();
        disk = this.#disk = await openDisk(stateDir, this.#options.openTree());
      }
      if (isFounding && !view.record) isDone = await found(applicant, disk, view);
      else if (state.isMember && view.rebuildFrom === member) isDone = await rebuild(applicant, disk, view);
      else {
        const mismatch = state.isMember ? mismatchOf(view, state.membership) : undefined;
        if (mismatch && view.rebuildFrom === undefined) throw new FsError('EINVAL', mismatch);
        // A second process with a copy of this disk must not take the first one's address.
        if (state.isMember && !this.#presence.current) await this.#announce();
        isDone = mismatch !== undefined || (await join(applicant, disk, this.#view));
      }
    }
    if (!this.#presence.current) await this.#announce();
    this.#incarnation = this.#view.record?.incarnation;
    await resumeDisk(disk);
    this.#startReplica(disk);
    this.#options.log.info({ group, member }, 'joined the group');
    void this.#presence.run();
    this.#stops.push(
      every(clock, LEASE_CHECK_MS, () => this.#checkTerm()),
      every(clock, KEY_CHECK_MS, () => this.#syncKeysSoon()),
    );
    this.#running = this.#run();
  }

  /** The lease of a process that was killed a moment ago has yet to run out. */
  async #announce(): Promise<void> {
    const { group, member, clock } = this.#options;
    const deadlineMs = this.#nowMs + (LEASE_SECONDS + 3) * 1000;
    while (!(await this.#presence.announce())) {
      if (this.#nowMs > deadlineMs) throw nameTaken(group, member);
      await sleep(clock, POLL_MS.settled);
    }
    await this.#refresh();
  }

  async #run(): Promise<void> {
    const { clock } = this.#options;
    while (!this.#isClosing) {
      this.#isWoken = false;
      const hasFailed = await this.#step().then(
        () => false,
        (error: unknown) => (this.#noteTrouble(messageOf(error)), true),
      );
      const isSettled = this.#leader ? !this.#leader.isSettling : this.#link?.isAttached;
      if (isSettled) this.#times.unsettledSince = this.#nowMs;
      const isEager = !isSettled && this.#nowMs - this.#times.unsettledSince < EAGER_MS;
      const pauseMs = hasFailed ? POLL_MS.failing : isEager ? POLL_MS.unsettled : POLL_MS.settled;
      if (!this.#isWoken) await this.#wake.nextWithin(clock, pauseMs);
    }
  }

  #nudge(): void {
    this.#isWoken = true;
    this.#wake.notify();
  }

  async #step(): Promise<void> {
    if (this.#term?.ending) await this.#stepDown();
    if (this.#download) await this.#install(this.#download);
    await this.#refresh();
    this.#checkTerm();
    if (this.#leader) return this.#review(this.#leader);
    if (this.#term) return;
    const disk = await this.#reopenIfFailed();
    if (!disk || !(await this.#keepEnrolled(disk))) return;
    const { record, leader } = this.#view;
    if (this.#link && (this.#link.channel.epoch !== record?.epoch || !leader)) this.#link.channel.close();
    this.#times.vacantSince = leader ? Infinity : Math.min(this.#times.vacantSince, this.#nowMs);
    if (leader?.member === this.#options.member) return this.#takeOffice(disk, leader);
    if (leader) return this.#follow(disk);
    await this.#stand(disk);
  }

  async #review(leader: Leader): Promise<void> {
    await leader.review();
    const isServing = leader.unavailable === undefined;
    if (isServing && !this.#wasServing) this.#standby.disconnect(() => true);
    this.#wasServing = isServing;
  }

  async #refresh(): Promise<void> {
    this.#view = await this.#registry.read();
    const description = JSON.stringify(this.describe());
    if (description !== this.#description) this.changed.notify();
    this.#description = description;
  }

  async #update(update: Update): Promise<boolean> {
    const isDone = await this.#registry.update(this.#view, update);
    await this.#refresh();
    return isDone;
  }

  /** The one check on which all that a leader does depends. */
  holdsEpoch({ epoch, lease }: Term): boolean {
    const { record, leader } = this.#view;
    return record?.epoch === epoch && leader?.lease === lease && this.#presence.current?.lease === lease;
  }

  #checkTerm(): void {
    const term = this.#term;
    if (term && !this.holdsEpoch(term)) term.leader?.end({ reason: 'its lease in etcd has run out' });
  }

  /** Resolves to false while the member has no place in etcd's record. */
  async #keepEnrolled(disk: Disk): Promise<boolean> {
    const view = this.#view;
    const { membership } = disk.state;
    if (view.rebuildFrom === membership.name) await rebuild(this.#applicant, disk, view).finally(() => this.#nudge());
    const mismatch = mismatchOf(view, membership);
    const isListed = view.record?.members.some(({ id }) => id === membership.id);
    if (view.rebuildFrom !== membership.name && !mismatch && isListed) {
      this.#incarnation = view.record?.incarnation;
      return true;
    }
    this.#link?.channel.close();
    if (view.rebuildFrom === membership.name) return false;
    if (mismatch) this.#noteTrouble(mismatch);
    else if (view.record?.incarnation === this.#incarnation) this.#onRemoved();
    else await join(this.#applicant, disk, view);
    return false;
  }

  async #stand(disk: Disk): Promise<void> {
    const [{ record }, presence, replica] = [this.#view, this.#presence.current, this.#replica as Replica];
    const unfit = whyUnfit(this.#view, disk.state, replica);
    if (unfit) return this.#noteTrouble(`the group ${this.#options.group} has no leader, and ${unfit}`);
    const dueMs = Math.max(
      this.#times.vacantSince + candidacyDelayMs(this.#view, disk.state, replica),
      this.#times.abstainUntil,
    );
    if (!record || !presence || this.#nowMs < dueMs) return;
    if (await this.#update({ record: { ...record, epoch: record.epoch + 1 }, leader: presence })) this.#nudge();
  }

  /** etcd names this member as the leader: by its own claim, by a handover, or from before it gave up. */
  async #takeOffice(disk: Disk, { lease }: Presence): Promise<void> {
    const { state, tree } = disk;
    const { clock, log, member, controller } = this.#options;
    const [record, replica] = [this.#view.record as GroupRecord, this.#replica as Replica];
    const term: Term = { epoch: record.epoch, lease };
    if (!this.holdsEpoch(term)) return;
    if (term.epoch === this.#resigned || whyUnfit(this.#view, state, replica))
      return void (await this.#update({ leader: null }));
    const isForced = record.rebuiltFrom === member;
    this.#link?.channel.close();
    [this.#term, this.#resigned, this.#wasServing] = [term, term.epoch, false];
    try {
      await this.#syncKeyFiles();
      const inheritance = await replica.promote(isForced);
      if (!inheritance) throw new FsError('EAGAIN', 'its folder has just been edited');
      await replica.stop();
      this.#replica = undefined;
      const hasRoot = state.membership.hasState;
      if (!hasRoot)
        state.copies.set({ key: state.catalog.get(ROOT_ID)?.backingId ?? '', local: disk.rootId, ctime: undefined });
      // Caches then send again what was not durable.
      const isLossy = state.mountId !== undefined && (state.membership.mayHaveLost || isForced);
      const mountId = isLossy ? `${disk.mountId}.${term.epoch}` : (state.mountId ?? disk.mountId);
      const view = (): View => this.#view;
      const authority = {
        name: member,
        epoch: term.epoch,
        get view() {
          return view();
        },
        holdsEpoch: () => this.holdsEpoch(term),
        update: async (update: Update) => this.holdsEpoch(term) && this.#update(update),
      };
      const onEnd = (ending: Ending): void => {
        term.ending ??= ending;
        this.#nudge();
      };
      const parts = { state, tree, mountId, authority, setAside: this.#setAside, clock, log, onEnd };
      term.leader = await Leader.start(
        { ...parts, controller: { ...controller, group: this }, onKeysChanged: () => this.#syncKeysSoon() },
        inheritance,
      );
      if (isForced)
        await authority.update({ record: { ...(this.#view.record as GroupRecord), rebuiltFrom: undefined } });
      await this.#syncKeyFiles();
      this.#trouble = undefined;
      log.info({ epoch: term.epoch }, 'leading the group');
      await this.#review(term.leader);
    } catch (error) {
      if (term.leader && hasCode(error, 'ENOTCONN')) throw error;
      term.leader?.end({ reason: messageOf(error), isAtFault: true });
      term.ending ??= { reason: messageOf(error), isAtFault: true };
    } finally {
      this.#nudge();
    }
  }

  async #stepDown(): Promise<void> {
    const [term, { log }] = [this.#term, this.#options];
    if (!term) return;
    const { reason, successor, isBehind, isAtFault } = (term.ending ??= { reason: 'it is stopping' });
    log[isAtFault ? 'warn' : 'info']({ epoch: term.epoch, reason }, 'no longer leading the group');
    if (isAtFault) this.#times.abstainUntil = this.#nowMs + ABSTAIN_MS;
    try {
      if (isBehind) await term.leader?.markBehind();
      await term.leader?.close();
    } catch (error) {
      log.error({ reason: messageOf(error) }, 'could not close the controller');
    }
    this.#term = undefined;
    await this.#closeDisk();
    // If etcd cannot be told now, the next step finds the epoch that was given up, or the lease runs out.
    await this.#vacate(term, successor).catch((error: unknown) => this.#noteTrouble(messageOf(error)));
  }

  async #vacate(term: Term, successor: string | undefined): Promise<void> {
    await this.#refresh();
    const { record, present } = this.#view;
    if (!record || !this.holdsEpoch(term)) return;
    const next = successor !== undefined && record.inSync.includes(successor) ? present.get(successor) : undefined;
    await this.#update(next ? { record: { ...record, epoch: record.epoch + 1 }, leader: next } : { leader: null });
  }

  #follow({ state }: Disk): void {
    const { dial, clock, log } = this.#options;
    const [{ record, leader }, replica] = [this.#view, this.#replica as Replica];
    const address = addressOf(this.#view, leader?.member);
    if (this.#link || !record || !address || this.#nowMs < this.#times.dialAt) return;
    const channel = new Channel(dial(address, record.secret), clock, record.epoch);
    const link = (this.#link = { channel, isAttached: false as boolean });
    const onAttached = (): void => {
      link.isAttached = true;
      this.#trouble = undefined;
      log.info({ leader: leader?.member, epoch: record.epoch }, 'following');
      const noteEpoch = replica.exclusively(() => state.update({ epoch: record.epoch }));
      // A failure there ends the replica, which reports it.
      noteEpoch.catch(() => undefined);
      this.#syncKeysSoon();
    };
    follow(channel, state, replica, onAttached)
      .then(
        (download) => (this.#download = download),
        (error: unknown) => {
          // A leader that has just been elected takes a moment to listen.
          const isEarly = !link.isAttached && this.#nowMs - this.#times.unsettledSince < REOPEN_MS;
          if (!isEarly && !this.#isClosing && this.#view.record?.epoch === record.epoch)
            this.#noteTrouble(`cannot follow ${leader?.member}: ${messageOf(error)}`);
          this.#times.dialAt = this.#nowMs + POLL_MS.unsettled / 2;
        },
      )
      .finally(() => {
        channel.close();
        this.#link = undefined;
        if (link.isAttached || this.#download) this.#nudge();
      });
  }

  async #install({ snapshot, hasDiverged }: Download): Promise<void> {
    const [disk, { keys, log }] = [this.#disk, this.#options];
    this.#download = undefined;
    try {
      if (!disk || this.#hasDiskFailed) return;
      await this.#replica?.checkpoint();
      await this.#replica?.stop();
      const { membership, database } = disk.state;
      // Keys from before the member joined are no keys of the group.
      if (membership.applied.index === 0) keys.setAside(() => this.#setAside.newFolder());
      database.fold();
      await this.#closeDisk();
      snapshot.install(membership, { hasDiverged, rootId: disk.rootId });
      log.info({}, "comparing the folder with the leader's");
    } finally {
      snapshot.discard();
      await this.#closeDisk();
    }
  }

  async #reopenIfFailed(): Promise<Disk | undefined> {
    if (this.#hasDiskFailed) await this.#closeDisk();
    if (this.#disk || this.#nowMs < this.#times.reopenAt) return this.#disk;
    try {
      const disk = (this.#disk = await openDisk(this.#options.stateDir, this.#options.openTree()));
      await resumeDisk(disk);
      this.#startReplica(disk);
      return disk;
    } catch (error) {
      this.#times.reopenAt = this.#nowMs + REOPEN_MS;
      await this.#closeDisk();
      throw error;
    }
  }

  #startReplica({ state, tree }: Disk): void {
    const { clock, log, controller } = this.#options;
    const onFailure = (error: unknown): void => {
      this.#noteTrouble(`cannot keep its copy: ${messageOf(error)}`);
      this.#hasDiskFailed = true;
      this.#times.reopenAt = this.#nowMs + REOPEN_MS;
      this.#link?.channel.close();
      this.#nudge();
    };
    const scanIntervalMs = controller.scanIntervalMs ?? DEFAULT_SCAN_INTERVAL_MS;
    const onKeysChanged = (): void => this.#syncKeysSoon();
    this.#replica = new Replica({
      state,
      tree,
      setAside: this.#setAside,
      clock,
      log,
      scanIntervalMs,
      onKeysChanged,
      onFailure,
    });
  }

  /** Notes that nothing is lost if the machine is restarted next. */
  async #closeInOrder(): Promise<void> {
    this.#link?.channel.close();
    const disk = await this.#reopenIfFailed().catch(() => undefined);
    if (!disk || !(await this.#replica?.finish())) return;
    await this.#replica?.stop();
    if (disk.state.membership.led) await disk.tree.sync?.();
    disk.state.update({ mountId: '' });
    await disk.state.database.makeDurable();
  }

  async #closeDisk(): Promise<void> {
    const [disk, replica] = [this.#disk, this.#replica];
    this.#link?.channel.close();
    this.#disk = this.#replica = undefined;
    await replica?.stop();
    this.#hasDiskFailed = false;
    if (disk) closeDisk(disk);
  }

  /** Resolves to undefined while the member has no state of the group's to compare with. */
  async #syncKeyFiles(): Promise<ReturnType<typeof syncKeyFiles> | undefined> {
    const state = this.#disk?.state;
    if (!state?.membership.hasState) return undefined;
    const sync = (): ReturnType<typeof syncKeyFiles> => syncKeyFiles(state.database, this.#options.keys);
    return this.#leader ? this.#leader.inJob(sync) : this.#replica?.exclusively(sync);
  }

  #syncKeysSoon(): void {
    this.syncKeys().catch((error: unknown) => {
      if (!hasCode(error, 'ENOTCONN', 'ECANCELED'))
        this.#options.log.warn({ reason: messageOf(error) }, 'cannot share the keys');
    });
  }

  #noteTrouble(trouble: string): void {
    if (trouble !== this.#trouble) this.#options.log.warn({ reason: trouble }, 'the member is waiting');
    this.#trouble = trouble;
  }
}
